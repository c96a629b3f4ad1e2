"""The lazy cube that every reader returns."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from dlss_dask.store.georeference import Georeference
from dlss_dask.store.location import Location
from dlss_dask.tiling import Shape, Window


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


@dataclass(frozen=True)
class Cube:
    """A raster and what its values mean. `read` gives physical values, with NaN for nodata."""

    raster: Raster
    name: str
    stored_shape: tuple[int, int, int]
    dtype: np.dtype
    chunks: Shape = (1, 1)
    """The smallest window that can be read without reading more."""
    chunk_bands: int = 1
    files: tuple[Location, ...] = ()
    variable: str | None = None
    nodata: tuple[float, ...] = ()
    scale: Sequence[float] = (1.0,)
    offset: Sequence[float] = (0.0,)
    """Scale and offset hold one value for all bands, or one per stored band."""
    stored_wavelengths: Sequence[float] | None = None
    """In nanometres."""
    bad_bands: tuple[int, ...] = ()
    """Those that the file marks as bad."""
    stored_georeference: Georeference | None = None
    selected_bands: tuple[int, ...] | None = None
    selected_window: Window | None = None
    mask: "Cube | None" = None
    notes: tuple[str, ...] = ()
    """What had to be assumed."""

    @property
    def bands(self) -> np.ndarray:
        """The stored bands that are read."""
        chosen = self.selected_bands or range(self.stored_shape[2])
        return np.setdiff1d(np.array(chosen, int), self.bad_bands)

    @property
    def window(self) -> Window:
        """The stored pixels that are read."""
        return self.selected_window or Window(0, 0, *self.stored_shape[:2])

    @property
    def shape(self) -> Shape:
        return self.window.shape

    @property
    def whole(self) -> Window:
        return Window(0, 0, *self.shape)

    @property
    def wavelengths(self) -> np.ndarray | None:
        known = self.stored_wavelengths
        return None if known is None else np.asarray(known, float)[self.bands]

    @property
    def georeference(self) -> Georeference | None:
        known = self.stored_georeference
        return known and known.shifted(self.window.row, self.window.col)

    @property
    def held(self) -> Any:
        """The NumPy or Dask array behind the cube, or None if it reads from an address."""
        source = getattr(self.raster, "open", None)
        return source() if isinstance(source, Held) else None

    @property
    def float_type(self) -> np.dtype:
        """float32 where that holds every stored value exactly."""
        narrow = self.dtype.itemsize <= (4 if self.dtype.kind == "f" else 2)
        return np.dtype(np.float32 if narrow else np.float64)

    def stored_window(self, window: Window) -> Window:
        return window.shifted(self.window.row, self.window.col)

    def deferred(self, window: Window) -> Any:
        """For a cube backed by Dask, the lazy stored values that `read` takes; else None."""
        if isinstance(self.raster, ArrayRaster) and hasattr(self.held, "dask"):
            return self.raster.window_of(self.stored_window(window))
        return None

    def without_graph(self) -> "Cube":
        """The cube to send with a task that gets its values from `deferred`."""
        backed = hasattr(self.held, "dask")
        return replace(self, raster=ArrayRaster(Held(None), ())) if backed else self

    def read(self, window: Window, stored: np.ndarray | None = None) -> np.ndarray:
        """A window as C-ordered floats (y, x, band). Nodata is found before scaling."""
        if stored is None:
            stored = self.raster.read(self.stored_window(window))
        bands = self.bands
        if bands.size < self.stored_shape[2]:
            stored = stored.take(bands, axis=2)
        plain = np.ma.getdata(stored, subok=False)
        values = plain.astype(self.float_type, order="C")
        if np.ma.is_masked(stored):
            values[np.ma.getmaskarray(stored)] = np.nan
        for nodata in self.nodata:
            with np.errstate(over="ignore"):  # a header's -3.4e38 means the nearest float32
                marker = self.dtype.type(nodata) if self.dtype.kind == "f" else nodata
            np.copyto(values, np.nan, where=values == marker)
        for numbers, apply in ((self.scale, np.multiply), (self.offset, np.add)):
            if any(number != apply.identity for number in numbers):
                per_band = np.broadcast_to(numbers, self.stored_shape[2])[bands]
                apply(values, per_band.astype(values.dtype), out=values)
        if self.mask is not None:
            values[np.nan_to_num(self.mask.read(window)[..., 0]) == 0] = np.nan
        return values

    def fingerprint(self) -> str:
        """A digest of the stored values, which changes when they do."""
        digest = hashlib.sha256(f"{self.stored_shape} {self.dtype.name}".encode())
        for file in self.files:
            digest.update(file.fingerprint().encode())
        if hasattr(self.held, "dask"):
            digest.update(self.held.name.encode())
        elif self.held is not None and not self.files:
            for row in range(self.stored_shape[0]):
                line = self.raster.read(Window(row, 0, 1, self.stored_shape[1]))
                digest.update(np.ascontiguousarray(np.ma.filled(line, 0)).data)
        return digest.hexdigest()[:32]

    def reading(self) -> dict[str, Any]:
        """The choices that decide which values `read` gives, as JSON values."""
        assumed = getattr(self.raster, "axes", None)
        meaning = repr((self.bands.tolist(), list(self.scale), list(self.offset)))
        return {
            "variable": self.variable,
            "axes": assumed and ",".join(axis for axis in assumed if axis),
            "bands": f"{self.bands.size} ({hashlib.sha256(meaning.encode()).hexdigest()[:8]})",
            "window": list(self.window),
            "nodata": list(self.nodata),
            "mask": self.mask and self.mask.fingerprint(),
        }
