"""What the runner shows a scheduler, on clusters that grow, shrink or come late."""

import threading
import time
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import dask
import dask.array as da
import distributed
import pytest
from distributed import Client

from dlss_dask import RunError
from dlss_dask.engine import executors, task_runner
from dlss_dask.engine.executors import DaskExecutor, ExecutorChoice
from dlss_dask.engine.task_runner import Call, TaskRunner
from tests.engine.test_faults import own_cluster
from tests.pods import free_port
from tests.waiting import HANG_SECONDS, wait_until

SPACE = SimpleNamespace(store="out", explain=lambda error: error)
gate, tried = threading.Event(), []  # the workers are threads of this process


def held(*_):
    tried.append(None)
    assert gate.wait(HANG_SECONDS)


def first_fails_once(index):
    if index == 0 and not tried:
        tried.append(index)
        raise OSError("broken")
    assert gate.wait(HANG_SECONDS)
    tried.append(index)


@pytest.fixture(autouse=True)
def closed_gate():
    gate.clear()
    tried.clear()


@contextmanager
def running(executor, tasks, call):
    """Runs a phase in a thread, and yields the list that gets its error. It is cancelled after."""
    cancelled, errors = threading.Event(), []

    def run():
        try:
            TaskRunner(executor, SPACE, lambda _: None, cancelled).run("tiles", [""] * tasks, call)
        except Exception as error:
            errors.append(error)

    (thread := threading.Thread(target=run)).start()
    try:
        yield errors
    finally:
        cancelled.set()
        thread.join()


class Watched(DaskExecutor):
    """Tells when the runner has as many tasks in flight as it may."""

    submitted, full = 0, False

    def submit(self, *args, **more):
        self.submitted += 1
        return super().submit(*args, **more)

    def capacity(self, name):
        self.full = self.submitted >= (most := super().capacity(name))
        return most


@contextmanager
def connected(**settings):
    with own_cluster(**settings) as cluster, Client(cluster, set_as_default=False) as client:
        try:
            yield cluster, Watched(client)
        finally:
            gate.set()


def test_an_adaptive_cluster_grows_to_its_maximum_and_a_cancel_empties_it():
    with connected(n_workers=0) as (cluster, executor):
        # So long a target that tasks which the gate holds up cannot pass for much work.
        cluster.adapt(minimum=0, maximum=6, interval="50ms", target_duration="1h")
        durations = {"distributed.scheduler.default-task-durations": {"dlss_tiles": "1m"}}
        with (
            dask.config.set(durations),
            running(executor, 4096, lambda _: Call(held, ())) as errors,
        ):
            wait_until(lambda: executor.full)
            assert executors.BACKLOG < executor.submitted <= executors.BACKLOG + 13
            wait_until(lambda: len(tried) == 6)
            assert set(cluster.scheduler.task_prefixes) == {"dlss_tiles"}
        assert "Cancelled" in str(errors[0])
        wait_until(lambda: not cluster.scheduler.tasks)
        assert len(tried) == 6


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (Call(held, (), da.zeros(2**26, dtype="u1", chunks=-1)), 8),
        (Call(held, (bytes(200_000),)), 3 + 5),
    ],
    ids=["a Dask array", "large arguments"],
)
def test_a_backlog_is_bounded_in_bytes(monkeypatch, call, expected):
    monkeypatch.setattr(executors, "_BACKLOG_BYTES", 2**20)
    unmanaged = {
        f"distributed.worker.memory.{name}": False for name in ("pause", "spill", "target")
    }
    with (
        dask.config.set(unmanaged),
        connected(n_workers=1, memory_limit="2GiB") as (_, executor),
        running(executor, 100, lambda _: call),
    ):
        wait_until(lambda: executor.full)
        assert executor.submitted == expected


def test_a_retry_passes_the_backlog(monkeypatch):
    """Else a hopeless phase would try all its tasks before it stops."""

    def call(index):
        return Call(first_fails_once, (index,))

    failed = threading.Event()
    monkeypatch.setattr(task_runner, "retry_seconds", lambda _: failed.set() or 1)
    monkeypatch.setattr(task_runner, "time", SimpleNamespace(monotonic=lambda: now))
    now = 0.0
    with connected(n_workers=1) as (cluster, executor), running(executor, 50, call):
        wait_until(lambda: executor.submitted == 50 and failed.is_set())
        now = 1
        wait_until(lambda: len(cluster.scheduler.tasks) == 50 and executor.submitted == 51)
        gate.set()
        wait_until(lambda: len(tried) == 51)
    assert tried.index(0, 1) < 10


def test_time_without_tasks_is_not_time_without_workers(monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: time.monotonic() + idle)
    monkeypatch.setattr(executors, "time", clock)
    idle = 0
    with dask.config.set({"dlss-dask.worker-timeout": 3600}), connected(n_workers=0) as (_, empty):
        assert empty.task_memory() is None
        idle = 7200
        with running(empty, 1, lambda _: Call(held, ())) as errors:
            wait_until(lambda: errors or empty._asked > idle + time.monotonic() - 60)
            assert empty.task_memory() is None and not errors
            idle *= 2
            wait_until(lambda: errors)
        assert "no workers" in str(errors[0])


@pytest.fixture
def late():
    """The port of a scheduler that is not there yet."""
    patience = {"distributed.comm.timeouts.connect": "0.2s", "dlss-dask.scheduler-timeout": "1h"}
    with dask.config.set(patience):
        yield int(free_port())


def test_a_late_scheduler_is_waited_for(late, monkeypatch):
    def connect(*args, **more):
        try:
            return Client(*args, **more)
        except OSError:
            stack.enter_context(dask.config.set({"distributed.comm.timeouts.connect": "60s"}))
            stack.enter_context(own_cluster(n_workers=0, scheduler_port=late))
            raise

    monkeypatch.setattr(distributed, "Client", connect)
    with (
        ExitStack() as stack,
        ExecutorChoice(f"tcp://127.0.0.1:{late}").connect(False, 0) as executor,
    ):
        assert executor.task_memory() is None


def test_the_wait_for_a_scheduler_can_be_cancelled(late):
    def check():
        raise RunError("stopped")

    with (
        pytest.raises(RunError, match=r"^stopped$"),
        ExecutorChoice(f"tcp://127.0.0.1:{late}").connect(False, 0, check=check),
    ):
        pass
