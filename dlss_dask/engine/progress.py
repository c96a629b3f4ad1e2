"""A job's progress, and showing it on standard error."""

import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import astuple, dataclass

from tqdm import tqdm


@dataclass(frozen=True)
class Progress:
    """A report of how far a job is in its current phase."""

    phase: str
    done: int = 0
    total: int = 0
    seconds_left: float | None = None
    """An estimate for this phase, once one of its tasks has finished."""


Listener = Callable[[Progress], None]

_LINE_SECONDS = 10
"""Between a log's lines: a sign of life that does not bury the rest."""


class _Lines:
    """A stand-in for a bar in a pipe or log, which cannot redraw a line."""

    def __init__(self, progress: Progress) -> None:
        self._started = time.monotonic()
        self._latest = progress
        self._write()

    def _write(self) -> None:
        self._written, self._written_at = self._latest, time.monotonic()
        phase, done, total, seconds_left = astuple(self._latest)
        spent = tqdm.format_interval(self._written_at - self._started)
        left = "?" if seconds_left is None else tqdm.format_interval(seconds_left)
        with suppress(OSError, ValueError):  # a log that is gone must not end the run
            line = f"{phase:<10} {done}/{total}  {spent} spent, {left} left"
            print(line, file=sys.stderr, flush=True)

    def show(self, progress: Progress) -> None:
        self._latest = progress
        if time.monotonic() - self._written_at >= _LINE_SECONDS:
            self._write()

    def close(self) -> None:
        if self._latest is not self._written:
            self._write()


class _Bar:
    """A tqdm bar for one phase."""

    def __init__(self, progress: Progress) -> None:
        self._bar = tqdm(
            desc=f"{progress.phase:<10}",
            total=progress.total,
            initial=progress.done,
            bar_format="{desc} {bar:24} {n}/{total}  {elapsed} spent, {remaining} left",
            smoothing=0,
        )

    def show(self, progress: Progress) -> None:
        self._bar.update(progress.done - self._bar.n)

    def close(self) -> None:
        self._bar.close()


class ProgressBar:
    """A listener that shows a bar for each phase, or plain lines in a pipe or log."""

    def __init__(self) -> None:
        self._display: _Bar | _Lines | None = None
        self._phase = ""

    def __call__(self, progress: Progress) -> None:
        if progress.phase != self._phase:
            self.close()
            self._phase = progress.phase
            if progress.total > max(progress.done, 1):
                self._display = _Bar(progress) if sys.stderr.isatty() else _Lines(progress)
        elif self._display is not None:
            self._display.show(progress)

    def close(self) -> None:
        if self._display is not None:
            self._display.close()
        self._display = None


def listener_for(progress: bool | Listener) -> Listener | None:
    """A bar for True, nothing for False, or the caller's own function."""
    return progress if callable(progress) else ProgressBar() if progress else None
