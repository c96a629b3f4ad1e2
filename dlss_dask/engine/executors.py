"""Where tasks run: on a Dask cluster or, for a small scene, on this process's threads.

Dask is imported only for a cluster, since that takes a good part of a small scene's time.
"""

import sys
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any, Protocol

from dlss_dask._version import __version__
from dlss_dask.arguments import DaskClient
from dlss_dask.engine.connection import client_at, config_seconds
from dlss_dask.engine.local_cluster import local_cluster
from dlss_dask.errors import InputError, RunError, check_integer
from dlss_dask.machine import cores, memory_limit
from dlss_dask.storage.credentials import without_credentials

LIGHT_JOB = 20_000_000
"""Pixels up to which work that only paints or copies is not worth starting a cluster for."""

BACKLOG = 1024
"""Tasks that wait at a scheduler. Autoscaling asks for a worker per 5 s of the work that it sees,
so this many half-second tasks call up a hundred."""
_BACKLOG_BYTES = 2**26
"""The most that their pickles may take. A scheduler keeps a few copies, and may have only 1 GiB."""
_INPUT_SHARE = 0.25
"""Of the workers' memory, for a Dask array's blocks, which are computed as soon as submitted.
Workers spill at 0.6."""
_PROCESS_BYTES = 2**29
"""A worker's libraries and compiled loops."""

Task = Callable[..., Any]
"""Takes the computed value of its lazy argument, or None."""


class Executor(Protocol):
    """A place where tasks run, as `TaskRunner` sees it."""

    in_process: bool
    """Whether tasks share this process's memory."""

    def submit(self, name: str, task: Task, lazy: Any, urgent: bool = False) -> Any:
        """Start a task. The future has `add_done_callback`, `result` and `cancel`.

        An `urgent` task does not wait behind a backlog.
        """

    def capacity(self, name: str) -> int:
        """How many tasks of this `name` to keep in flight. Raises if none will run."""

    def task_memory(self) -> int | None:
        """The bytes that one task may use, if that is known."""


def _tasks_in_flight(threads: int) -> int:
    """Each thread has a task at hand when it ends one."""
    return 2 * threads + 1


class ThreadExecutor:
    """An executor on this process's threads. The compiled loops and BLAS release the GIL."""

    in_process = True

    def __init__(self, pool: ThreadPoolExecutor, count: int) -> None:
        self._pool, self._count = pool, count

    def submit(self, name: str, task: Task, lazy: Any, urgent: bool = False) -> Any:
        return self._pool.submit(
            lambda: task(None if lazy is None else lazy.compute(scheduler="sync"))
        )

    def capacity(self, name: str) -> int:
        return _tasks_in_flight(self._count)

    def task_memory(self) -> int:
        return memory_limit() // self._count


def _entry_point() -> Callable[[str, bytes, Any], Any]:
    """The function that Dask calls. Being nested, it travels by value.

    So a worker that lacks the package, or has another version, can say so, and neither the
    scheduler nor Dask's logs see a task's arguments, which may hold credentials.
    """

    def dlss_dask_task(version: str, task: bytes, lazy: Any) -> Any:
        import pickle

        from distributed import get_worker

        try:
            from dlss_dask._version import __version__ as found
        except ImportError:
            found = ""
        if found != version:
            return ("dlss-dask-version", found, get_worker().address)
        return pickle.loads(task)(lazy)

    return dlss_dask_task


def check_version(outcome: Any) -> None:
    """Raise if a task's outcome says that its worker has the wrong package."""
    if isinstance(outcome, tuple) and outcome[:1] == ("dlss-dask-version",):
        _, found, worker = outcome
        has = f"has dlss-dask {found}" if found else "does not have dlss-dask installed"
        raise RunError(f"The worker {worker} {has}. Install version {__version__} on every worker.")


