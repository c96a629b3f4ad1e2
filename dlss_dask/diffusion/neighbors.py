"""The k nearest neighbours of every point."""

from typing import NamedTuple

import numpy as np

from dlss_dask.compiled import kernel
from dlss_dask.diffusion.k_smallest import Candidates, nearest_of
from dlss_dask.diffusion.kdtree import build_tree
from dlss_dask.diffusion.simd import LANES, aligned
from dlss_dask.diffusion.spectra import squared_distances

APPROXIMATE_ABOVE = 800_000
"""Points above which "auto" uses pynndescent; see docs/performance.md for the measurement."""

_BLOCK_SIZE = 256  # two blocks' points and buffers stay in the processor's cache
_PAIRS_AT_ONCE = 1024  # of blocks; threads seldom meet at the GIL, and Ctrl-C is still heard
_SKETCH_AXES = 8  # more cost as much as they save
_LARGEST = 2.0**48  # larger values are shrunk, or their products would overflow
_SLACK = 2e-5  # of a squared norm; rounding in the products must not make a skipped pair matter


class Neighbors(NamedTuple):
    """Each point's nearest other points, in no particular order."""

    indices: np.ndarray
    squared_distances: np.ndarray


def nearest_neighbors(points: np.ndarray, k: int, search: str = "auto", seed: int = 0) -> Neighbors:
    """Find `k` (< n) neighbours of each row of the centred float32 `points`."""
    if search == "approximate" or (search == "auto" and len(points) > APPROXIMATE_ABOVE):
        return _approximate(points, k, seed)
    points = np.ascontiguousarray(points, np.float32)
    if points.min() > -_LARGEST and points.max() < _LARGEST:
        return _exact(points, k)
    finite = np.nan_to_num(points)
    indices = _exact(finite * (_LARGEST / max(np.abs(finite).max(), _LARGEST)), k).indices
    return Neighbors(indices, squared_distances(points, indices))


def _leading_coordinates(points: np.ndarray) -> np.ndarray:
    """The points on a few orthonormal axes of large variance, which never stretch a distance."""
    sample = points[:: max(1, len(points) // 512)]
    axes = np.random.default_rng(0).standard_normal((points.shape[1], _SKETCH_AXES))
    for _ in range(3):
        axes = np.linalg.qr((sample.T @ (sample @ axes.astype(np.float32))).astype(float))[0]
    return np.asarray(points @ axes.astype(np.float32))


@kernel
def _fill_panels(points: np.ndarray, norms: np.ndarray, order: np.ndarray, out: np.ndarray) -> None:
    bands = points.shape[1]
    for place in range(order.size):
        panel, lane, row = place // LANES, place % LANES, order[place]
        for band in range(bands):
            out[panel, band, lane] = points[row, band]
        out[panel, bands, lane] = norms[row]


def panels_of(points: np.ndarray, norms: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The points in `order`, as `patch_within` takes them. NaN keeps the padding out of reach."""
    panels = aligned(-(-order.size // LANES), points.shape[1] + 1, LANES)
    panels[-1] = np.nan
    _fill_panels(points, norms, order, panels)
    return panels


def _exact(points: np.ndarray, k: int) -> Neighbors:
    """Distances by float32 products between the blocks of a k-d tree.

    Each pair of blocks meets once and serves both. Near pairs go first, so that limits are soon
    tight. Pairs whose boxes are out of reach are skipped, and so are most patches of the others.
    """
    leading = _leading_coordinates(points)
    order, *tree = build_tree(leading.astype(np.float64), LANES, LANES)
    norms, leading_norms = (np.einsum("ij,ij->i", part, part) for part in (points, leading))
    sketches = panels_of(leading, leading_norms - _SLACK * norms, order)
    candidates = Candidates(panels_of(points, norms, order), sketches, order, k)

    blocks = 1
    while blocks * max(_BLOCK_SIZE, 2 * k + 2) < len(points):
        blocks *= 2
    spans, low, high = (part[blocks - 1 : 2 * blocks - 1] for part in tree)
    starts = spans[:, 0]
    candidates.offer(spans, spans)

    reach = np.maximum.reduceat(
        candidates.limits[: len(points)] + 2 * _SLACK * norms[order], starts
    )
    one, other = np.triu_indices(blocks, 1)
    gaps = np.maximum(low[one] - high[other], low[other] - high[one]).clip(0)
    near = np.square(gaps).sum(axis=1) <= np.maximum(reach[one], reach[other])
    one, other = one[near], other[near]
    centres = np.add.reduceat(leading[order], starts) / np.diff(spans)
    by_gap = np.argsort(np.square(centres[one] - centres[other]).sum(axis=1), kind="stable")
    for start in range(0, by_gap.size, _PAIRS_AT_ONCE):
        pairs = by_gap[start : start + _PAIRS_AT_ONCE]
        candidates.offer(spans[one[pairs]], spans[other[pairs]])
    return Neighbors(*candidates.nearest())


def _approximate(points: np.ndarray, k: int, seed: int) -> Neighbors:
    from pynndescent import NNDescent  # slow to import

    index = NNDescent(points, n_neighbors=k + 1, random_state=seed, n_jobs=1)
    return without_self(points, index.neighbor_graph[0])


def without_self(points: np.ndarray, found: np.ndarray) -> Neighbors:
    """Turn k + 1 sorted candidates, which may hold the point itself or -1, into k neighbours."""
    own = np.arange(len(points))[:, None]
    k = found.shape[1] - 1
    unusable = (found == own) | (found < 0)
    indices = np.take_along_axis(found, np.argsort(unusable, axis=1, kind="stable"), axis=1)[:, :k]
    for row in np.flatnonzero(unusable.sum(axis=1) > 1):  # rare: search these few exactly
        squared = np.square(points - points[row]).sum(axis=1)
        squared[row] = np.inf
        indices[row] = np.argsort(squared, kind="stable")[:k]
    indices = np.ascontiguousarray(indices, np.int32)
    return Neighbors(indices, squared_distances(points, indices))


def closest(points: np.ndarray, neighbors: Neighbors, k: int) -> Neighbors:
    """The `k` nearest of `neighbors`, with distances recomputed free of cancellation."""
    indices = nearest_of(*neighbors, k)
    return Neighbors(indices, squared_distances(points, indices))
