"""A job's progress, and showing it on standard error."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from tqdm import tqdm


@dataclass(frozen=True)
class Progress:
    """How far a job is in its current phase."""

    phase: str
    done: int = 0
    total: int = 0
    seconds_left: float | None = None
    """An estimate for this phase, once one of its tasks has finished."""


Listener = Callable[[Progress], None]


class ProgressBar:
    """One bar per phase, with a time estimate. In a log it writes a line every ten seconds."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._phase = ""

    def __call__(self, progress: Progress) -> None:
        if progress.phase != self._phase:
            self.close()
            self._phase = progress.phase
            if progress.total > max(progress.done, 1):
                self._bar = tqdm(
                    desc=f"{progress.phase:<10}",
                    total=progress.total,
                    initial=progress.done,
                    bar_format="{desc} {bar:24} {n}/{total}  {elapsed} spent, {remaining} left",
                    mininterval=0.1 if sys.stderr.isatty() else 10,
                    smoothing=0,
                )
        elif self._bar is not None:
            self._bar.update(progress.done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None


def listener_for(progress: bool | Listener) -> Listener | None:
    """A bar for True, nothing for False, or the caller's own function."""
    return progress if callable(progress) else ProgressBar() if progress else None
