"""How the brightness of two parts of a mosaic differs, from a sample of their overlap."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dlss_dask.readers.cube import Cube
from dlss_dask.readers.stacks_and_mosaics import Piece, pixel_bounds, pixel_size
from dlss_dask.storage.failures import is_outage
from dlss_dask.tiling import Window

TOLERANCE = 0.005
"""Parts that differ by less than this share of a band's level agree."""

_CELL = 3
"""Means of squares of this side are compared, since resampling and blur change single pixels."""
_SHIFTS = sorted(itertools.product(range(-2, 3), repeat=2), key=lambda at: math.hypot(*at))
"""The misregistrations that are tried, in pixels."""
_THICKNESS = 12
_TRANSECT_VALUES = 2**22
_PLACES = (0.5, 0.125, 0.875, 0.25, 0.75, 0, 1, 0.375, 0.625)
"""Where transects cross an overlap. However few are read, they are spread out."""
_FEWEST_TRANSECTS = 3
_SHARE, _FEW_BYTES, _MANY_BYTES = 1 / 32, 2**22, 2**26
"""Further transects are read while they decode this share of both parts, within these limits."""
_FEWEST_CELLS, _MOST_CELLS = 12, 1024
_CORE = 0.3
"""The share of the cells from which the search for unchanged ground starts."""
_OUTLIER, _ROUNDS = 3.0, 8
_SIGNIFICANT = 4.0
"""In standard errors. Hundreds of bands are tested, and neighbouring cells are not independent."""
_RELATED, _CERTAIN = 0.6, 0.9
"""The correlation of two views of the same ground is higher, unless that is featureless."""
_FEATURELESS, _PLAUSIBLE = 0.05, 1.5
"""Where values vary by less than that share, only a gain below this tells ground from cloud."""


@dataclass(frozen=True)
class Difference:
    """By band, the first part's values are ``gain * second + offset``."""

    gain: np.ndarray
    offset: np.ndarray
    mean: np.ndarray
    """Of the second part."""
    level: np.ndarray
    """Its root mean square."""
    error: float
    """The typical standard error, as a share of the level."""
    agree: bool = False


@dataclass(frozen=True)
class _Cells:
    """Small squares of an overlap, as both parts show them."""

    spectra: np.ndarray
    """The means (part, cell, band). A band that has no values is NaN."""
    moments: np.ndarray
    """Of the sum of the bands in each cell: both means, both variances, and the covariance."""

    def __len__(self) -> int:
        return self.spectra.shape[1]

    def __getitem__(self, chosen: np.ndarray | slice) -> "_Cells":
        return _Cells(self.spectra[:, chosen], self.moments[:, chosen])

    @property
    def likeness(self) -> np.ndarray:
        """The correlation of the two textures in each cell. A cloud's is not the ground's."""
        product = self.moments[2:4].clip(0).prod(axis=0)
        return np.asarray(self.moments[4] / np.sqrt(np.where(product > 0, product, np.inf)))

    @property
    def blur(self) -> float:
        """How far the share of the variance that lies within cells differs between the parts."""
        within = self.moments[2:4].clip(0).mean(axis=1)
        total = within + self.moments[:2].var(axis=1)
        return float(np.ptp(within / np.where(total > 0, total, 1)))


