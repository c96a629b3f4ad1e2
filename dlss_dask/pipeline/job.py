"""The handle on a run in the background."""

import atexit
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING

from dlss_dask.errors import InputError, RunError
from dlss_dask.pipeline.executors import Where
from dlss_dask.pipeline.progress_bar import ProgressBar
from dlss_dask.pipeline.runner import ATTEMPTS, Progress, Runner, retry_seconds
from dlss_dask.pipeline.workspace import Workspace

if TYPE_CHECKING:
    import xarray as xr

Listener = Callable[[Progress], None]


class Job:
    """A run that `submit` started. It is driven from this process, and stops if that exits."""

    def __init__(self, workspace: Workspace, listener: Listener | None = None) -> None:
        self._workspace, self._listener = workspace, listener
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
        return self._workspace.store.dataset()

    def _report(self, progress: Progress) -> None:
        self._progress = progress
        if self._listener:
            self._listener(progress)

    def _drive(self, held: ExitStack, work: Callable[[], None]) -> None:
        try:
            with held:
                work()
            self._report(Progress("done", 1, 1, 0.0))
        except BaseException as error:
            self._error = error
        finally:
            if isinstance(self._listener, ProgressBar):
                self._listener.close()
            atexit.unregister(self.cancel)
            self._ended.set()


def storage_error(workspace: Workspace, error: Exception) -> Exception:
    """The message for a store that the client cannot write."""
    explained = workspace.explain(error)
    if isinstance(explained, InputError | RunError):
        return explained
    return RunError(
        f"The run on {workspace.store} failed: {explained}. Finished work is kept; remove the "
        "cause and run the same command again."
    )


def _with_retries(steps: Callable[[Runner], None], runner: Runner) -> None:
    """Ride out the client's own passing storage errors. The steps resume where they stopped."""
    for attempt in range(ATTEMPTS):
        try:
            steps(runner)
            return
        except (InputError, RunError):
            raise
        except Exception as error:
            if attempt == ATTEMPTS - 1 or isinstance(runner.workspace.explain(error), RunError):
                raise storage_error(runner.workspace, error) from None
        time.sleep(retry_seconds(attempt + 1))
        runner.check_cancelled()


def start_job(
    workspace: Workspace,
    held: ExitStack,
    steps: Callable[[Runner], None] | None,
    where: Where,
    *,
    small: bool,
    task_bytes: int,
    listener: Listener | None,
) -> Job:
    """Run `steps`, if there are any, in a thread that then closes `held`."""
    job = Job(workspace, listener)

    def work() -> None:
        if steps is None:
            return
        job._report(Progress("start"))
        with where.connect(small, task_bytes) as executor:
            runner = Runner(executor, workspace, job._report, job._cancelled)
            runner.check_workers(task_bytes)
            _with_retries(steps, runner)

    atexit.register(job.cancel)
    threading.Thread(target=job._drive, args=(held, work), name="dlss-dask", daemon=True).start()
    return job
