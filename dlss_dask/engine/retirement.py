"""A worker pod's preStop hook: take no new task, and wait for the running one to finish."""

import os
import socket
import time
from contextlib import suppress
from urllib.parse import urlsplit

_TIMEOUT_SECONDS = 100  # within the pod's grace period
_CONNECT_SECONDS = 10


def retire(scheduler: str, name: str) -> None:
    """Retire the named worker, and return once it runs nothing and others have its results."""
    deadline = time.monotonic() + _TIMEOUT_SECONDS
    # Dask would keep trying a scheduler that has gone, as it has when the whole cluster goes.
    at = urlsplit(f"//{scheduler.rpartition('//')[2]}")
    socket.create_connection((at.hostname, at.port or 8786), _CONNECT_SECONDS).close()

    from distributed import Client

    with Client(scheduler, set_as_default=False, timeout=_CONNECT_SECONDS) as client:
        workers = client.scheduler_info(n_workers=-1)["workers"]
        own = [address for address, worker in workers.items() if worker["name"] == name]
        if not own:
            return
        client.retire_workers(own, close_workers=False, remove=False)
        while time.monotonic() < deadline:
            busy = client.run(lambda dask_worker: dask_worker.state.executing_count, workers=own)
            time.sleep(0.5)  # also lets the scheduler hear of the last result
            if not any(busy.values()):
                break
        client.retire_workers(own, close_workers=False, remove=False)  # hands that result on


def main() -> None:
    with suppress(OSError):  # without a scheduler, no task is worth waiting for
        retire(os.environ["DASK_SCHEDULER_ADDRESS"], os.environ["DASK_WORKER_NAME"])
