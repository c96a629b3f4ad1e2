"""One bar for a whole job, on a terminal and in a log, and the job's own table."""

import dataclasses
import logging
import re
import sys
import threading

import pytest

import dlss_dask
from dlss_dask.engine import progress
from dlss_dask.engine.progress import Meter, Progress, ProgressBar
from dlss_dask.segmenting import schedule
from tests.waiting import wait_until


def test_the_percentage_is_of_the_whole_job_and_never_goes_back():
    meter, seen = Meter(), []
    meter.expect({"tiles": 6, "cluster": 2}, later_stages=0)
    for step in [("start", 1, 1), ("tiles", 2, 4), ("tiles", 0, 4), ("tiles", 4, 4)]:
        meter.report(Progress(*step))
        seen.append(meter.percent)
    meter.report(Progress("cluster", 1, 1))
    assert [*seen, meter.percent] == [0, 37, 37, 75, 99]


def test_each_line_of_a_log_starts_with_the_percentage(scene, cli, monkeypatch):
    for name in ("_REDRAW_SECONDS", "_STEP_SECONDS"):
        monkeypatch.setattr(progress, name, 0.001)
    done = cli("segment", "cube.npy", "out", "--tile", 16, "--json")
    shown = [int(n) for n in re.findall(r"(?m)^(\d+)% \w.* spent", done.err)]
    assert done.data["status"] == "complete" and "\r" not in done.err
    assert shown == sorted(shown) and (shown[0], shown[-1]) == (0, 100) and len(set(shown)) > 3
    assert cli("segment", "cube.npy", "other", "--quiet").err == ""


def test_a_terminal_gets_one_bar_and_notes_get_lines_of_their_own(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    log = logging.getLogger("dlss_dask")
    monkeypatch.setattr(log, "handlers", [logging.StreamHandler(sys.stderr)])
    bar = ProgressBar(meter := Meter())
    meter.report(Progress("tiles", 1, 4))
    log.warning("A note.")
    meter.report(Progress("done", 1, 1))
    bar.close()
    lines = [line.rpartition("\r")[2] for line in capsys.readouterr().err.split("\n")]
    assert lines[0] == "A note." and lines[1].startswith("100% |") and lines[2:] == [""]
    assert not log.filters


def test_a_first_run_says_that_it_compiles_and_a_cancelled_one_where_it_stopped(
    scene, capsys, monkeypatch
):
    def compiling(tiles, check):
        while not threading.Event().wait(0.01):
            check()

    monkeypatch.setattr(schedule, "compile_ahead", compiling)
    job = dlss_dask.submit("cube.npy", "<b>out", progress=True)
    wait_until(lambda: "compiling" in job._repr_html_())
    assert isinstance(job, dlss_dask.Job) and "running" in job._repr_html_()
    job.cancel()
    assert capsys.readouterr().err.splitlines()[-1].startswith("0% stopped in compiling")
    assert "cancelled" in repr(job) and "&lt;b&gt;out" in job._repr_html_()
    assert "<b>" not in job._repr_html_()


@pytest.mark.parametrize("stderr", ["closed", None])
def test_a_lost_standard_error_does_not_end_the_run(scene, monkeypatch, stderr):
    with open("log", "w") as file:
        monkeypatch.setattr(sys, "stderr", stderr and file)
    job = dlss_dask.submit("cube.npy", "out", tile_labels=False, progress=True)
    assert job.result().attrs["status"] == "complete" and "done, 100%" in repr(job)
    assert dataclasses.astuple(job.progress()) == ("done", 1, 1, 0.0)
