"""The limit on BLAS threads, and warnings that one thread ignores."""

import subprocess
import sys
import threading
import warnings

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

import dlss_dask
from dlss_dask.threads import ignoring_warnings, one_thread

BESIDE_IMPORTS = """
import ctypes, shutil, sys, threading, numpy.fft._pocketfft_umath as library
import dlss_dask
from dlss_dask.threads import ignoring_warnings, one_thread

def load():
    for number in range(40):
        ctypes.CDLL(shutil.copy(library.__file__, f"./{number}.so"))
        sys.modules[f"loaded_{number}"] = library

sys.setswitchinterval(1e-5)
loader = threading.Thread(target=load)
loader.start()
while loader.is_alive():
    with one_thread():
        pass
"""


def blas_threads():
    return {found["num_threads"] for found in threadpool_info() if found["user_api"] == "blas"}


def test_the_last_to_leave_restores_the_limit():
    np.ones((2, 2)) @ np.ones(2)
    first, second = one_thread(), one_thread()
    with threadpool_limits(2, "blas"):
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert blas_threads() == {1}
        assert blas_threads() == {2}


def test_a_task_may_start_while_another_imports_a_library(tmp_path):
    """Listing the libraries through the dynamic loader deadlocks with a thread that loads one."""
    words = [sys.executable, "-c", BESIDE_IMPORTS]
    assert subprocess.run(words, cwd=tmp_path, timeout=120).returncode == 0


def test_ignoring_warnings_leaves_other_threads_and_their_filters_alone():
    inside, done = threading.Event(), threading.Event()

    def task():
        with ignoring_warnings(UserWarning):
            warnings.warn("ignored", stacklevel=1)
            warnings.warn("of another kind", RuntimeWarning, stacklevel=1)
            inside.set()
            done.wait(60)
        warnings.warn("afterwards", stacklevel=1)

    with warnings.catch_warnings(record=True, action="always") as seen:
        (thread := threading.Thread(target=task)).start()
        inside.wait(60)
        warnings.filterwarnings("ignore", "unwanted")
        warnings.warn("the host's", stacklevel=1)
        done.set()
        thread.join()
        warnings.warn("unwanted", stacklevel=1)
    assert [str(one.message) for one in seen] == ["of another kind", "the host's", "afterwards"]


def test_a_background_job_keeps_the_filters_that_its_caller_sets(scene):
    started, go_on = threading.Event(), threading.Event()

    def pause(step):
        if step.phase == "merge":
            started.set()
            go_on.wait(60)

    job = dlss_dask.submit("cube.npy", "out", classes=4, progress=pause)
    assert started.wait(60)
    warnings.filterwarnings("error", "the caller's own")
    go_on.set()
    job.result()
    assert "the caller's own" in str(warnings.filters)
