"""The k nearest neighbours of every point."""

from functools import cache
from typing import NamedTuple

import numpy as np

from dlss_dask.compiled import kernel
from dlss_dask.diffusion import k_smallest
from dlss_dask.diffusion.kdtree import box_distance, build_tree
from dlss_dask.diffusion.simd import LANES
from dlss_dask.diffusion.spectra import squared_distance

APPROXIMATE_ABOVE = 800_000
"""Points above which "auto" uses pynndescent; see docs/performance.md for the measurement."""

_LEAF_SIZE = 256
_BOUNDING_AXES = 6


class Neighbors(NamedTuple):
    """Each point's nearest other points, in no particular order."""

    indices: np.ndarray
    squared_distances: np.ndarray


def nearest_neighbors(points: np.ndarray, k: int, search: str = "auto", seed: int = 0) -> Neighbors:
    """Find `k` (< n) neighbours of each row of the centred float32 `points`."""
    if search == "approximate" or (search == "auto" and len(points) > APPROXIMATE_ABOVE):
        return _approximate(points, k, seed)
    return _exact(points, k)


@cache
def _touch_blas_buffer() -> None:
    """Make one product larger than a leaf's, once per process.

    OpenBLAS prefetches past the part of its buffer that it has used. While those pages are
    unmapped, small products run at a third of their speed on some virtual machines.
    """
    np.zeros((768, 320), np.float32) @ np.zeros((320, 768), np.float32)


def _leading_coordinates(points: np.ndarray) -> np.ndarray:
    """The points on a few orthonormal axes of large variance, which never stretch a distance."""
    sample = points[:: max(1, len(points) // 512)]
    axes = np.random.default_rng(0).standard_normal((points.shape[1], _BOUNDING_AXES))
    for _ in range(3):
        axes = np.linalg.qr(sample.T @ (sample @ axes.astype(np.float32)))[0]
    return (points @ axes).astype(np.float64)


@kernel
def _within_reach(
    coordinates: np.ndarray,
    spans: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    limits: np.ndarray,
    slack: np.ndarray,
    leaf: int,
    other: int,
) -> bool:
    """Whether a point of `leaf` could have a neighbour in `other`."""
    for row in range(spans[leaf, 0], spans[leaf, 1]):
        if box_distance(coordinates, row, low, high, other) <= limits[row] + slack[row]:
            return True
    return False


def _exact(points: np.ndarray, k: int) -> Neighbors:
    """Distances by float32 matrix products between the leaves of a k-d tree.

    Each pair of leaves is multiplied once and serves both. Near pairs go first, so that limits
    are soon tight, and pairs whose boxes are out of reach are skipped.
    """
    count, bands = points.shape
    if count > 4 * _LEAF_SIZE:
        _touch_blas_buffer()
    coordinates = _leading_coordinates(points)
    order, *tree = build_tree(coordinates, max(_LEAF_SIZE, 2 * k + 2))
    spans, low, high = (part[len(part) // 2 :] for part in tree)
    coordinates, names = coordinates[order], order.astype(np.int32)

    # (x, |x|², 1) · (-2y, 1, |y|²) = |x - y|²
    left = np.empty((count, bands + 2), np.float32)
    left[:, :bands] = points[order]
    norms = np.einsum("ij,ij->i", left[:, :bands], left[:, :bands])
    left[:, -2], left[:, -1] = norms, 1
    right = left * np.float32(-2)
    right[:, -2], right[:, -1] = 1, norms
    slack = 1e-5 * norms  # rounding in the product must not make a skipped pair matter

    capacity = 2 * k + LANES
    limits = np.empty(count, np.float32)
    state = (
        np.empty((count, capacity), np.float32),
        np.empty((count, capacity), np.int32),
        np.empty(count, np.int32),
        limits,
    )
    leaves = [slice(start, stop) for start, stop in spans]
    for leaf in leaves:
        k_smallest.start_from_block(left[leaf] @ right[leaf].T, leaf.start, names, state, k)

    centres = np.array([coordinates[leaf].mean(axis=0) for leaf in leaves])
    pairs = np.transpose(np.triu_indices(len(leaves), 1))
    gaps = np.square(centres[pairs[:, 0]] - centres[pairs[:, 1]]).sum(axis=1)
    buffer = np.zeros(int(np.diff(spans).max()) ** 2 + LANES, np.float32)
    places = np.arange(count)
    bounds = (coordinates, spans, low, high, limits, slack)
    for one, other in pairs[np.argsort(gaps, kind="stable")].tolist():
        if _within_reach(*bounds, one, other) or _within_reach(*bounds, other, one):
            rows, columns = places[leaves[one]], places[leaves[other]]
            block = buffer[: rows.size * columns.size].reshape(rows.size, columns.size)
            np.matmul(left[leaves[one]], right[leaves[other]].T, out=block)
            k_smallest.offer_block(buffer, rows, columns, names, state, k)
    return Neighbors(*k_smallest.finish(names, state, k))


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
    return Neighbors(indices, _distances_to(points, indices))


@kernel
def _distances_to(points: np.ndarray, indices: np.ndarray) -> np.ndarray:
    squared = np.empty(indices.shape, np.float32)
    for row in range(len(indices)):
        for place in range(indices.shape[1]):
            squared[row, place] = squared_distance(points, row, indices[row, place])
    return squared


@kernel
def _narrow(indices: np.ndarray, squared: np.ndarray, k: int) -> np.ndarray:
    nearest = np.empty((len(indices), k), np.int32)
    for row in range(len(indices)):
        candidates = indices[row].copy()
        k_smallest.keep_nearest(squared[row].copy(), candidates, k, k)
        for place in range(k):
            nearest[row, place] = candidates[place]
    return nearest


def closest(points: np.ndarray, neighbors: Neighbors, k: int) -> Neighbors:
    """The `k` nearest of `neighbors`, with distances recomputed free of cancellation."""
    indices = _narrow(*neighbors, k)
    return Neighbors(indices, _distances_to(points, indices))
