"""From a cube to the table of usable, scaled spectra."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dlss_dask.compiled import kernel, sum_kernel
from dlss_dask.errors import InputError


def as_numbers(data: Any) -> np.ndarray:
    """`data` as a C-ordered float32 or float64 array, with NaN where it is masked."""
    if sparse.issparse(data):
        raise InputError("Sparse input is not supported; pass a dense array (X.toarray()).")
    array = data if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
    if array.dtype.kind not in "biufO":
        kind = "Complex data not supported: " if array.dtype.kind == "c" else ""
        raise InputError(f"{kind}spectra must be real numbers; got dtype {array.dtype}.")
    narrow = array.dtype.itemsize <= (4 if array.dtype.kind == "f" else 2)
    array = array.astype(np.float32 if narrow else np.float64, order="C", copy=False)
    return np.require(np.ma.filled(array, np.nan), requirements=["C", "W", "A"])


def checked_input(data: Any, *, tables: bool) -> np.ndarray:
    """An estimator's input as numbers: an image or, if `tables`, also a table."""
    if "band" in getattr(data, "dims", ()):
        data = data.transpose(..., "band")
    array = as_numbers(data)
    if array.ndim != 3 and not (tables and array.ndim == 2):
        wanted = "an image (y, x, band)" + (" or a table (n, features)" if tables else "")
        raise InputError(f"X must be {wanted}; got shape {array.shape}. Reshape your data.")
    if not array.size:
        lacking = "sample(s)" if array.shape[-1] else "feature(s)"
        raise InputError(
            f"X has 0 {lacking} (shape={array.shape}) while a minimum of 1 is required."
        )
    return array


@kernel
def band_ranges(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each band's smallest and largest finite value; (inf, -inf) where it has none."""
    low = np.full(pixels.shape[1], np.inf, pixels.dtype)
    high = -low
    for pixel in pixels:
        for band in range(pixel.size):
            value = pixel[band]
            finite = np.isfinite(value)
            low[band] = value if finite & (value < low[band]) else low[band]
            high[band] = value if finite & (value > high[band]) else high[band]
    return low, high


def live_bands(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Which bands to use: those that vary, or, in a constant scene, those that have a value."""
    varying = high > low
    return varying if varying.any() else high == low


@kernel
def complete_pixels(pixels: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Which pixels are finite in every band that the boolean `bands` selects."""
    complete = np.zeros(len(pixels), np.bool_)
    if bands.any():
        for row in range(len(pixels)):
            missing = 0
            for band in range(bands.size):
                missing += bands[band] & ~np.isfinite(pixels[row, band])
            complete[row] = missing == 0
    return complete


def usable(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop dead bands, then incomplete pixels. Returns the table and which pixels it holds."""
    bands = live_bands(*band_ranges(pixels))
    valid = complete_pixels(pixels, bands)
    table = pixels if valid.all() else pixels[valid]
    return (table if bands.all() else table.compress(bands, axis=1)), valid


@kernel
def band_norms(table: np.ndarray) -> np.ndarray:
    """Each band's L2 norm, free of overflow; 1 for a band of zeros."""
    low, high = band_ranges(table)
    peak = np.maximum(np.abs(low), np.abs(high)).astype(np.float64)
    peak[peak == 0] = 1
    inverse = 1 / peak
    total = np.zeros(table.shape[1])
    for pixel in table:
        for band in range(pixel.size):
            total[band] += (pixel[band] * inverse[band]) ** 2
    return peak * np.sqrt(np.maximum(total, 1.0))


@kernel
def centred(table: np.ndarray, divisor: np.ndarray) -> np.ndarray:
    """`(table - mean) / divisor` as float32. Centring keeps float32 distances accurate."""
    inverse = 1 / divisor
    mean = np.zeros(table.shape[1])
    for pixel in table:
        for band in range(pixel.size):
            mean[band] += pixel[band] * inverse[band]
    mean /= len(table)
    out = np.empty(table.shape, np.float32)
    for row in range(len(table)):
        for band in range(mean.size):
            out[row, band] = table[row, band] * inverse[band] - mean[band]
    return out


@sum_kernel
def squared_distance(points: np.ndarray, first: int, second: int) -> float:
    """The squared Euclidean distance between two rows."""
    total = points.dtype.type(0)
    for axis in range(points.shape[1]):
        step = points[first, axis] - points[second, axis]
        total += step * step
    return total


@kernel
def first_twins(points: np.ndarray) -> np.ndarray:
    """For each float32 row, the index of the first row equal to it."""
    words = points.view(np.uint32)
    mixers = (np.arange(1, points.shape[1] + 1) ** 3 * 2654435761 | 1).astype(np.uint32)
    slots = np.full(2 * len(points) + 1, -1)
    twins = np.arange(len(points))
    for row in range(len(points)):
        code = np.uint64(0)
        for axis in range(mixers.size):
            code += np.uint64(words[row, axis]) * np.uint64(mixers[axis])
        slot = np.int64(code % np.uint64(slots.size))
        while slots[slot] >= 0 and squared_distance(points, row, slots[slot]) > 0:
            slot = (slot + 1) % slots.size
        if slots[slot] < 0:
            slots[slot] = row
        twins[row] = slots[slot]
    return twins


@dataclass(frozen=True)
class Spectra:
    """The valid pixels of an image or table, ready for a neighbour search."""

    points: np.ndarray
    """(valid pixel, band) float32, centred."""
    valid: np.ndarray
    """Which pixels of the input, in its own shape, have a row in `points`."""

    @classmethod
    def of(cls, data: np.ndarray, *, scale_bands: bool = True) -> "Spectra":
        """Prepare `data` (..., band); `scale_bands` divides each band by its L2 norm."""
        table, valid = usable(as_numbers(data).reshape(-1, data.shape[-1]))
        divisor = band_norms(table) if scale_bands else np.ones(table.shape[1])
        return cls(centred(table, divisor), valid.reshape(data.shape[:-1]))

    def spread(self, values: np.ndarray, fill: float) -> np.ndarray:
        """Put one value (or row) per valid pixel back in the input's shape."""
        out = np.full(self.valid.shape + values.shape[1:], fill, values.dtype)
        out[self.valid] = values
        return out
