"""Each point's nearest among others, such as each superpixel's landmark."""

import numpy as np

from dlss_dask.compiled import kernel
from dlss_dask.diffusion.neighbors import panels_of
from dlss_dask.diffusion.simd import LANES, ROWS, lowest_bit, patch_within

_ROUNDING = 1e-5  # of the squared norms: more than float32 loses in a distance


@kernel
def _search(
    panels: np.ndarray,
    along: np.ndarray,
    starts: np.ndarray,
    first: int,
    limits: np.ndarray,
    patch: np.ndarray,
    found: np.ndarray,
    table: np.ndarray,
    norms: np.ndarray,
    least: np.ndarray,
) -> None:
    """The others lie before `first` and the points from there, each sorted `along` one axis.

    A few points at a time walk outwards from their start, until that axis alone is too far.
    Processors round a patch differently, and one near tie can tip a map. So a patch only picks the
    candidates, whose distances are then found from the `table` in float64.
    """
    for group in range(starts.size):
        row = first + group * ROWS
        for side in range(2):
            column, step = starts[group] - side * LANES, LANES - 2 * side * LANES
            while 0 <= column < first:
                gap = along[column] - along[row + ROWS - 1]
                if side:
                    gap = along[row] - along[column + LANES - 1]
                beyond = gap > 0
                for own in range(row, row + ROWS):
                    beyond &= gap * gap > limits[own]
                if beyond:
                    break
                within, _ = patch_within(panels, row, column, limits, patch)
                while within:
                    bit = lowest_bit(within)
                    within &= within - 1
                    own = row + bit // LANES
                    if patch[bit] > limits[own]:
                        continue
                    other, exact = column + bit % LANES, 0.0
                    for axis in range(table.shape[1]):
                        apart = np.float64(table[own, axis]) - table[other, axis]
                        exact += apart * apart
                    if exact < least[own]:
                        least[own], found[own] = exact, other
                        limits[own] = exact + _ROUNDING * (exact + norms[own])
                column += step


def _sorted(values: np.ndarray) -> np.ndarray:
    """Their order, with the last repeated to fill whole panels."""
    order = np.argsort(values, kind="stable")
    return order.take(np.arange(order.size + -order.size % LANES), mode="clip")


def nearest_rows(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each point, the index of the nearest of `others`.

    It is quickest if they spread most along the first axis, as features do.
    """
    if not len(points):
        return np.zeros(0, np.int64)
    centre = points.mean(axis=0)  # small numbers keep float32 accurate where it matters
    both = (np.concatenate([others, points]) - centre).astype(np.float32, copy=False)
    far, near = _sorted(others[:, 0]), _sorted(points[:, 0])
    order = np.concatenate([far, near + len(others)])
    along, found = both[order, 0], np.zeros(order.size, np.int64)
    starts = np.searchsorted(along[: far.size], along[far.size :: ROWS]) // LANES * LANES
    norms = np.einsum("ij,ij->i", both, both)
    _search(
        panels_of(both, norms, order),
        along,
        starts,
        far.size,
        np.full(order.size, np.inf, np.float32),
        np.empty(ROWS * LANES, np.float32),
        found,
        np.ascontiguousarray(both[order]),
        norms[order],
        np.full(order.size, np.inf),
    )
    nearest = np.empty(len(points), np.int64)
    nearest[near] = order[found[far.size :]]
    return nearest
