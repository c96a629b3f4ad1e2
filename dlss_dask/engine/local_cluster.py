"""A Dask cluster on loopback, in a process of its own.

`distributed.LocalCluster` spawns workers that import the caller's main module again, which breaks
scripts without a `__main__` guard. Here the main module is this one. The cluster ends when its
standard input closes, so it also ends if the caller is killed.
"""

import logging
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing import forkserver

import psutil

from dlss_dask.errors import RunError

_THREAD_CAPS = ("OMP", "OPENBLAS", "MKL", "NUMBA")


@contextmanager
def local_cluster(workers: int, preload: Sequence[str] = ()) -> Iterator[str]:
    """Start `workers` single-threaded worker processes, and yield the scheduler's address.

    The modules in `preload` are imported once for all of them.
    """
    environment = os.environ | {f"{name}_NUM_THREADS": "1" for name in _THREAD_CAPS}
    # Each tile frees and takes the same few arrays; glibc should keep them, not fault them in anew.
    environment |= {"MALLOC_TRIM_THRESHOLD_": str(2**27), "MALLOC_MMAP_THRESHOLD_": str(2**25)}
    environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(workers), *preload],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            env=environment,
            text=True,
            start_new_session=True,  # Ctrl-C reaches the caller alone, which then closes this
        ) as host,
    ):
        assert host.stdout is not None
        if not (address := host.stdout.readline().strip()):
            log.seek(0)
            raise RunError(f"The local Dask cluster did not start: {log.read()[-1000:]}")
        yield address


def _serve(workers: int, preload: Sequence[str]) -> None:
    channel = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # whatever tasks print must not fill the pipe to the caller

    if sys.platform == "linux":
        # Workers are forked from a server that imports once for all, while the scheduler starts.
        forkserver.set_forkserver_preload(["distributed", *preload])
        forkserver.ensure_running()
        os.environ["DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD"] = "forkserver"

    from distributed import LocalCluster

    scratch = tempfile.mkdtemp(prefix="dlss-dask-")
    cluster = LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=_memory_limit() // workers,
        local_directory=scratch,
        silence_logs=logging.ERROR,
    )
    try:
        cluster.scale(workers)
        print(cluster.scheduler_address, file=channel, flush=True)
        sys.stdin.read()
    finally:  # results are in the store, so nothing is gained by a slow, orderly close
        for child in psutil.Process().children(recursive=True):
            if not any("resource_tracker" in word for word in _command(child)):
                with suppress(psutil.Error):
                    child.kill()
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(0)


def _command(process: psutil.Process) -> list[str]:
    try:
        return list(process.cmdline())
    except psutil.Error:
        return []


def _memory_limit() -> int:
    from distributed.system import MEMORY_LIMIT

    return int(MEMORY_LIMIT)


if __name__ == "__main__":
    _serve(int(sys.argv[1]), sys.argv[2:])
