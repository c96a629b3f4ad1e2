"""A Dask cluster on loopback, in a process of its own.

`distributed.LocalCluster` spawns workers that import the caller's main module again, which breaks
scripts without a `__main__` guard. Here the main module is this one. The cluster ends when the
caller deletes a file, or is gone. A pipe cannot tell it so: a process forked from the caller holds
it open, and on Windows new processes hang while a thread reads their parent's standard input.
"""

import logging
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import forkserver, util
from pathlib import Path

import psutil

from dlss_dask.errors import RunError
from dlss_dask.machine import memory_limit

_THREAD_CAPS = ("OMP", "OPENBLAS", "MKL", "NUMBA")
_UNWATCHED = {
    "WORKER__PROFILE__ENABLED": "False",
    "WORKER__MEMORY__MONITOR_INTERVAL": "1s",
    "ADMIN__TICK__INTERVAL": "1s",
    "ADMIN__SYSTEM_MONITOR__INTERVAL": "5s",
    "ADMIN__SYSTEM_MONITOR__GIL__ENABLED": "False",
    "DEPLOY__CLUSTER_REPR_INTERVAL": "60s",
}
"""Dask's measurements of itself take a tenth of two cores, and this cluster has no dashboard."""
_POLL_SECONDS = 0.025
"""How often the cluster looks whether it is still wanted."""
_WANTED = "wanted"
"""The file in the cluster's scratch folder that says so."""

# `Popen` waits for a pipe of its own to close, so no thread may fork while it has that open.
_starting = threading.Lock()
if sys.platform != "win32":
    os.register_at_fork(
        before=_starting.acquire,
        after_in_parent=_starting.release,
        after_in_child=_starting.release,
    )


@contextmanager
def local_cluster(workers: int, preload: Sequence[str] = ()) -> Iterator[str]:
    """Start `workers` single-threaded worker processes, and yield the scheduler's address.

    The modules in `preload` are imported once for all of them.
    """
    environment = os.environ | {f"{name}_NUM_THREADS": "1" for name in _THREAD_CAPS}
    # Each block frees and takes the same few arrays; glibc should keep them mapped, in one heap.
    environment |= {"MALLOC_TRIM_THRESHOLD_": str(2**27), "MALLOC_MMAP_MAX_": "0"}
    environment["MALLOC_ARENA_MAX"] = "1"
    for name, value in _UNWATCHED.items():
        environment.setdefault(f"DASK_DISTRIBUTED__{name}", value)
    environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
    with tempfile.TemporaryFile("w+") as log, ExitStack() as stack:
        scratch = tempfile.mkdtemp(prefix="dlss-dask-")
        stack.callback(shutil.rmtree, scratch, ignore_errors=True)
        (wanted := Path(scratch, _WANTED)).touch()
        arguments = [str(os.getpid()), scratch, str(workers), *preload]
        with _starting:
            host = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=log,
                env=environment,
                text=True,
                # Ctrl-C reaches the caller alone, which then closes this.
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # Windows' way
            )
        stack.enter_context(host)
        stack.callback(wanted.unlink, missing_ok=True)
        assert host.stdout is not None
        if not (address := host.stdout.readline().strip()):
            log.seek(0)
            raise RunError(f"The local Dask cluster did not start: {log.read()[-1000:]}")
        yield address


def _serve(caller: int, scratch: str, workers: int, preload: Sequence[str]) -> None:
    channel = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # whatever tasks print must not fill the pipe to the caller

    if sys.platform == "linux":
        # Workers are forked from a server that imports once for all, while the scheduler starts.
        forkserver.set_forkserver_preload(["distributed", *preload])
        forkserver.ensure_running()
        os.environ["DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD"] = "forkserver"

    from distributed import LocalCluster

    cluster = LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=memory_limit(workers),
        local_directory=scratch,
        silence_logs=logging.ERROR,
    )
    try:
        cluster.scale(workers)
        print(cluster.scheduler_address, file=channel, flush=True)
        _wait_for_end(caller, Path(scratch, _WANTED))
    finally:  # results are in the store, so nothing is gained by a slow, orderly close
        for child in psutil.Process().children(recursive=True):
            if not any("resource_tracker" in word for word in _command(child)):
                with suppress(psutil.Error):
                    child.kill()
        for folder in (scratch, util.get_temp_dir()):  # the second holds the fork server's socket
            shutil.rmtree(folder, ignore_errors=True)
        os._exit(0)


def _command(process: psutil.Process) -> list[str]:
    try:
        return list(process.cmdline())
    except psutil.Error:
        return []


def _wait_for_end(caller: int, wanted: Path) -> None:
    """`os.getppid` would not do: on Windows it outlives the parent, which may be a launcher."""
    with suppress(psutil.NoSuchProcess):
        while wanted.exists() and psutil.Process(caller).status() != psutil.STATUS_ZOMBIE:
            time.sleep(_POLL_SECONDS)


if __name__ == "__main__":
    _serve(int(sys.argv[1]), sys.argv[2], int(sys.argv[3]), sys.argv[4:])
