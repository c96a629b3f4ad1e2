"""A process that the caller forks neither holds up a job nor keeps its cluster alive."""

import select
import subprocess
import sys
from contextlib import contextmanager, suppress

import psutil
import pytest

from tests.waiting import HANG_SECONDS, wait_until

pytestmark = pytest.mark.slow

FORK = """
import os, sys, threading
def fork():
    if not os.fork():
        os.read(0, 1)  # lives as long as the test
        os._exit(0)
"""

DURING_A_JOB = """
import dlss_dask
running, forked = threading.Event(), threading.Event()
def pause(progress):
    if progress.phase == "survey":
        running.set()
        forked.wait()
job = dlss_dask.submit("cube.npy", "out", workers=1, progress=pause)
running.wait()
fork()
forked.set()
job.result()
"""

WHILE_THE_CLUSTER_STARTS = """
import subprocess
from dlss_dask.engine.local_cluster import local_cluster
forker, forking, start = threading.Thread(target=fork), threading.Event(), subprocess._fork_exec
os.register_at_fork(before=forking.set)
def start_during_a_fork(*args):
    forker.start()
    forking.wait()
    return start(*args)
subprocess._fork_exec = start_during_a_fork
with local_cluster(1):
    forker.join()
    print(flush=True)
    os.read(0, 1)
"""


@contextmanager
def script(text):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with psutil.Popen([sys.executable, "-c", FORK + text], **pipes) as process:
        try:
            yield process
        finally:
            with suppress(psutil.NoSuchProcess):
                process.kill()


def ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_fork_after_submit(scene):
    with script(DURING_A_JOB) as caller:
        assert caller.wait(HANG_SECONDS) == 0


def test_a_fork_as_the_cluster_starts_and_then_a_killed_caller():
    with script(WHILE_THE_CLUSTER_STARTS) as caller:
        assert select.select([caller.stdout], [], [], HANG_SECONDS)[0] and caller.stdout.readline()
        (host,) = (child for child in caller.children() if "-m" in child.cmdline())
        caller.kill()
        wait_until(lambda: ended(host))
