"""Stored values that can be read by window."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from dlss_dask.tiling import Window


class Raster(Protocol):
    """Stored values that can be read by window. It holds addresses, not open files."""

    def read(self, window: Window) -> np.ndarray:
        """The values as (y, x, band), possibly as a masked array."""


@dataclass(frozen=True)
class ArrayRaster:
    """An indexable array with its axes in any order."""

    open: Callable[[], Any] = field(repr=False)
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


class Held:
    """An array that this process holds, in memory or as a Dask graph."""

    def __init__(self, array: Any) -> None:
        self._array = array

    def __call__(self) -> Any:
        return self._array


class Loaded(Held):
    """An array from a format that has no windows, loaded whole when first needed."""

    def __init__(self, load: Callable[[], np.ndarray]) -> None:
        super().__init__(None)
        self._load = load

    def __call__(self) -> Any:
        if self._array is None:
            self._array = self._load()
        return self._array
