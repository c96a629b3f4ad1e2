"""Stored values that can be read by window, and lazy views of the arrays behind them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from dlss_dask.tiling import Window

Opener = Callable[[], Any]


class Raster(Protocol):
    """A source of stored values that is read by window. It holds addresses, not open files."""

    def read(self, window: Window) -> np.ndarray:
        """The values as (y, x, band), possibly as a masked array."""


@dataclass(frozen=True)
class ArrayRaster:
    """An indexable array with its axes in any order."""

    open: Opener = field(repr=False)
    axes: tuple[str, ...]
    """Each "y", "x", "band", or "" for an axis of length one."""

    def window_of(self, window: Window) -> Any:
        """The window as (y, x, band), still lazy if the array is a Dask array."""
        rows, cols = window.slices
        picks = {"y": rows, "x": cols, "band": slice(None), "": 0}
        part = self.open()[tuple(picks[axis] for axis in self.axes)]
        kept = [axis for axis in self.axes if axis]
        part = part.transpose([kept.index(axis) for axis in ("y", "x", "band") if axis in kept])
        return part if "band" in kept else part[..., None]

    def read(self, window: Window) -> np.ndarray:
        part = self.window_of(window)
        return part.compute() if hasattr(part, "compute") else part


class HeldArray:
    """An array that this process holds, in memory or as a Dask graph."""

    def __init__(self, array: Any) -> None:
        self._array = array

    def __call__(self) -> Any:
        return self._array


class LoadedArray(HeldArray):
    """An array from a format that has no windows, loaded whole when first needed."""

    def __init__(self, load: Callable[[], np.ndarray]) -> None:
        super().__init__(None)
        self._load = load

    def __call__(self) -> Any:
        if self._array is None:
            self._array = self._load()
        return self._array


class View:
    """A lazy array, indexed with a slice or an integer per axis. A subclass serves only slices."""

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
        return (
            HeldArray(self.read((slice(None),) * self.ndim))
            if isinstance(source, HeldArray)
            else self
        )


def replace_at(items: tuple[Any, ...], axis: int, item: Any) -> tuple[Any, ...]:
    return (*items[:axis], item, *items[axis + 1 :])


@dataclass(frozen=True)
class Cast(View):
    """A view of an array in another type."""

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
        return self.source()[replace_at(picks, self.axis, slice(self.index, self.index + 1))]


@dataclass(frozen=True)
class StepsAsBands(View):
    """All bands of the first step, then all of the next. The time axis stays with length one."""

    source: Opener
    ndim: int
    time: int
    band: int

    def read(self, picks: tuple[slice, ...]) -> Any:
        whole = slice(None)
        values = self.source()[replace_at(replace_at(picks, self.time, whole), self.band, whole)]
        values = np.moveaxis(values, (self.time, self.band), (0, 1))
        values = values.reshape(1, values.shape[0] * values.shape[1], *values.shape[2:])
        return np.moveaxis(values[:, picks[self.band]], (0, 1), (self.time, self.band))


@dataclass(frozen=True)
class Concatenated(View):
    """Arrays joined along an axis, from which `order` then picks."""

    sources: tuple[Opener, ...]
    ndim: int
    axis: int
    order: tuple[int, ...]

    def read(self, picks: tuple[slice, ...]) -> Any:
        whole = replace_at(picks, self.axis, slice(None))
        joined = np.concatenate([source()[whole] for source in self.sources], self.axis)
        return joined.take(self.order[picks[self.axis]], self.axis)
