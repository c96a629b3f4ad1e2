"""Compiled loops from many pixels to a few hundred centres, which is most of the time to paint.

They take `WIDE` pixels at a time, so that all between the features and the result stays in the
processor's cache.
"""

import numpy as np

from dlss_dask.compiled import inner_kernel, kernel
from dlss_dask.diffusion.simd import WIDE, aligned, combine_rows


def cauchy_terms(weights: np.ndarray, widths: tuple[float, float]) -> np.ndarray:
    """For (space, width) weights: both fractions over one denominator, since dividing is slow."""
    squares = np.square(widths)
    tops = weights * squares
    return np.column_stack(
        [tops.sum(axis=1), tops @ squares[::-1], np.tile(squares, (len(tops), 1))]
    )


@kernel
def add_cauchy(squared: np.ndarray, terms: np.ndarray, total: np.ndarray) -> None:
    """Add one space's kernels, by its row of `cauchy_terms`, for these flat squared distances."""
    slope, base, narrow, wide = terms[0], terms[1], terms[2], terms[3]
    for i in range(squared.size):
        distance = abs(squared[i])  # rounding, between two outliers
        total[i] += (slope * distance + base) / ((distance + narrow) * (distance + wide))


@inner_kernel
def _squared_distances(
    points: np.ndarray, start: int, factors: np.ndarray, panel: np.ndarray, squared: np.ndarray
) -> None:
    """Set the flat (centre, pixel) for the points (axis, pixel) from `start`."""
    depth, count = len(points), min(WIDE, points.shape[1] - start)
    sizes = panel[depth + 1]
    for lane in range(WIDE):
        panel[depth, lane], sizes[lane] = 1, 0
    for axis in range(depth):
        row, own = panel[axis], points[axis, start:]
        for lane in range(count):
            row[lane] = own[lane]
            sizes[lane] += own[lane] * own[lane]
    for centre in range(len(factors)):
        combine_rows(factors, centre, panel, squared, centre * WIDE)


@kernel
def _scores(
    points: np.ndarray,
    factors: np.ndarray,
    terms: np.ndarray,
    by_class: np.ndarray,
    panel: np.ndarray,
    squared: np.ndarray,
    total: np.ndarray,
    scores: np.ndarray,
) -> None:
    for start in range(0, points.shape[2], WIDE):
        for i in range(total.size):
            total[i] = 0
        for space in range(len(factors)):
            _squared_distances(points[space], start, factors[space], panel, squared)
            add_cauchy(squared, terms[space], total)
        for one in range(len(by_class)):
            combine_rows(by_class, one, total, scores, one * scores.shape[1] + start)


@kernel
def _least(
    points: np.ndarray,
    factors: np.ndarray,
    panel: np.ndarray,
    squared: np.ndarray,
    least: np.ndarray,
) -> None:
    for start in range(0, points.shape[1], WIDE):
        _squared_distances(points, start, factors, panel, squared)
        count = len(factors)
        while count > 1:  # halving makes long loops, which use vector instructions
            half = count // 2
            lower, upper = squared[: half * WIDE], squared[(count - half) * WIDE : count * WIDE]
            for i in range(lower.size):
                lower[i] = lower[i] if lower[i] < upper[i] else upper[i]
            count -= half
        for lane in range(WIDE):
            least[start + lane] = squared[lane]


def _float32(values: np.ndarray) -> np.ndarray:
    return np.require(values, np.float32, ["C", "W", "A"])


def _prepared(centres: np.ndarray, pixels: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """The factors on a panel's rows, room for it and its distances, and the pixels rounded up."""
    sizes = np.square(centres).sum(axis=-1, keepdims=True)
    factors = _float32(np.concatenate([-2 * centres, sizes, np.ones_like(sizes)], axis=-1))
    count, depth = factors.shape[-2:]
    (panel := aligned(depth, WIDE))[:] = 0  # the last pixels may not fill it
    return factors, panel, aligned(count * WIDE), pixels + -pixels % WIDE


def cauchy_scores(
    points: np.ndarray, centres: np.ndarray, terms: np.ndarray, by_centre: np.ndarray
) -> np.ndarray:
    """(class, pixel), from (space, pixel, axis), (space, centre, axis) and (centre, class)."""
    factors, panel, squared, padded = _prepared(centres, points.shape[1])
    scores, total = aligned(by_centre.shape[1], padded), aligned(squared.size)
    own = _float32(points.transpose(0, 2, 1)), factors, _float32(terms), _float32(by_centre.T)
    _scores(*own, panel, squared, total, scores)
    return scores[:, : points.shape[1]]


def least_squared_distances(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Each point's squared distance to the nearest centre."""
    factors, panel, squared, padded = _prepared(centres, len(points))
    _least(_float32(points.T), factors, panel, squared, least := aligned(padded))
    return least[: len(points)].clip(0)
