"""From a cube to the table of usable, scaled spectra."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dlss_dask.compiled import inner_sum_kernel, kernel
from dlss_dask.errors import InputError

_STRIP_VALUES = 2**15  # worked on at a time, so that temporary arrays stay in the cache
_FOLDED = 16  # NumPy reduces this many pixels side by side much sooner than one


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


def _strips(table: np.ndarray) -> list[slice]:
    rows = max(1, _STRIP_VALUES // max(table.shape[1], 1))
    return [slice(start, start + rows) for start in range(0, len(table), rows)]


def band_ranges(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each band's smallest and largest finite value; (inf, -inf) where it has none."""
    bands, whole = pixels.shape[1], len(pixels) // _FOLDED * _FOLDED
    folded = pixels[:whole].reshape(whole // _FOLDED, _FOLDED * bands)

    def extreme(pick: np.ufunc, initial: float) -> np.ndarray:
        most = pick.reduce(folded, axis=0, initial=initial).reshape(_FOLDED, bands)
        return np.asarray(pick.reduce(np.concatenate([most, pixels[whole:]]), axis=0))

    low, high = extreme(np.fmin, np.inf), extreme(np.fmax, -np.inf)
    for band in np.flatnonzero((low == -np.inf) | (high == np.inf)):
        finite = pixels[np.isfinite(pixels[:, band]), band]
        low[band], high[band] = finite.min(initial=np.inf), finite.max(initial=-np.inf)
    return low, high


def live_bands(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Which bands to use: those that vary, or, in a constant scene, those that have a value."""
    varying = high > low
    return varying if varying.any() else high == low


def complete_pixels(pixels: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Which pixels are finite in every band that the boolean `bands` selects."""
    complete = np.full(len(pixels), bands.any())
    for strip in _strips(pixels):
        finite = np.isfinite(pixels[strip])
        if not finite.all():
            complete[strip] &= (finite | ~bands).all(axis=1)
    return complete


def valid_table(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop dead bands, then incomplete pixels. Returns the table and which pixels it holds."""
    bands = live_bands(*band_ranges(pixels))
    valid = complete_pixels(pixels, bands)
    table = pixels if valid.all() else pixels[valid]
    return (table if bands.all() else table.compress(bands, axis=1)), valid


def band_norms(table: np.ndarray) -> np.ndarray:
    """Each band's L2 norm, free of overflow; 1 for a band of zeros."""
    unit, total = np.ones(table.shape[1]), np.zeros(table.shape[1])
    wide = table.dtype != np.float32  # a float32's square fits in a float64
    if wide:  # powers of two change no rounding, so both widths give the same norms
        unit = np.ldexp(0.5, np.frexp(np.abs(band_ranges(table)).max(axis=0))[1])
    for strip in _strips(table):
        part = table[strip] / unit if wide else table[strip].astype(np.float64)
        total += np.einsum("ij,ij->j", part, part)
    return np.where(total > 0, unit * np.sqrt(total), 1)


def centred(table: np.ndarray, divisor: np.ndarray) -> np.ndarray:
    """`(table - mean) / divisor` as float32. Centring keeps float32 distances accurate."""
    inverse, mean = 1 / divisor, np.zeros(table.shape[1])
    for strip in _strips(table):
        part = table[strip].astype(np.float64)
        mean += np.full(len(part), 1 / len(table)) @ part
    mean *= inverse
    out = np.empty(table.shape, np.float32)
    with np.errstate(over="ignore"):
        for strip in _strips(table):
            part = table[strip].astype(np.float64)
            part *= inverse
            part -= mean
            out[strip] = part
    return out


@inner_sum_kernel
def squared_distance(points: np.ndarray, first: int, second: int | np.int64) -> float:
    """The squared Euclidean distance between two rows."""
    total = points.dtype.type(0)
    for axis in range(points.shape[1]):
        step = points[first, axis] - points[second, axis]
        total += step * step
    return total


@kernel
def _fill_distances(points: np.ndarray, others: np.ndarray, out: np.ndarray) -> None:
    for row in range(others.shape[0]):
        for place in range(others.shape[1]):
            out[row, place] = squared_distance(points, row, np.int64(others[row, place]))


def squared_distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """From each of the float32 `points` to those that its row of `others` names."""
    out = np.empty(others.shape, np.float32)
    _fill_distances(points, np.ascontiguousarray(others, np.int32), out)
    return out


def first_duplicates(points: np.ndarray) -> np.ndarray:
    """For each float32 row, the index of the first row equal to it."""
    twins = np.arange(len(points))
    mixers = (np.arange(1, points.shape[1] + 1) ** 3 * 2654435761 | 1).astype(np.uint32)
    codes = np.einsum("ij,j->i", points.view(np.uint32), mixers)
    _, group, sizes = np.unique(codes, return_inverse=True, return_counts=True)
    if (alike := np.flatnonzero(sizes[group] > 1)).size and points.size:
        rows = points[alike].view(f"V{points[0].nbytes}").ravel()
        _, first, group = np.unique(rows, return_index=True, return_inverse=True)
        twins[alike] = alike[first[group]]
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
        table, valid = valid_table(as_numbers(data).reshape(-1, data.shape[-1]))
        divisor = band_norms(table) if scale_bands else np.ones(table.shape[1])
        return cls(centred(table, divisor), valid.reshape(data.shape[:-1]))

    def spread(self, values: np.ndarray, fill: float) -> np.ndarray:
        """Put one value (or row) per valid pixel back in the input's shape."""
        out = np.full(self.valid.shape + values.shape[1:], fill, values.dtype)
        out[self.valid] = values
        return out
