"""Arrays that are worked out from others as they are read."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlss_dask.readers.rasters import Held

Opener = Callable[[], Any]


class View:
    """Is indexed with a slice or an integer per axis. A subclass only has to serve slices."""

    ndim: int

    def __call__(self) -> "View":
        return self

    def __getitem__(self, picks: Any) -> Any:
        picks = (slice(None),) * self.ndim if picks is ... else picks
        values = self.read(tuple(p if isinstance(p, slice) else slice(p, p + 1) for p in picks))
        return values[tuple(slice(None) if isinstance(pick, slice) else 0 for pick in picks)]

    def read(self, picks: tuple[slice, ...]) -> Any:
        raise NotImplementedError

    def like(self, source: Opener) -> Opener:
        """This view, or its NumPy or Dask array if that is what `source` holds."""
        return Held(self.read((slice(None),) * self.ndim)) if isinstance(source, Held) else self


def with_pick(picks: tuple[slice, ...], axis: int, pick: slice) -> tuple[slice, ...]:
    return (*picks[:axis], pick, *picks[axis + 1 :])


@dataclass(frozen=True)
class Cast(View):
    source: Opener
    ndim: int
    dtype: np.dtype

    def read(self, picks: tuple[slice, ...]) -> Any:
        return self.source()[picks].astype(self.dtype)


@dataclass(frozen=True)
class Step(View):
    """One place along an axis, which stays with length one."""

    source: Opener
    ndim: int
    axis: int
    index: int

    def read(self, picks: tuple[slice, ...]) -> Any:
        return self.source()[with_pick(picks, self.axis, slice(self.index, self.index + 1))]


@dataclass(frozen=True)
class StepsAsBands(View):
    """All bands of the first step, then all of the next. The time axis stays with length one."""

    source: Opener
    ndim: int
    time: int
    band: int

    def read(self, picks: tuple[slice, ...]) -> Any:
        whole = slice(None)
        values = self.source()[with_pick(with_pick(picks, self.time, whole), self.band, whole)]
        values = np.moveaxis(values, (self.time, self.band), (0, 1))
        values = values.reshape(1, values.shape[0] * values.shape[1], *values.shape[2:])
        return np.moveaxis(values[:, picks[self.band]], (0, 1), (self.time, self.band))


@dataclass(frozen=True)
class Interleaved(View):
    """Arrays joined along an axis, from which `order` then picks."""

    sources: tuple[Opener, ...]
    ndim: int
    axis: int
    order: tuple[int, ...]

    def read(self, picks: tuple[slice, ...]) -> Any:
        whole = with_pick(picks, self.axis, slice(None))
        joined = np.concatenate([source()[whole] for source in self.sources], self.axis)
        return joined.take(self.order[picks[self.axis]], self.axis)
