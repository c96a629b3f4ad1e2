"""The lazy cube that every reader returns, and the rules that mark its nodata."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dlss_dask.georeference import Georeference
from dlss_dask.readers.geolocation import Geolocation
from dlss_dask.readers.rasters import ArrayRaster, HeldArray, Raster
from dlss_dask.storage.location import Location
from dlss_dask.tiling import Shape, Window

_STRIP_VALUES = 2**18  # they stay in the processor's cache
LEAST_IMAGE_BANDS = 3  # dark water may be 0 in both bands of a short-wave infrared file


@dataclass(frozen=True)
class Missing:
    """The rules that mark nodata besides a cube's plain nodata values, each by stored band.

    Stores keep a digest of its repr, so the class and its fields must keep their names.
    """

    by_band: Sequence[float] | None = None
    """Each band's own nodata value, or NaN. Where it is given, it stands for the plain ones."""
    least: Sequence[float] | None = None
    most: Sequence[float] | None = None
    """The valid range, in stored units."""
    fills: tuple[tuple[float, ...], ...] = ()
    """Whole spectra that stand for nodata, though the file does not say so."""
    further: tuple["Missing", ...] = field(default=(), compare=False, repr=False)
    """Rules that apply as well, but stay out of `reading_settings`: most files never meet them."""
    zero_gaps: bool = field(default=False, compare=False, repr=False)
    """Whether a nodata value of 0 counts in each band by itself, as any other does."""
    images: tuple[range, ...] = field(default=(), compare=False, repr=False)
    """The bands of each date or file in a stack, which has a footprint of its own."""
    image_fills: tuple[tuple[range, tuple[float, ...]], ...] = field(
        default=(), compare=False, repr=False
    )
    """As `fills`, but each counts in the bands of one of the `images`."""

    def image_slices(self, bands: np.ndarray) -> dict[range, slice]:
        """Where the `images` lie among these bands, if they have enough to be judged alone."""
        ends = {own: np.searchsorted(bands, [own.start, own.stop]) for own in self.images}
        return {
            own: slice(start, stop)
            for own, (start, stop) in ends.items()
            if LEAST_IMAGE_BANDS <= stop - start < bands.size
        }

    def mask_values(
        self, values: np.ndarray, bands: np.ndarray, nodata: Sequence[float], dtype: np.dtype
    ) -> None:
        """Set NaN in `values` (y, x, band), the floats of these `bands` as stored in `dtype`.

        Dark water is 0 in some bands, so a nodata value of 0 counts only where no band has more,
        of all or of one of the `images`.
        """

        def as_stored(numbers: Sequence[float] | float) -> np.ndarray:
            own = np.asarray(numbers, float)[bands] if np.ndim(numbers) else np.asarray(numbers)
            with np.errstate(over="ignore"):  # a header's -3.4e38 means the nearest float32
                return own.astype(dtype) if dtype.kind == "f" else own

        images = self.image_slices(bands)
        fills = [(slice(None), fill) for fill in self.fills]
        fills += [(images[own], fill) for own, fill in self.image_fills if own in images]
        for at, spectrum in fills:
            part, fill = values[..., at], as_stored(spectrum)[at]
            part[((part == fill) | (np.isnan(part) & np.isnan(fill))).all(axis=2)] = np.nan
        for rule in self.further:
            rule.mask_values(values, bands, (), dtype)
        for limit, beyond in ((self.least, np.less), (self.most, np.greater)):
            if limit is not None:
                np.copyto(values, np.nan, where=beyond(values, as_stored(limit)))
        markers = [as_stored(own) for own in (nodata if self.by_band is None else [self.by_band])]
        for marker in markers:
            if self.zero_gaps:
                np.copyto(values, np.nan, where=values == marker)
            elif marker.any():
                np.copyto(values, np.nan, where=values == np.where(marker == 0, np.nan, marker))
        spans = (*images.values(), slice(None))
        for zero in (np.broadcast_to(marker == 0, bands.size) for marker in markers):
            for part in (values[..., at] for at in spans if zero[at].any()):
                part[~((part > 0) | (part < 0)).any(axis=2)] = np.nan


