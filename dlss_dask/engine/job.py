"""The one way to start a job, and the handle on it."""

import atexit
import logging
import os
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from dlss_dask.engine.executors import ExecutorChoice
from dlss_dask.engine.phase_runner import PhaseRunner
from dlss_dask.engine.progress import Listener, Progress, ProgressBar, listener_for
from dlss_dask.engine.staging import STAGED
from dlss_dask.engine.store_writer import StoreWriter
from dlss_dask.engine.targets import NewResult, ResultUpdate
from dlss_dask.engine.task_runner import ATTEMPTS, TaskRunner, check_cancelled, retry_seconds
from dlss_dask.errors import InputError, RunError
from dlss_dask.phases import Phase
from dlss_dask.storage.failures import Damaged
from dlss_dask.store.manifest import finished
from dlss_dask.store.result import Result

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger("dlss_dask")

_opening = ContextVar("opening", default=True)

Stage = Callable[[StoreWriter], Sequence[Phase]]
"""Gives some of a job's phases. It is called when the stages before it have run."""


@dataclass(frozen=True)
class JobSpec:
    """All that the engine needs to know of a job."""

    target: NewResult | ResultUpdate
    stages: Sequence[Stage]
    task_bytes: int
    """An estimate of the most memory that one task needs."""
    small: Callable[[StoreWriter], bool]
    """Whether the job would end sooner than a local cluster starts."""
    prepare: Callable[[Callable[[], None]], None] = lambda check: None
    """Readies this machine, if the workers are on it. `check` raises once the job is cancelled."""


class Job:
    """A run that `submit` started. It is driven from this process, and stops if that exits."""

    def __init__(self, order: JobSpec, claim: StoreWriter, listener: Listener | None) -> None:
        self._order, self._claim, self._listener = order, claim, listener
        self._progress, self._process = Progress("start"), os.getpid()
        self._cancelled, self._ended = threading.Event(), threading.Event()
        self._opens = _opening.get()
        self._error: BaseException | None = None
        self._dataset: xr.Dataset | None = None

    def progress(self) -> Progress:
        """The current `phase`, its tasks `done` and `total`, and its `seconds_left`."""
        return self._progress

    def done(self) -> bool:
        """Whether the run has ended, well or not."""
        return self._ended.is_set()

    def cancel(self) -> None:
        """Stop the run. Finished work is kept, and the same call resumes it."""
        if os.getpid() == self._process:  # a forked child has the handle, but not the thread
            self._cancelled.set()
            self._ended.wait(10)

    def result(self, timeout: float | None = None) -> "xr.Dataset":
        """Wait for the run and open its store. Ctrl-C while waiting cancels the run."""
        self._wait(timeout)
        assert self._dataset is not None
        return self._dataset.copy()

    def _wait(self, timeout: float | None = None) -> None:
        try:
            if not self._ended.wait(timeout):
                raise TimeoutError(f"The run is still in its {self._progress.phase} phase.")
        except KeyboardInterrupt:
            self.cancel()
            raise
        if self._error:
            raise self._error

    def _report(self, progress: Progress) -> None:
        self._progress = progress
        if self._listener:
            self._listener(progress)

    def _drive(self, where: ExecutorChoice) -> None:
        try:
            with self._claim.held:
                self._work(where)
                if self._opens:
                    self._with_retries(self._open)
            self._report(Progress("done", 1, 1, 0.0))
        except BaseException as error:
            self._error = error
        finally:
            if isinstance(self._listener, ProgressBar):
                self._listener.close()
            atexit.unregister(self.cancel)
            self._ended.set()

    def _open(self) -> None:
        """Open the result while the store is held, so that it is this run's."""
        store = self._claim.workspace.store
        self._dataset = Result(store, finished(store)).dataset()

    def _work(self, where: ExecutorChoice) -> None:
        order, claim = self._order, self._claim
        if claim.complete:
            with suppress(Damaged):  # the stages then find out what to redo
                self._with_retries(partial(claim.finish, [STAGED]))
                return
        self._report(Progress("start"))
        modules = [getattr(stage, "func", stage).__module__ for stage in order.stages]
        check = partial(check_cancelled, self._cancelled, claim.workspace)
        if where.client is None:
            order.prepare(check)
        with where.connect(order.small(claim), order.task_bytes, modules, check) as executor:
            runner = TaskRunner(executor, claim.workspace, self._report, self._cancelled)
            runner.check_workers(order.task_bytes)
            try:
                self._with_retries(partial(self._run_stages, runner))
            except Damaged as error:
                if claim.cube is None:
                    raise
                log.warning("%s. Making the store again.", str(error).partition(". Copy")[0])
                claim.start_afresh()
                self._with_retries(partial(self._run_stages, runner))

    def _with_retries(self, action: Callable[[], None]) -> None:
        """Ride out the client's own passing storage errors. Stages resume where they stopped."""
        space = self._claim.workspace
        for attempt in range(1, ATTEMPTS + 1):
            try:
                action()
                return
            except Exception as error:
                final = isinstance(space.explain(error), InputError | RunError)
                if final or attempt == ATTEMPTS or self._cancelled.wait(retry_seconds(attempt)):
                    raise space.failure(error) from None

    def _run_stages(self, runner: TaskRunner) -> None:
        claim, scratch = self._claim, [STAGED]
        for stage in self._order.stages:
            phases = stage(claim)
            PhaseRunner(runner, claim.workspace, claim.cube).run(phases)
            scratch += [folder for phase in phases for folder in phase.scratch]
        claim.finish(scratch)


def _claim(order: JobSpec) -> StoreWriter:
    """Take the store, riding out passing storage errors."""
    for attempt in range(1, ATTEMPTS):
        with suppress(RunError):
            return order.target.claim()
        time.sleep(retry_seconds(attempt))
    return order.target.claim()


def start_job(order: JobSpec, where: ExecutorChoice, progress: bool | Listener = False) -> Job:
    """Take the store, or raise, and then run the order in a thread."""
    with where.computing():  # only the workers may be able to read a Dask array
        job = Job(order, _claim(order), listener_for(progress))
    atexit.register(job.cancel)
    threading.Thread(target=job._drive, args=(where,), name="dlss-dask", daemon=True).start()
    return job


def run_unopened(start: Callable[[], Job]) -> None:
    """Start a job and wait for it, without the half second that importing xarray takes."""
    token = _opening.set(False)
    try:
        job = start()
    finally:
        _opening.reset(token)
    job._wait()
