"""Keeps the store's `taught_labels` up with the page."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from dlss_dask.engine.executors import ExecutorChoice
from dlss_dask.engine.job import Job, start_job
from dlss_dask.errors import InputError, RunError
from dlss_dask.store.answers.answer_log import AnswerLog
from dlss_dask.store.manifest import STAGED_MAP
from dlss_dask.store.result import Result
from dlss_dask.teaching.taught_map import repaint_spec

_PAUSE_SECONDS = 3.0  # without an answer, after which the analyst is taken to be looking


def _map_is_behind(result: Result) -> bool:
    """Whether the map lacks some answers, or is not in place."""
    painted: int = result.attrs.get("answer_batches", 0)
    return STAGED_MAP in result.attrs or painted < len(AnswerLog(result))


class Repainter(threading.Thread):
    """A thread that repaints once the analyst pauses, and a last time when stopped."""

    def __init__(self, result: Result) -> None:
        super().__init__(daemon=True)
        self._result, self._stopped, self._lock = result, threading.Event(), threading.Lock()
        # A server that was killed leaves answers that are not painted.
        self._changes = int(_map_is_behind(result))
        self._painted = 0
        self._idle_job: Job | None = None
        self.problem: str | None = None
        """Why the last repainting failed."""

    @property
    def behind(self) -> bool:
        return self._painted < self._changes

    def changed(self) -> None:
        """A repainting that nobody waits for is now out of date, and gives up its cores."""
        self._changes += 1
        if job := self._idle_job:
            threading.Thread(target=job.cancel, daemon=True).start()

    def reopen(self) -> Result:
        """The store as it is now."""
        location = self._result.store.location
        return Result.open(location.url, "segment", location.options)

    def _paint(self, idle: bool) -> None:
        seen = self._changes
        if self._painted < seen:
            job = start_job(repaint_spec(self._result), ExecutorChoice())
            self._idle_job = job if idle else None
            try:
                job.result()
                self._painted, self.problem = seen, None
            except Exception as error:
                if not idle:
                    raise
                if seen == self._changes:  # else it was cancelled
                    self.problem = str(error)
            finally:
                self._idle_job = None

    @contextmanager
    def caught_up(self) -> Iterator[Result]:
        """The store with every answer painted. It is not repainted meanwhile."""
        with self._lock:
            self._changes += _map_is_behind(self.reopen())
            self._paint(idle=False)
            yield self.reopen()

    def run(self) -> None:
        seen = -1
        while not self._stopped.wait(_PAUSE_SECONDS):
            if seen == self._changes:
                with self._lock, suppress(InputError, RunError):  # `finish` tries again and reports
                    self._paint(idle=True)
            seen = self._changes

    def finish(self) -> None:
        self._stopped.set()
        self.join()
        with self._lock:
            self._paint(idle=False)