def _transects(own: Cube, other: Cube) -> Iterator[Window]:
    """Strips of `own` right across the overlap, whose valid pixels may lie anywhere in it."""
    assert own.georeference
    box = pixel_bounds(other, own.georeference).round().astype(int)
    starts, stops = box[1::-1].clip(0), np.minimum(box[:1:-1], own.shape)
    extent = stops - starts
    if extent.min() <= 0:
        return
    longest = max(_THICKNESS, _TRANSECT_VALUES // (_THICKNESS * own.stored_shape[2]))

    def decoded(size: np.ndarray) -> float:
        """In bytes. Values that have no chunks are taken to come in whole rows."""
        total = 0.0
        for cube in (own, other):
            chunks = (cube.chunks[0], cube.chunks[1] if cube.chunks[1] > 1 else cube.shape[1])
            pixels = np.ceil(size * pixel_size(own) / pixel_size(cube) / chunks) * chunks
            total += np.minimum(pixels, cube.shape).prod() * cube.pixel_bytes
        return total

    ways = [np.minimum(extent, size) for size in ((_THICKNESS, longest), (longest, _THICKNESS))]
    size = min(ways, key=lambda way: (decoded(way), way.prod()))
    stored = sum(math.prod(cube.shape) * cube.pixel_bytes for cube in (own, other))
    affordable = int(np.clip(_SHARE * stored, _FEW_BYTES, _MANY_BYTES) / decoded(size))
    count = min(max(_FEWEST_TRANSECTS, affordable), np.ceil(extent / size).astype(int).prod())
    along = int(np.argmax(extent / size))
    for number, place in enumerate(_PLACES[:count]):
        places = np.where(np.arange(2) == along, place, _PLACES[number * 4 % len(_PLACES)])
        yield Window(*(starts + places * (extent - size)).astype(int).tolist(), *size.tolist())


def _values(piece: Piece, window: Window) -> np.ndarray:
    """The window with its bands in the mosaic's order."""
    values = np.full((*window.shape, len(piece.bands)), np.nan, piece.cube.float_type)
    if found := piece.read(window):
        values[found[0]] = found[1][:, np.argsort(piece.bands)]
    values[np.isinf(values)] = np.nan
    return values


def _registered(one: np.ndarray, other: np.ndarray) -> list[np.ndarray]:
    """Both, cut so that they show the same ground even if one is a little misplaced."""
    totals = [np.nansum(np.abs(values), axis=2, dtype=float) for values in (one, other)]
    logs = [np.log(np.where(total > 0, total, np.nan)) for total in totals]
    best: list[tuple[slice, slice]] = [np.s_[:, :]] * 2
    least = np.inf
    for shift in _SHIFTS:
        cuts = [
            (slice(max(0, y), min(0, y) or None), slice(max(0, x), min(0, x) or None))
            for y, x in (shift, (-shift[0], -shift[1]))
        ]
        ratios = logs[0][cuts[0]] - logs[1][cuts[1]]
        if (ratios := ratios[np.isfinite(ratios)]).size >= _CELL * _FEWEST_CELLS:
            scatter = np.median(np.abs(ratios - np.median(ratios)))
            if scatter < 0.8 * least:  # not by chance
                best, least = cuts, scatter
    return [one[best[0]], other[best[1]]]


def _cells(one: np.ndarray, other: np.ndarray) -> _Cells:
    """Of what is valid in both."""

    def sums(values: np.ndarray) -> np.ndarray:
        for axis in (0, 1):
            values = np.add.reduceat(values, range(0, values.shape[axis], _CELL), axis, float)
        return values.reshape(-1, values.shape[2])

    def means(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
        counts = sums(valid)
        return sums(np.where(valid, values, 0)) / np.where(counts >= _CELL, counts, np.nan)

    valid = ~(np.isnan(one) | np.isnan(other))
    spectra = np.array([means(values, valid) for values in (one, other)])
    a, b = (np.where(valid, values, 0).sum(axis=2, dtype=float) for values in (one, other))
    moments = means(np.dstack([a, b, a * a, b * b, a * b]), valid.any(axis=2, keepdims=True)).T
    moments[2:] -= moments[[0, 1, 0]] * moments[[0, 1, 1]]
    return _Cells(spectra, moments)[~np.isnan(spectra[0]).all(axis=1)]


def _sample(own: Piece, other: Piece) -> _Cells:
    """Cells of the overlap, on the grid of `own`."""
    matrix = Piece.on(own.cube.georeference, other.cube).matrix
    pieces = Piece(own.cube, own.bands), Piece(other.cube, other.bands, matrix)
    found = [_Cells(np.empty((2, 0, len(own.bands))), np.empty((5, 0)))]
    for window in _transects(own.cube, other.cube):
        try:
            views = [_values(piece, window) for piece in pieces]
        except Exception as error:  # the run reports a damaged part, with its place
            if is_outage(error):
                raise
            continue
        found.append(_cells(*_registered(*views)))
    cells = _Cells(np.hstack([c.spectra for c in found]), np.hstack([c.moments for c in found]))
    return cells[:: max(1, math.ceil(len(cells) / _MOST_CELLS))]


def _fit(sample: _Cells) -> Difference:
    """A gain by band, with an offset only where a gain alone does not fit."""
    cells = sample.spectra
    count, means, spreads = len(sample), cells.mean(axis=1), cells.std(axis=1)
    levels = np.hypot(means, spreads)
    with np.errstate(all="ignore"):
        ratio, slope = means[0] / means[1], spreads[0] / spreads[1]
        r = (cells - means[:, None]).prod(axis=0).mean(axis=0) / spreads.prod(axis=0)
        # The ratio of two means near 0 is noise, so such a band starts from the others' gain.
        bright = (means > spreads / 2).all(axis=0)
        gain = np.where(bright, ratio, np.median(ratio[bright]) if bright.any() else 1)
        # Both parts are noisy, so the true slope lies between `slope * r` and `slope / r`.
        r = r.clip(max=1)
        doubt = -np.log(r) + _SIGNIFICANT * np.sqrt((1 - r**2) / count) + sample.blur + TOLERANCE
        gap = np.log(slope / gain)
        refuted = (r > _RELATED) & (np.abs(gap) > doubt)
        gain = np.where(refuted, gain * np.exp(gap * (1 - (doubt / gap) ** 4)), gain)
    dead = (spreads == 0).any(axis=0) & ~(bright & (spreads == 0).all(axis=0))
    gain[dead] = 1
    errors = (cells[0] - gain * cells[1]).std(axis=0) / math.sqrt(count)
    offset = means[0] - gain * means[1]
    chance = _SIGNIFICANT * errors + TOLERANCE * levels[0]
    offset[dead | ~(refuted | (np.abs(offset) > chance))] = 0
    differ = np.abs((gain - 1) * means[1] + offset) > chance
    differ |= refuted & (np.abs(np.log(gain)) > doubt)
    error = float(np.median(errors / np.where(levels[0] > 0, levels[0], 1)))
    return Difference(gain, offset, means[1], levels[1], error, not differ.any())


def _unchanged(sample: _Cells) -> _Cells:
    """The cells without clouds, shadows and what has moved. They grow from the commonest ratio."""
    cells = sample.spectra
    levels = np.median(np.abs(cells), axis=1, keepdims=True)
    levels = np.where((levels > 0).all(axis=0), levels, np.inf)
    brightness = (np.abs(cells) / levels).mean(axis=2) + TOLERANCE
    ratios = np.log(brightness[0] / brightness[1])
    order = np.argsort(ratios)
    alike = order[sample.likeness[order] > _RELATED]
    order = alike if len(alike) >= max(_FEWEST_CELLS, _CORE * len(order) / 2) else order
    size = max(_FEWEST_CELLS // 2, int(_CORE * len(order)))
    first = int(np.argmin(ratios[order[size - 1 :]] - ratios[order[: 1 - size]]))
    kept = np.isin(np.arange(len(ratios)), order[first : first + size])
    for _ in range(_ROUNDS):
        fit = _fit(sample[kept])
        misfits = np.abs(cells[0] - fit.gain * cells[1] - fit.offset) / levels[0]
        misfit = np.median(misfits, axis=1) / np.sqrt(brightness[0])
        limit = _OUTLIER * np.median(misfit[kept]) + TOLERANCE / 10
        kept = misfit <= max(limit, np.sort(misfit)[size - 1])
    return sample[kept]


def _shows_same_ground(sample: _Cells, share: float, gain: np.ndarray) -> bool:
    """`share` is the part of the overlap that these cells are.

    Cells that were chosen for their ratio correlate in any case, but their textures do not.
    """
    if sample.likeness.mean() > _RELATED / 2 + 1 / math.sqrt(len(sample)):
        return True
    cells = sample.spectra
    levels = np.abs(cells).mean(axis=1, keepdims=True)
    centred = (cells - cells.mean(axis=1, keepdims=True)) / np.where(levels > 0, levels, 1)
    spreads = centred.std(axis=1)
    varied = (spreads > 0).all(axis=0)
    r = centred.prod(axis=0).mean(axis=0)[varied] / spreads.prod(axis=0)[varied]
    related = np.quantile(r, 0.75) if r.size else 0
    plausible = abs(np.median(np.log(gain))) < math.log(_PLAUSIBLE)
    if not plausible:
        return bool(min(related, share) > _CERTAIN)
    return bool(related > _RELATED or np.median(spreads, axis=1).max() < _FEATURELESS)


def measure_overlap(
    own: Piece, other: Piece, scale: np.ndarray, offset: np.ndarray
) -> Difference | None:
    """None if they share too little unchanged ground. `scale` and `offset` make values physical.

    A band that has no values there takes the others' gain.
    """
    sample = _sample(own, other)
    known = ~np.isnan(sample.spectra[0])
    bands = known.sum(axis=0) > len(known) / 2
    sample = _Cells((sample.spectra * scale + offset)[..., bands], sample.moments)
    sample = sample[known[:, bands].all(axis=1)]
    if len(sample) < _FEWEST_CELLS or not bands.any():
        return None
    cells = _unchanged(sample)
    fit = _fit(cells)
    if not _shows_same_ground(cells, len(cells) / len(sample), fit.gain):
        return None
    whole = np.zeros((4, bands.size))
    whole[0] = np.median(fit.gain)
    whole[:, bands] = fit.gain, fit.offset, fit.mean, fit.level
    if fit.agree:
        whole[:2] = [[1], [0]]
    return Difference(whole[0], whole[1], whole[2], whole[3], fit.error, fit.agree)