class DaskExecutor:
    """An executor that submits to a `distributed.Client`."""

    in_process = False

    def __init__(self, client: Any) -> None:
        self._client = client
        self._address = without_credentials(str(getattr(client.scheduler, "address", "?")))
        self._entry_point = _entry_point()
        self._workers: list[dict[str, Any]] = []
        self._asked = -float("inf")
        self._empty_since: float | None = None
        self._largest: dict[str, tuple[int, int]] = {}

    def submit(self, name: str, task: Task, lazy: Any, urgent: bool = False) -> Any:
        import cloudpickle

        self._empty_since = None  # a cluster that had nothing to do was right to have no workers
        pickled = cloudpickle.dumps(task)
        task_bytes, input_bytes = self._largest.get(name, (0, 0))
        self._largest[name] = (
            max(task_bytes, len(pickled)),
            max(input_bytes, 0 if lazy is None else lazy.nbytes),
        )
        try:
            return self._client.submit(
                self._entry_point,
                __version__,
                pickled,
                None if lazy is None else self._client.compute(lazy, priority=int(urgent)),
                # Dask times tasks by the part before the dash, and scales the cluster by that.
                key=f"dlss_{name}-{uuid.uuid4().hex}",
                priority=int(urgent),
            )
        except Exception:
            self._check_connection()
            raise

    def _connection_error(self) -> RunError:
        return RunError(
            f"Lost the connection to the Dask scheduler at {self._address}. Finished work is "
            "kept: run the same command again once the cluster is back."
        )

    def _check_connection(self) -> None:
        if self._client.status != "running":
            raise self._connection_error() from None

    def _refresh(self) -> None:
        self._check_connection()
        now = time.monotonic()
        if now - self._asked < (2.0 if self._workers else 0.2):
            return
        self._asked = now
        try:
            identity = self._client.sync(
                self._client.scheduler.identity, n_workers=-1, callback_timeout=60
            )
        except Exception:
            raise self._connection_error() from None
        self._workers = list(identity["workers"].values())
        timeout = config_seconds("worker-timeout", 60)
        if self._workers:
            self._empty_since = None
        elif self._empty_since is None:
            self._empty_since = now
        elif now - self._empty_since > timeout:
            raise RunError(
                f"The Dask cluster at {self._address} has had no workers for {timeout:g} s. Start "
                "some, or set DASK_DLSS_DASK__WORKER_TIMEOUT to the seconds to wait."
            )

    def capacity(self, name: str) -> int:
        self._refresh()
        busy = _tasks_in_flight(sum(worker["nthreads"] for worker in self._workers))
        task_bytes, input_bytes = self._largest[name]
        most = busy + min(BACKLOG, _BACKLOG_BYTES // task_bytes)
        if input_bytes:
            memory = sum(worker["memory_limit"] or 0 for worker in self._workers)
            most = min(most, int(_INPUT_SHARE * memory / input_bytes))
        return max(busy, most)

    def task_memory(self) -> int | None:
        self._asked = -float("inf")
        self._refresh()
        shares = (w["memory_limit"] // w["nthreads"] for w in self._workers if w["memory_limit"])
        return min(shares, default=None)


@dataclass(frozen=True)
class ExecutorChoice:
    """The caller's choice of workers."""

    client: DaskClient | str | None = None
    workers: int | None = None

    def __post_init__(self) -> None:
        if self.workers is not None:
            check_integer("workers", self.workers, 1, 1024)
            if self.client is not None:
                raise InputError("Give either a number of workers or a cluster, not both.")
        if not (self.client is None or isinstance(self.client, str | DaskClient)):
            raise InputError(
                "client must be a distributed.Client or a scheduler's address; got "
                f"{type(self.client).__name__}. For a cluster object, pass cluster.get_client()."
            )
        if getattr(self.client, "status", None) in ("closing", "closed"):
            raise RunError(
                "The Dask client is closed, by your program or because its scheduler went. Make a "
                "new distributed.Client and call again."
            )

    def resolved(self) -> "ExecutorChoice":
        """With Dask's default client, if the caller has one and chose nothing else."""
        if self == ExecutorChoice() and "distributed" in sys.modules:
            from distributed import default_client

            with suppress(ValueError):
                return ExecutorChoice(default_client())
        return self

    def computing(self) -> AbstractContextManager[object]:
        """Within this, Dask computes on the caller's client, if that gave one."""
        if not isinstance(self.client, DaskClient):
            return nullcontext()
        import dask

        return dask.config.set(scheduler=self.client)

    def local_count(self, task_bytes: int) -> int:
        """How many workers to start here: one per core, as far as the memory goes."""
        fitting = max(1, memory_limit() // (task_bytes + _PROCESS_BYTES))
        return int(self.workers or min(cores(), fitting))

    @contextmanager
    def connect(
        self,
        small: bool,
        task_bytes: int,
        preload: Sequence[str] = (),
        check: Callable[[], None] = lambda: None,
    ) -> Iterator[Executor]:
        """Yield the executor. Only what was started here is closed afterwards.

        A `small` job ends sooner than a cluster starts, so it gets threads unless one is named.
        `check` may raise to stop the wait for a late scheduler.
        """
        count = self.local_count(task_bytes)
        with ExitStack() as stack:
            if small and self == ExecutorChoice():
                pool = ThreadPoolExecutor(count, "dlss-dask")
                stack.callback(pool.shutdown, wait=False, cancel_futures=True)
                yield ThreadExecutor(pool, count)
            elif isinstance(self.client, DaskClient):
                yield DaskExecutor(self.client)
            else:
                address = self.client or stack.enter_context(local_cluster(count, preload))
                yield DaskExecutor(stack.enter_context(client_at(address, check)))
