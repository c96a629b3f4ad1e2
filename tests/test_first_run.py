"""An installation's first run compiles ahead, once, and needs nothing more."""

import logging
import os
import subprocess
import sys

import pytest

from dlss_dask import RunError, first_run, submit
from tests.waiting import wait_until

AHEAD = """
import sys
from dlss_dask.first_run import compile_ahead
compile_ahead(False)
compile_ahead(True)
print("numba" in sys.modules)
"""
RUN = """
import sys
import numpy as np
import dlss_dask
cube = np.random.default_rng(0).random((70, 70, 5))
dlss_dask.segment(cube, "store", classes=3)
dlss_dask.segment(cube.astype(np.float32), "other")
print("numba.np.linalg" in sys.modules)
"""


@pytest.mark.slow
def test_what_is_compiled_ahead_serves_a_run_without_the_compiler(tmp_path):
    def printed(program):
        command = [sys.executable, "-c", program]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert printed(AHEAD) == ["False"]
    compiled = set(tmp_path.rglob("*.nbc"))
    assert printed(RUN) == ["False"]
    assert compiled and set(tmp_path.rglob("*.nbc")) == compiled


def marks(folder):
    return {mark.name.rpartition("-")[2] for mark in folder.rglob("compiled-*")}


@pytest.fixture
def children(tmp_path, monkeypatch):
    """An empty cache. Returns a function that sets what subprocesses run, and lists them."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    started = []

    def running(program):
        def start(parts):
            started.append(subprocess.Popen([sys.executable, "-c", program]))
            return started[-1]

        monkeypatch.setattr(first_run, "_start", start)
        return started

    return running


def test_it_says_so_once(children, caplog, tmp_path):
    children("pass")
    with caplog.at_level(logging.INFO, "dlss_dask"):
        first_run.compile_ahead(True)
        first_run.compile_ahead(True)
    assert caplog.text.count("Compiling") == 1
    assert marks(tmp_path) == {*first_run.SCENE_PARTS, *first_run.TILE_PARTS}


def test_a_subprocess_that_fails_leaves_no_mark(children, tmp_path):
    children("raise SystemExit(1)")
    first_run.compile_ahead(False)
    assert not marks(tmp_path)


def test_submit_returns_while_compiling_and_cancel_leaves_no_subprocess(children, scene):
    started = children("import threading; threading.Event().wait()")
    job = submit("cube.npy", "out")
    wait_until(lambda: started)
    job.cancel()
    with pytest.raises(RunError, match="Cancelled"):
        job.result()
    assert all(child.returncode is not None for child in started)


def test_nothing_happens_where_no_subprocess_can_start(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(sys, "executable", os.fspath(tmp_path / "absent"))
    first_run.compile_ahead(True)
    assert not marks(tmp_path)


def test_nothing_happens_where_no_cache_can_be_written(tmp_path, children, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(first_run, "_folders", lambda: [tmp_path / "file" / "cache"])
    started = children("pass")
    first_run.compile_ahead(True)
    assert not started
