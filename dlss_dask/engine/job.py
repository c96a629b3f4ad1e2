"""The one way to start a job, and the handle on it."""

import atexit
import logging
import os
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

from dlss_dask.engine.executors import ExecutorChoice
from dlss_dask.engine.phase_runner import STAGED, PhaseRunner
from dlss_dask.engine.progress import Listener, Meter, Progress, ProgressBar
from dlss_dask.engine.store_writer import StoreWriter
from dlss_dask.engine.targets import NewResult, ResultUpdate
from dlss_dask.engine.task_runner import ATTEMPTS, TaskRunner, check_cancelled, retry_seconds
from dlss_dask.errors import Cancelled, InputError, RunError
from dlss_dask.phases import Granularity, Phase
from dlss_dask.storage.failures import DamagedStoreError
from dlss_dask.store.manifest import finished_attributes
from dlss_dask.store.result import Result
from dlss_dask.tables import Table, as_html

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger("dlss_dask")

Stage = Callable[[StoreWriter], Sequence[Phase]]
"""Gives some of a job's phases. It is called when the stages before it have run."""


@dataclass(frozen=True)
class JobSpec:
    """The description of a job: all that the engine needs to run it."""

    target: NewResult | ResultUpdate
    stages: Sequence[Stage]
    task_bytes: int
    """An estimate of the most memory that one task needs."""
    small: Callable[[StoreWriter], bool]
    """Whether the job would end sooner than a local cluster starts."""
    prepare: Callable[[Callable[[], None]], None] = lambda check: None
    """Readies this machine, if the workers are on it. `check` raises once the job is cancelled."""
    weights: Mapping[str, float] = field(default_factory=dict)
    """For the progress bar: how long a task of the phase with this title takes, if not 1."""


