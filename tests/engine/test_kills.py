"""SIGKILL at a seeded moment in each phase ends in the maps of an undisturbed run."""

import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client

from dlss_dask import RunError, segment
from dlss_dask.engine.local_cluster import local_cluster
from tests.scenes import real_scene
from tests.waiting import wait_until

pytestmark = pytest.mark.slow

PHASES = [
    "survey",
    "statistics",
    "tiles",
    "tile_table",
    "merge",
    "assign",
    "nodes",
    "cluster",
    "draft",
    "rank",
    "paint",
    "table",
]
BLOCKS = 12
PRELOAD = ["dlss_dask.segmenting.schedule"]
SETTINGS = {"tile": 16, "classes": 4}


def moments(seed):
    """For each phase, after how many of its tasks the blow falls."""
    draw = random.Random(seed)
    per_block = ("survey", "tiles", "merge", "assign", "draft", "paint")
    return [(phase, draw.randrange(1, BLOCKS - 6) if phase in per_block else 0) for phase in PHASES]


@pytest.fixture
def check(scene):
    """Call it after each blow, and with the result at the end."""
    np.save("cube.npy", real_scene("indian_pines")[0][:48, :64, ::8])
    expected, finished = segment("cube.npy", "expected", **SETTINGS), {}

    def check(result=None):
        for marker in Path("out").glob("_work/**/*.npz"):
            if marker.parent.name in ("survey", "tiles", "merge", "assign", "draft", "paint"):
                written = marker.stat().st_mtime_ns
                assert finished.setdefault(marker, written) == written, f"{marker} was redone"
        for name in ("labels", "tile_labels", "confidence") if result else ():
            assert result[name].equals(expected[name])

    return check


def test_killed_workers(check):
    def worker_state(dask_worker):
        return dask_worker.process.status.name

    due = moments(0)
    with local_cluster(2, PRELOAD) as address, Client(address, set_as_default=False) as client:

        def strike(progress):
            if (progress.phase, progress.done) in due:
                due.remove((progress.phase, progress.done))
                client.wait_for_workers(2, timeout=600)
                while set(client.run(worker_state, nanny=True).values()) != {"running"}:
                    time.sleep(0.05)  # a nanny gives up on a worker that dies while it starts
                pids = client.run(lambda: psutil.Process().pid, on_error="ignore")
                for pid in list(pids.values())[:1]:
                    psutil.Process(pid).kill()

        check(segment("cube.npy", "out", client=client, progress=strike, **SETTINGS))
    assert not due


def test_a_killed_scheduler(check):
    for moment in moments(1):
        others = set(psutil.Process().children())

        def strike(progress, moment=moment, others=others):
            if progress.phase == moment[0] and progress.done >= moment[1]:
                for host in set(psutil.Process().children()) - others:
                    host.kill()

        with pytest.raises(RunError, match="Lost the connection to the Dask scheduler"):
            segment("cube.npy", "out", workers=1, progress=strike, **SETTINGS)
        check()
    check(segment("cube.npy", "out", **SETTINGS))


RUN = """
import os, sys, dlss_dask
def strike(progress):
    if progress.phase == sys.argv[1] and progress.done >= int(sys.argv[2]):
        os.kill(os.getpid(), 9)
dlss_dask.segment("cube.npy", "out", tile=16, classes=4, progress=strike)
"""


def test_a_killed_run(check):
    for phase, done in moments(2):
        assert subprocess.run([sys.executable, "-c", RUN, phase, str(done)]).returncode == -9
        check()
    check(segment("cube.npy", "out", **SETTINGS))


def _runs(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize(("blow", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_a_stopped_command_leaves_no_cluster_behind(check, blow, status):
    words = ["segment", "cube.npy", "out", "--tile=16", "--classes=4", "--workers=1"]
    with psutil.Popen([sys.executable, "-m", "dlss_dask", *words], stderr=subprocess.PIPE) as run:
        wait_until(lambda: any(Path("out/_work").glob("*/statistics/0.npz")))
        cluster = run.children(recursive=True)
        run.send_signal(blow)
        assert b"Traceback" not in run.stderr.read() and run.wait() == status
    assert cluster
    wait_until(lambda: not any(map(_runs, cluster)))
    check(segment("cube.npy", "out", **SETTINGS))
