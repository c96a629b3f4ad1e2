"""The lazy cube that every reader returns."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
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
class Origin:
    """How a cube's files bear on its fingerprint. By default their content decides it."""

    found: tuple[Location, ...] = ()
    """The files that the input led to. Release 1's digest leaves them out."""
    incidental: tuple[Location, ...] = ()
    """Those of them that count in another way: by `facts`, or by a fingerprint of their own."""
    facts: tuple[str, ...] = ()
    """What sidecars say that changes the cube."""
    opaque: bool = False
    """Whether values may come from something that `files` lacks, so that they must be sampled."""
    supplied: bool = False
    """Whether the caller gave an array, which may differ from any file behind it."""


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
    """Every file or folder that is read, the mask's too."""
    origin: Origin = Origin()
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

    def also_reading(self, files: Iterable[Location], *, incidental: bool = False) -> "Cube":
        """The cube with further files. `Origin` says which are incidental."""
        known = {file.url for file in self.files}
        new = tuple({file.url: file for file in files if file.url not in known}.values())
        origin = replace(self.origin, found=self.origin.found + new)
        if incidental:
            origin = replace(origin, incidental=origin.incidental + new)
        return replace(self, files=self.files + new, origin=origin)

    @property
    def worker_files(self) -> tuple[Location, ...]:
        """The files that workers open. What this process holds is sent to them instead."""
        own = (file for file in self.files if file not in self.origin.incidental)
        return (*(own if self.held is None else ()), *(self.mask.worker_files if self.mask else ()))

    def fingerprint(self) -> str:
        """A digest of the input, which changes when it does. A mask has its own."""
        from dlss_dask.readers.identity import fingerprint

        return fingerprint(self)

    def released_fingerprint(self) -> str:
        """The digest that release 1 wrote into its stores."""
        from dlss_dask.readers.identity import released_fingerprint

        return released_fingerprint(self)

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