class Job:
    """A run that `submit` started. It is driven from this process, and stops if that exits.

    A notebook shows it as a table of its state at that moment.
    """

    def __init__(
        self, spec: JobSpec, writer: StoreWriter, progress: bool | Listener, opens: bool
    ) -> None:
        self._spec, self._writer, self._opens = spec, writer, opens
        self._meter, self._process = Meter(), os.getpid()
        self._listener = progress if callable(progress) else None
        self._bar = ProgressBar(self._meter) if progress and not callable(progress) else None
        self._cancelled, self._ended = threading.Event(), threading.Event()
        self._error: BaseException | None = None
        self._dataset: xr.Dataset | None = None

    def progress(self) -> Progress:
        """The current `phase`, its tasks `done` and `total`, and its `seconds_left`."""
        return self._meter.latest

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

    def _status(self) -> str:
        if not self.done():
            return "running"
        if self._error is None:
            return "done"
        return "cancelled" if isinstance(self._error, Cancelled) else "failed"

    def __repr__(self) -> str:
        return f"<Job {self._writer.workspace.store}: {self._status()}, {self._meter.percent}%>"

    def _repr_html_(self) -> str:
        rows = {
            "store": self._writer.workspace.store,
            "status": self._status(),
            "progress": f"{self._meter.percent}%",
            "phase": self._meter.activity,
            "time": self._meter.times,
        }
        return as_html([Table((), list(rows.items()), str(self._error or ""))])

    def _wait(self, timeout: float | None = None) -> None:
        try:
            if not self._ended.wait(timeout):
                raise TimeoutError(f"The run is still in its {self.progress().phase} phase.")
        except KeyboardInterrupt:
            self.cancel()
            raise
        if self._error:
            raise self._error

    def _report(self, progress: Progress) -> None:
        self._meter.report(progress)
        if self._listener:
            self._listener(progress)

    def _drive(self, choice: ExecutorChoice) -> None:
        try:
            with self._writer.held:
                self._work(choice)
                if self._opens:
                    self._with_retries(self._open)
            self._report(Progress("done", 1, 1, 0.0))
        except BaseException as error:
            self._error = error
        finally:
            self._meter.stop()
            if self._bar:
                self._bar.close()
            atexit.unregister(self.cancel)
            self._ended.set()

    def _open(self) -> None:
        """Open the result while the store is held, so that it is this run's."""
        store = self._writer.workspace.store
        self._dataset = Result(store, finished_attributes(store)).dataset()

    def _work(self, choice: ExecutorChoice) -> None:
        spec, writer = self._spec, self._writer
        if writer.complete:
            with suppress(DamagedStoreError):  # the stages then find out what to redo
                self._with_retries(partial(writer.finish, [STAGED]))
                return
        self._report(Progress("start"))
        modules = [getattr(stage, "func", stage).__module__ for stage in spec.stages]
        check = partial(check_cancelled, self._cancelled, writer.workspace)

        def while_compiling() -> None:
            self._meter.compiling = True
            check()

        if choice.client is None:
            spec.prepare(while_compiling)
            self._meter.compiling = False
        with choice.connect(spec.small(writer), spec.task_bytes, modules, check) as executor:
            runner = TaskRunner(executor, writer.workspace, self._report, self._cancelled)
            runner.check_workers(spec.task_bytes)
            try:
                self._with_retries(partial(self._run_stages, runner))
            except DamagedStoreError as error:
                if writer.cube is None:
                    raise
                log.warning("%s. Making the store again.", str(error).partition(". Copy")[0])
                writer.start_afresh()
                self._with_retries(partial(self._run_stages, runner))

    def _with_retries(self, action: Callable[[], None]) -> None:
        """Ride out the client's own passing storage errors. Stages resume where they stopped."""
        space = self._writer.workspace
        for attempt in range(1, ATTEMPTS + 1):
            try:
                action()
                return
            except Exception as error:
                final = isinstance(space.explain(error), InputError | RunError)
                if final or attempt == ATTEMPTS or self._cancelled.wait(retry_seconds(attempt)):
                    raise space.failure(error) from None

    def _work_of(self, phases: Sequence[Phase]) -> dict[str, float]:
        """How long each phase that reports takes, against the others."""
        layout, weights = self._writer.workspace.layout, self._spec.weights
        return {
            phase.title: len(phase.task_specs(layout)) * weights.get(phase.title, 1)
            for phase in phases
            if phase.runs is not Granularity.IN_CLIENT
        }

    def _run_stages(self, runner: TaskRunner) -> None:
        writer, scratch = self._writer, [STAGED]
        for number, stage in enumerate(self._spec.stages, 1):
            phases = stage(writer)
            self._meter.expect(self._work_of(phases), len(self._spec.stages) - number)
            PhaseRunner(runner, writer.workspace, writer.cube).run(phases)
            scratch += [folder for phase in phases for folder in phase.scratch]
        writer.finish(scratch)


def _open_writer(spec: JobSpec) -> StoreWriter:
    """Take the store, riding out passing storage errors."""
    for attempt in range(1, ATTEMPTS):
        with suppress(RunError):
            return spec.target.open_writer()
        time.sleep(retry_seconds(attempt))
    return spec.target.open_writer()


def start_job(
    spec: JobSpec, choice: ExecutorChoice, progress: bool | Listener = False, *, opens: bool = True
) -> Job:
    """Take the store, or raise, and then run the job in a thread, which `opens` the result."""
    with choice.computing():  # only the workers may be able to read a Dask array
        job = Job(spec, _open_writer(spec), progress, opens)
    atexit.register(job.cancel)
    threading.Thread(target=job._drive, args=(choice,), name="dlss-dask", daemon=True).start()
    return job


def run_job(spec: JobSpec, choice: ExecutorChoice, progress: bool | Listener) -> Result:
    """Run a job to its end. Opening no Dataset saves the half second of importing xarray."""
    (job := start_job(spec, choice, progress, opens=False))._wait()
    return Result(job._writer.workspace.store, job._writer.attrs).pinned()
