"""Where tasks run: on a Dask cluster or, for a small scene, on this process's threads."""

import sys
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import cloudpickle
import dask
import psutil
from dask.system import CPU_COUNT

from dlss_dask._version import __version__
from dlss_dask.arguments import DaskClient
from dlss_dask.engine.local_cluster import local_cluster
from dlss_dask.errors import InputError, RunError, check_integer
from dlss_dask.store.credentials import without_credentials

LIGHT_JOB = 20_000_000
"""Pixels up to which work that only paints or copies is not worth starting a cluster for."""

Task = Callable[..., Any]
"""Takes the computed value of its lazy argument, or None."""


class Executor(Protocol):
    """What the runner needs from a place where tasks run."""

    in_process: bool
    """Whether tasks share this process's memory."""

    def submit(self, name: str, task: Task, lazy: Any) -> Any:
        """Start a task. The future has `add_done_callback`, `result` and `cancel`."""

    def slots(self) -> int:
        """How many tasks can run at once. Raises if none can, and none will."""

    def task_memory(self) -> int | None:
        """The bytes that one task may use, if that is known."""


class Threads:
    """Runs tasks in this process. The compiled loops and BLAS release the GIL."""

    in_process = True

    def __init__(self, pool: ThreadPoolExecutor, count: int) -> None:
        self._pool, self._count = pool, count

    def submit(self, name: str, task: Task, lazy: Any) -> Any:
        return self._pool.submit(
            lambda: task(None if lazy is None else lazy.compute(scheduler="sync"))
        )

    def slots(self) -> int:
        return self._count

    def task_memory(self) -> int:
        return int(psutil.virtual_memory().total) // self._count


def _entry_point() -> Callable[[str, bytes, Any], Any]:
    """The function that Dask calls. Being nested, it travels by value.

    So a worker that lacks the package, or has another version, can say so, and neither the
    scheduler nor Dask's logs see a task's arguments, which may hold credentials.
    """

    def dlss_dask_task(version: str, task: bytes, lazy: Any) -> Any:
        import pickle

        try:
            from dlss_dask._version import __version__ as found
        except ImportError:
            return ("dlss-dask-version", None)
        return pickle.loads(task)(lazy) if found == version else ("dlss-dask-version", found)

    return dlss_dask_task


def check_version(outcome: Any) -> None:
    """Raise if a task's outcome says that its worker has the wrong package."""
    if isinstance(outcome, tuple) and outcome[:1] == ("dlss-dask-version",):
        has = f"has dlss-dask {outcome[1]}" if outcome[1] else "does not have dlss-dask installed"
        raise RunError(f"A worker {has}. Install version {__version__} on every worker.")


class Cluster:
    """Runs tasks through a `distributed.Client`."""

    in_process = False

    def __init__(self, client: Any) -> None:
        self._client = client
        self._address = without_credentials(str(getattr(client.scheduler, "address", "?")))
        self._entry_point = _entry_point()
        self._workers: list[dict[str, Any]] = []
        self._asked = -float("inf")
        self._last_seen = time.monotonic()

    def submit(self, name: str, task: Task, lazy: Any) -> Any:
        try:
            return self._client.submit(
                self._entry_point,
                __version__,
                cloudpickle.dumps(task),
                None if lazy is None else self._client.compute(lazy),
                key=f"dlss_{name}-{uuid.uuid4().hex}",
            )
        except Exception:
            self._check_connection()
            raise

    def _lost(self) -> RunError:
        return RunError(
            f"Lost the connection to the Dask scheduler at {self._address}. Finished work is "
            "kept: run the same command again once the cluster is back."
        )

    def _check_connection(self) -> None:
        if self._client.status != "running":
            raise self._lost() from None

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
            raise self._lost() from None
        self._workers = list(identity["workers"].values())
        patience = float(dask.config.get("dlss-dask.worker-timeout", 60))
        if self._workers:
            self._last_seen = now
        elif now - self._last_seen > patience:
            raise RunError(
                f"The Dask cluster at {self._address} has had no workers for {patience:g} s. Start "
                "some, or set DASK_DLSS_DASK__WORKER_TIMEOUT to the seconds to wait."
            )

    def slots(self) -> int:
        self._refresh()
        return sum(worker["nthreads"] for worker in self._workers)

    def task_memory(self) -> int | None:
        self._asked = -float("inf")
        self._refresh()
        shares = (w["memory_limit"] // w["nthreads"] for w in self._workers if w["memory_limit"])
        return min(shares, default=None)


@dataclass(frozen=True)
class Where:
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

    def resolved(self) -> "Where":
        """With Dask's default client, if the caller has one and chose nothing else."""
        if self == Where() and "distributed" in sys.modules:
            from distributed import default_client

            try:
                return Where(default_client())
            except ValueError:
                pass
        return self

    def local_count(self, task_bytes: int) -> int:
        """How many workers to start here: one per core, as far as the memory goes."""
        fitting = max(1, psutil.virtual_memory().total // (task_bytes + 2**29))
        return int(self.workers or min(CPU_COUNT, fitting))

    @contextmanager
    def connect(
        self, small: bool, task_bytes: int, preload: Sequence[str] = ()
    ) -> Iterator[Executor]:
        """Yield the executor. Only what was started here is closed afterwards.

        A `small` job ends sooner than a cluster starts, so it gets threads unless one is named.
        """
        count = self.local_count(task_bytes)
        with ExitStack() as stack:
            if small and self == Where():
                stack.enter_context(warnings.catch_warnings())  # tasks' filters can interleave
                pool = ThreadPoolExecutor(count, "dlss-dask")
                stack.callback(pool.shutdown, wait=False, cancel_futures=True)
                yield Threads(pool, count)
            elif isinstance(self.client, DaskClient):
                yield Cluster(self.client)
            else:
                address = self.client or stack.enter_context(local_cluster(count, preload))
                yield Cluster(stack.enter_context(_client_at(address)))


def _client_at(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, set_as_default=False)
    except ValueError as error:
        raise InputError(
            f"{without_credentials(address)} is no scheduler address: {error}."
        ) from None
    except (OSError, RuntimeError, TypeError) as error:
        raise RunError(
            without_credentials(
                f"Cannot reach a Dask scheduler at {address}: {error}. Check the address, that it "
                "is running, and the TLS certificates if it uses them."
            )
        ) from None
