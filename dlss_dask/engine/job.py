"""The one way to start a job, and the handle on it."""

import atexit
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from dlss_dask.engine.claim import Amendment, Claim, NewResult
from dlss_dask.engine.executors import Where
from dlss_dask.engine.progress import Listener, Progress, ProgressBar, listener_for
from dlss_dask.engine.runner import ATTEMPTS, Runner, retry_seconds
from dlss_dask.engine.sequencer import Sequencer
from dlss_dask.engine.staging import STAGED
from dlss_dask.errors import InputError, RunError
from dlss_dask.phases import Phase

if TYPE_CHECKING:
    import xarray as xr

Stage = Callable[[Claim], Sequence[Phase]]
"""Gives some of a job's phases. It is called when the stages before it have run."""


@dataclass(frozen=True)
class Order:
    """All that the engine needs to know of a job."""

    target: NewResult | Amendment
    stages: Sequence[Stage]
    task_bytes: int
    """An estimate of the most memory that one task needs."""
    small: Callable[[Claim], bool]
    """Whether the job would end sooner than a local cluster starts."""


class Job:
    """A run that `submit` started. It is driven from this process, and stops if that exits."""

    def __init__(self, order: Order, claim: Claim, listener: Listener | None) -> None:
        self._order, self._claim, self._listener = order, claim, listener
        self._progress = Progress("start")
        self._cancelled, self._ended = threading.Event(), threading.Event()
        self._error: BaseException | None = None

    def progress(self) -> Progress:
        """The current `phase`, its tasks `done` and `total`, and its `seconds_left`."""
        return self._progress

    def done(self) -> bool:
        """Whether the run has ended, well or not."""
        return self._ended.is_set()

    def cancel(self) -> None:
        """Stop the run. Finished work is kept, and the same call resumes it."""
        self._cancelled.set()
        self._ended.wait(10)

    def result(self, timeout: float | None = None) -> "xr.Dataset":
        """Wait for the run and open its store. Ctrl-C while waiting cancels the run."""
        try:
            if not self._ended.wait(timeout):
                raise TimeoutError(f"The run is still in its {self._progress.phase} phase.")
        except KeyboardInterrupt:
            self.cancel()
            raise
        if self._error:
            raise self._error
        return self._claim.workspace.store.dataset()

    def _report(self, progress: Progress) -> None:
        self._progress = progress
        if self._listener:
            self._listener(progress)

    def _drive(self, where: Where) -> None:
        try:
            with self._claim.held:
                if not self._claim.complete:
                    self._work(where)
            self._report(Progress("done", 1, 1, 0.0))
        except BaseException as error:
            self._error = error
        finally:
            if isinstance(self._listener, ProgressBar):
                self._listener.close()
            atexit.unregister(self.cancel)
            self._ended.set()

    def _work(self, where: Where) -> None:
        """Run the stages, riding out the client's own passing storage errors."""
        order, space = self._order, self._claim.workspace
        self._report(Progress("start"))
        modules = [getattr(stage, "func", stage).__module__ for stage in order.stages]
        with where.connect(order.small(self._claim), order.task_bytes, modules) as executor:
            runner = Runner(executor, space, self._report, self._cancelled)
            runner.check_workers(order.task_bytes)
            for attempt in range(1, ATTEMPTS + 1):
                try:
                    self._run_stages(runner)
                    return
                except (InputError, RunError):
                    raise
                except Exception as error:
                    if attempt == ATTEMPTS or isinstance(space.explain(error), RunError):
                        raise space.failure(error) from None
                time.sleep(retry_seconds(attempt))
                runner.check_cancelled()

    def _run_stages(self, runner: Runner) -> None:
        claim, scratch = self._claim, [STAGED]
        for stage in self._order.stages:
            phases = stage(claim)
            Sequencer(runner, claim.workspace, claim.cube).run(phases)
            scratch += [folder for phase in phases for folder in phase.scratch]
        claim.finish(scratch)


def start_job(order: Order, where: Where, progress: bool | Listener = False) -> Job:
    """Take the store, or raise, and then run the order in a thread."""
    job = Job(order, order.target.claim(), listener_for(progress))
    atexit.register(job.cancel)
    threading.Thread(target=job._drive, args=(where,), name="dlss-dask", daemon=True).start()
    return job