def _in_c_order(stored: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A copy as `dtype`. NumPy is twice as quick if it first converts, and then reorders."""
    values = np.empty(stored.shape, dtype)
    rows = max(1, _STRIP_VALUES // max(math.prod(stored.shape[1:]), 1))
    for at in range(0, len(stored), rows):
        strip = stored[at : at + rows]
        values[at : at + rows] = (
            strip if strip.flags.c_contiguous else strip.astype(dtype, copy=False)
        )
    return values


@dataclass(frozen=True)
class Origin:
    """The record of how a cube's files bear on its fingerprint. By default their content does."""

    found: tuple[Location, ...] = ()
    """The files that the input led to. Version 0.1's digest leaves them out."""
    incidental: tuple[Location, ...] = ()
    """Those of them that count in another way: by `facts`, or by a fingerprint of their own."""
    facts: tuple[str, ...] = ()
    """What sidecars say that changes the cube."""
    opaque: bool = False
    """Whether values may come from something that `files` lacks, so that they must be sampled."""
    supplied: bool = False
    """Whether the caller gave an array, which may differ from any file behind it."""


class Flag(NamedTuple):
    """A condition that a quality layer records: its value, under a bit mask, lies in a range."""

    meaning: str
    least: float
    most: float
    mask: int | None = None
    band: int | None = None
    """None stands for any."""

    def is_set(self, values: np.ndarray) -> np.ndarray:
        """For `values` (y, x, band). Nothing is set where they are NaN."""
        own = values if self.band is None else values[..., self.band : self.band + 1]
        known = np.isfinite(own)
        if self.mask is not None:
            own = np.where(known, own, 0).astype(np.int64) & np.uint64(self.mask % 2**64).view("i8")
        return np.asarray(
            (known & (own >= np.float64(self.least)) & (own <= np.float64(self.most))).any(axis=2)
        )


@dataclass(frozen=True)
class QualityLayer:
    """Where a product keeps a layer of cloud flags. It is opened only for `exclude_clouds`."""

    name: str
    """The provider's name for it, such as "SCL" or "qa_pixel", which says what its values mean."""
    source: "Location | Cube"
    variable: str | None = None
    """The array, if `source` is a file that holds several."""
    flags: tuple[Flag, ...] = ()
    """Those that the array states."""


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
    missing: Missing = field(default_factory=Missing)
    scale: Sequence[float] = (1.0,)
    offset: Sequence[float] = (0.0,)
    """Scale and offset hold one value for all bands, or one per stored band."""
    stored_wavelengths: Sequence[float] | None = None
    """In nanometres."""
    band_widths: tuple[tuple[float, float], ...] = field(default=(), compare=False, repr=False)
    """Pairs of a wavelength and its band's full width at half maximum, where the file says."""
    stored_band_names: tuple[str, ...] | None = None
    """As the file states them. They are no part of a fingerprint."""
    steps: int = field(default=1, compare=False, repr=False)
    """How many steps of a time axis the stored bands hold, one after another."""
    step_band_names: tuple[str, ...] | None = field(default=None, compare=False, repr=False)
    """Those of each step. They repeat, so a cube of several has no `stored_band_names`."""
    bad_bands: tuple[int, ...] = ()
    """Those that the file marks as bad."""
    stored_georeference: Georeference | None = None
    geolocation: Geolocation | None = field(default=None, repr=False)
    """Where the stored pixels of a swath lie, if it has no grid."""
    selected_bands: tuple[int, ...] | None = None
    selected_window: Window | None = None
    mask: "Cube | None" = None
    exclude: "Cube | None" = None
    """Pixels are nodata where `mask` is 0, and where any band of `exclude` is more or less."""
    quality_layers: tuple[QualityLayer, ...] = field(default=(), compare=False, repr=False)
    """The product's own. A reader may list any: those that flag no clouds are passed over."""
    flags: tuple[Flag, ...] = field(default=(), compare=False, repr=False)
    """What its values mean, if it is a quality layer that says so."""
    calibration: Callable[[np.ndarray, Window], None] | None = field(default=None, repr=False)
    """Corrects the scaled values of a window in place."""
    product: str | None = None
    """The provider's product that was recognised."""
    notes: tuple[str, ...] = ()
    """What was masked, dropped or assumed, as sentences for the user."""
    revised: tuple[str, ...] = ()
    """A word for each way in which it is read otherwise than version 0.1 did, if nothing else in
    `reading_settings` shows that. A store made without it is made again."""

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
    def array(self) -> Any:
        """The NumPy or Dask array behind the cube, or None if it reads from an address."""
        source = getattr(self.raster, "open", None)
        return source() if isinstance(source, HeldArray) else None

    @property
    def is_dask(self) -> bool:
        return hasattr(self.array, "dask")

    @property
    def remote(self) -> bool:
        """Whether reading it twice means fetching or inflating it twice."""
        return self.array is None and not all(file.local for file in self.files)

    @property
    def float_type(self) -> np.dtype:
        """float32 where that holds every stored value exactly."""
        narrow = self.dtype.itemsize <= (4 if self.dtype.kind == "f" else 2)
        return np.dtype(np.float32 if narrow else np.float64)

    @property
    def pixel_bytes(self) -> int:
        """The size of a pixel as it is stored."""
        return self.stored_shape[2] * self.dtype.itemsize

    def stored_window(self, window: Window) -> Window:
        return window.shifted(self.window.row, self.window.col)

    def lazy_window(self, window: Window) -> Any:
        """For a cube backed by Dask, the lazy stored values that `read` takes; else None."""
        if isinstance(self.raster, ArrayRaster) and self.is_dask:
            return self.raster.window_of(self.stored_window(window))
        return None

    def without_graph(self) -> "Cube":
        """The cube to send with a task that gets its values from `lazy_window`."""
        raster = ArrayRaster(HeldArray(None), ()) if self.is_dask else self.raster
        return replace(self, raster=raster, geolocation=None)

    def read(self, window: Window, stored: np.ndarray | None = None) -> np.ndarray:
        """A window as C-ordered floats (y, x, band). Nodata is found before scaling."""
        if stored is None:
            stored = self.raster.read(self.stored_window(window))
        bands = self.bands
        # These are judged on all good bands.
        whole_spectra = self.missing.fills or self.missing.image_fills or 0 in self.nodata
        judged = (
            np.setdiff1d(range(self.stored_shape[2]), self.bad_bands) if whole_spectra else bands
        )
        if judged.size < self.stored_shape[2]:
            stored = stored.take(judged, axis=2)
        values = _in_c_order(np.ma.getdata(stored, subok=False), self.float_type)
        if np.ma.is_masked(stored):
            values[np.ma.getmaskarray(stored)] = np.nan
        self.missing.mask_values(values, judged, self.nodata, self.dtype)
        if bands.size < judged.size:
            values = values.take(np.searchsorted(judged, bands), axis=2)
        for numbers, apply in ((self.scale, np.multiply), (self.offset, np.add)):
            if any(number != apply.identity for number in numbers):
                per_band = np.broadcast_to(numbers, self.stored_shape[2])[bands]
                apply(values, per_band.astype(values.dtype), out=values)
        if self.calibration is not None:
            self.calibration(values, window)
        if self.mask is not None:
            values[np.nan_to_num(self.mask.read(window)[..., 0]) == 0] = np.nan
        if self.exclude is not None:
            flagged = np.nan_to_num(self.exclude.read(window)) != 0
            by_date = getattr(self.exclude.raster, "dates", ())
            values[flagged[..., list(by_date)] if by_date else flagged.any(axis=2)] = np.nan
        return values

    def with_notes(self, *notes: str, revised: str | None = None) -> "Cube":
        """The cube with further notes, and perhaps a word in `revised`."""
        words = self.revised + ((revised,) if revised else ())
        return replace(self, notes=self.notes + notes, revised=words)

    def with_zero_gaps(self) -> "Cube":
        """The cube for a run that fills gaps, in which dark water loses no pixel to its zeros."""
        raster: Any = self.raster
        if self.parts:
            raster = raster.with_parts([part.with_zero_gaps() for part in self.parts])
        return replace(self, raster=raster, missing=replace(self.missing, zero_gaps=True))

    def with_files(self, files: Iterable[Location], *, incidental: bool = False) -> "Cube":
        """The cube with further files. `Origin` says which are incidental."""
        known = {file.url for file in self.files}
        new = tuple({file.url: file for file in files if file.url not in known}.values())
        origin = replace(self.origin, found=self.origin.found + new)
        if incidental:
            origin = replace(origin, incidental=origin.incidental + new)
        return replace(self, files=self.files + new, origin=origin)

    @property
    def parts(self) -> tuple["Cube", ...]:
        """The cubes that a stack or mosaic is made of."""
        return tuple(piece.cube for piece in getattr(self.raster, "pieces", ()))

    @property
    def worker_files(self) -> tuple[Location, ...]:
        """The files that workers open. What this process holds is sent to them instead."""
        own = (file for file in self.files if file not in self.origin.incidental)
        layers = (layer.worker_files for layer in (self.mask, self.exclude, *self.parts) if layer)
        return sum(layers, tuple(own if self.array is None else ()))
