"""A job's progress, shown as one bar: in a notebook, on a terminal or as the lines of a log."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from html import escape

from tqdm import tqdm

from dlss_dask.notebook import in_notebook

log = logging.getLogger("dlss_dask")


@dataclass(frozen=True)
class Progress:
    """A report of how far a job is in its current phase."""

    phase: str
    done: int = 0
    total: int = 0
    seconds_left: float | None = None
    """An estimate for this phase, once one of its tasks has finished."""


Listener = Callable[[Progress], None]

_LATER_STAGE = 0.05
"""The share that is kept for each stage whose phases are not known yet."""
_LOST_STREAM = OSError, ValueError, AttributeError
"""From a standard error that is broken, closed or None, which must not end the run."""
_REDRAW_SECONDS = 0.5
_STEP_SECONDS, _LINE_SECONDS = 1, 10
"""Between a log's lines, if the percentage has changed and if not: a sign of life, but no flood."""


class Meter:
    """How far a whole job is, from the reports of its phases. It never goes back."""

    def __init__(self) -> None:
        self.latest, self.compiling = Progress("start"), False
        self._share = 0.0
        self._spans: dict[str, tuple[float, float]] = {}
        self._started = time.monotonic()
        self._stopped: float | None = None

    def expect(self, work: Mapping[str, float], later_stages: int) -> None:
        """Share out what is left among the phases that come next, by their `work`."""
        start, whole = self._share, sum(work.values()) or 1
        room, self._spans = max(1 - start - _LATER_STAGE * later_stages, 0), {}
        for phase, amount in work.items():
            self._spans[phase] = start, room * amount / whole
            start += room * amount / whole

    def report(self, progress: Progress) -> None:
        self.latest = progress
        start, width = self._spans.get(progress.phase, (0, 0))
        self._share = max(self._share, start + width * progress.done / max(progress.total, 1))

    def stop(self) -> None:
        self._stopped = time.monotonic()

    @property
    def percent(self) -> int:
        """100 only for a job that has succeeded."""
        return 100 if self.latest.phase == "done" else min(int(100 * self._share), 99)

    @property
    def activity(self) -> str:
        now = self.latest
        if self.compiling:
            return "compiling, once per installation"
        return f"{now.phase} {now.done}/{now.total}" if now.total > 1 else now.phase

    @property
    def times(self) -> str:
        spent = tqdm.format_interval((self._stopped or time.monotonic()) - self._started)
        if (left := self.latest.seconds_left or 0) < 1 or self._stopped:
            return f"{spent} spent"
        return f"{spent} spent, {tqdm.format_interval(left)} left in this phase"

    def __str__(self) -> str:
        stopped = "stopped in " if self._stopped and self.percent < 100 else ""
        return f"{stopped}{self.activity}, {self.times}"


class _Lines:
    """For a pipe or log, which cannot redraw a line. Programs read the NN% that starts each."""

    def __init__(self) -> None:
        self._percent, self._written = -1, float("-inf")

    def draw(self, percent: int, text: str, last: bool) -> None:
        pause = _LINE_SECONDS if percent == self._percent else _STEP_SECONDS
        if last or time.monotonic() - self._written >= pause:
            self._percent, self._written = percent, time.monotonic()
            sys.stderr.write(f"{percent}% {text}\n")  # in one piece, as other threads write notes
            sys.stderr.flush()


class _Terminal:
    """A tqdm bar, which makes way for each note that is logged."""

    def __init__(self) -> None:
        self._bar = tqdm(total=100, bar_format="{n:3d}% |{bar:20}| {desc}", dynamic_ncols=True)
        self._cleared = False
        log.addFilter(self._make_way)

    def _make_way(self, record: logging.LogRecord) -> bool:
        self._cleared = True
        with suppress(*_LOST_STREAM):
            self._bar.clear()
        return True

    def draw(self, percent: int, text: str, last: bool) -> None:
        self._bar.n, self._bar.desc = percent, text
        if last:
            log.removeFilter(self._make_way)
            self._bar.close()
        elif self._cleared:  # the note may not be written yet
            self._cleared = False
        else:
            self._bar.refresh()


class _Cell:
    """One output of a notebook's cell, which is updated in place. It needs no widgets."""

    def __init__(self) -> None:
        from IPython.display import DisplayHandle

        self._output, self._shown = DisplayHandle(), ""

    def draw(self, percent: int, text: str, last: bool) -> None:
        if (line := f"{percent}% {text}") != self._shown:
            show = self._output.update if self._shown else self._output.display
            bar = f'<progress max="100" value="{percent}"></progress> {escape(line)}'
            show({"text/plain": line, "text/html": bar}, raw=True)
            self._shown = line


class ProgressBar:
    """Shows a meter until it is closed. A thread redraws it, so that its clock never stands."""

    def __init__(self, meter: Meter) -> None:
        self._meter, self._closed = meter, threading.Event()
        terminal = False
        with suppress(*_LOST_STREAM):
            terminal = sys.stderr.isatty()
        self._display = _Cell() if in_notebook() else _Terminal() if terminal else _Lines()
        self._draw()  # in the caller's thread, which ties it to the caller's cell
        self._thread = threading.Thread(target=self._redraw, name="dlss-dask-bar", daemon=True)
        self._thread.start()

    def _draw(self, last: bool = False) -> None:
        with suppress(*_LOST_STREAM):
            self._display.draw(self._meter.percent, str(self._meter), last)

    def _redraw(self) -> None:
        while not self._closed.wait(_REDRAW_SECONDS):
            self._draw()
        self._draw(last=True)

    def close(self) -> None:
        self._closed.set()
        self._thread.join()
