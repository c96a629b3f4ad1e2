"""Runs a phase's tasks: a bounded number at a time, with retries, progress and cancellation."""

import queue
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from types import NoneType
from typing import Any, NamedTuple

from dlss_dask.engine.executors import Executor, check_version
from dlss_dask.engine.progress import Listener, Progress
from dlss_dask.engine.workspace import Workspace
from dlss_dask.errors import Cancelled, InputError, RunError
from dlss_dask.threads import one_thread

ATTEMPTS = 4
_MAX_FAILURES = 20
"""A phase stops once this many of its tasks have failed for good and none has succeeded."""


def retry_seconds(failures: int) -> float:
    """Exponential backoff. Storage libraries have already retried for a while."""
    return float(0.25 * 4 ** (failures - 1))


class Call(NamedTuple):
    """A task: `function(*args)`, with the computed `lazy` array as a last argument if given."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    lazy: Any = None


def check_cancelled(cancelled: threading.Event, workspace: Workspace) -> None:
    if cancelled.is_set():
        raise Cancelled(
            f"Cancelled. Finished work is kept in {workspace.store}; run the same command again "
            "to resume."
        )


class TaskRunner:
    """The client's loop that submits one job's tasks and collects their outcomes."""

    def __init__(
        self,
        executor: Executor,
        workspace: Workspace,
        report: Listener,
        cancelled: threading.Event,
    ) -> None:
        self.executor, self.workspace = executor, workspace
        self._report, self._cancelled = report, cancelled

    def check_cancelled(self) -> None:
        check_cancelled(self._cancelled, self.workspace)

    def check_workers(self, task_bytes: int) -> None:
        """Make sure that a worker has the package, sees the files and has the memory."""
        here = self.executor.in_process
        self.run("start", ["the task"], lambda _: Call(_probe, (self.workspace, here)))
        available = self.executor.task_memory()
        if available and task_bytes > available:
            raise InputError(
                f"A task needs about {task_bytes / 2**20:,.0f} MiB, but a worker thread has "
                f"{available / 2**20:,.0f} MiB. Use a smaller tile, fewer bands, or workers with "
                "more memory per thread."
            )

    def run(
        self,
        phase: str,
        labels: Sequence[str],
        call: Callable[[int], Call],
        done: Iterable[int] = (),
    ) -> None:
        """Run a task for each of the `labels`, but those whose number is in `done`.

        A task that keeps failing does not stop the others; all such are named at the end.
        """
        total = len(labels)
        waiting = deque(sorted(set(range(total)) - set(done)))
        to_do, started = len(waiting), time.monotonic()
        retries: list[tuple[float, int]] = []
        running: dict[int, Any] = {}
        finished: queue.SimpleQueue[int] = queue.SimpleQueue()
        attempts: Counter[int] = Counter()
        succeeded = 0
        failures: dict[int, Exception] = {}
        self._report(Progress(phase, total - to_do, total))
        try:
            while (waiting or running or retries) and (succeeded or len(failures) < _MAX_FAILURES):
                self.check_cancelled()
                now = time.monotonic()
                waiting.extendleft(index for when, index in retries if when <= now)
                retries = [(when, index) for when, index in retries if when > now]
                # One task a turn, so that building a backlog holds up no result and no cancel.
                room = not running or len(running) < self.executor.capacity(phase)
                if submitting := room and bool(waiting):
                    index = waiting.popleft()
                    running[index] = self._submit(phase, call(index), retry=index in attempts)
                    running[index].add_done_callback(lambda _, i=index: finished.put(i))
                try:
                    index = finished.get(block=not submitting, timeout=0.1)
                except queue.Empty:
                    continue
                outcome = self._outcome(phase, running.pop(index))
                if not isinstance(outcome, Exception):
                    succeeded += 1
                    left = to_do - succeeded
                    pace = (time.monotonic() - started) / succeeded
                    self._report(Progress(phase, total - left, total, pace * left))
                    continue
                attempts[index] += 1
                if attempts[index] < ATTEMPTS:
                    retries.append((time.monotonic() + retry_seconds(attempts[index]), index))
                else:
                    failures[index] = outcome
        finally:
            for future in reversed(running.values()):  # else each freed thread is given another
                _abandon(future)
        if failures:
            lines = [f"  {labels[index]}: {failures[index]}" for index in sorted(failures)[:10]]
            raise RunError(
                f"{len(failures)} of {total} tasks in the {phase} phase failed {ATTEMPTS} times:\n"
                + "\n".join(lines)
                + "\nFinished work is kept. Remove the cause and run the same command again."
            )

    def _submit(self, phase: str, call: Call, retry: bool) -> Any:
        task = partial(_result_or_error, self.workspace, call.function, call.args)
        return self.executor.submit(phase, task, call.lazy, urgent=retry)

    def _outcome(self, phase: str, future: Any) -> Any:
        """A task's result, or its error if another try may help. Any other error is raised."""
        if getattr(future, "type", None) is NoneType:  # Dask tells the type, which saves a fetch
            return None
        try:
            outcome = future.result()
        except Exception as error:  # the worker died, the scheduler went, or a lazy input failed
            self.executor.capacity(phase)
            outcome = self.workspace.explain(error)
        check_version(outcome)
        if isinstance(outcome, InputError | RunError):
            raise outcome
        return outcome


def _abandon(future: Any) -> None:
    """Dask drops a task whose future is released, without a call that a dead scheduler blocks."""
    getattr(future, "release", future.cancel)()


def _probe(workspace: Workspace, in_process: bool) -> None:
    if not in_process:
        workspace.check_lease()
    workspace.check_inputs()


def _result_or_error(
    workspace: Workspace, function: Callable[..., Any], args: Any, lazy: Any
) -> Any:
    """Run a task on one thread. An error is returned, not raised, so that Dask does not log it."""
    try:
        with one_thread():
            return function(*args) if lazy is None else function(*args, lazy)
    except Exception as error:
        return workspace.explain(error)
