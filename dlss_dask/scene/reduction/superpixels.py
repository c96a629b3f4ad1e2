"""Superpixels in and around a tile, by Ward's agglomerative clustering of adjacent pixels."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from dlss_dask.compiled import inner_kernel, inner_sum_kernel, kernel


@inner_sum_kernel
def squared_distance(points: np.ndarray, first: int, second: int) -> np.float32:
    """Between two float32 rows. Summed in float64, it rounds alike on every processor."""
    total = 0.0
    for axis in range(points.shape[1]):
        step = np.float64(points[first, axis] - points[second, axis])
        total += step * step
    return np.float32(total)


@inner_kernel
def _sift_down(costs: np.ndarray, edges: np.ndarray, start: int | np.int64, size: int) -> None:
    """Which child is cheaper cannot be predicted, so no branch depends on it."""
    one, place, end = np.uint64(1), np.uint64(start), np.uint64(size)
    cost, edge = costs[place], edges[place]
    child = place + place + one
    while child < end:
        child += np.uint64(costs[child + one] < costs[child])
        if costs[child] >= cost:
            break
        costs[place], edges[place] = costs[child], edges[child]
        place, child = child, child + child + one
    costs[place], edges[place] = cost, edge


@inner_kernel
def _root(parent: np.ndarray, node: int) -> int:
    while parent[np.uint64(node)] != node:
        above = parent[np.uint64(parent[np.uint64(node)])]
        parent[np.uint64(node)] = above
        node = above
    return node


@kernel
def _merge(
    means: np.ndarray,
    sizes: np.ndarray,
    pairs: np.ndarray,
    parent: np.ndarray,
    costs: np.ndarray,
    edges: np.ndarray,
    target: int,
) -> None:
    """Merge in place. An edge's cost is brought up to date only when it reaches the heap's top.

    `costs` is infinite just past the heap's end.
    """
    size, groups, top = pairs.shape[0], means.shape[0], np.int64(0)
    for edge in range(size - 1, -1, -1):
        one, two = pairs[edge, 0], pairs[edge, 1]
        weight = sizes[one] * sizes[two] / (sizes[one] + sizes[two])
        costs[edge], edges[edge] = weight * squared_distance(means, one, two), edge
        _sift_down(costs, edges, edge, size)
    while size and groups > target:
        one, two = _root(parent, pairs[edges[0], 0]), _root(parent, pairs[edges[0], 1])
        if one != two:
            share = sizes[two] / (sizes[one] + sizes[two])
            cost = np.float32(sizes[one] * share * squared_distance(means, one, two))
            if cost > costs[0]:
                costs[0] = cost
                _sift_down(costs, edges, top, size)
                continue
            for axis in range(means.shape[1]):
                means[one, axis] += share * (means[two, axis] - means[one, axis])
            sizes[one] += sizes[two]
            parent[two] = one
            groups -= 1
        size -= 1
        costs[0], edges[0] = costs[size], edges[size]
        costs[size] = np.inf
        _sift_down(costs, edges, top, size)
    for node in range(parent.size):
        parent[node] = _root(parent, node)


def ward_groups(
    points: np.ndarray, sizes: np.ndarray, pairs: np.ndarray, target: int
) -> np.ndarray:
    """Each point's group, from 0, after the cheapest merges along `pairs` leave `target` groups.

    A merge costs the rise in the sum of squares, so a small group that is far from the others
    stays apart. More groups remain if the pairs do not connect them.
    """
    parent = np.arange(len(points))
    _merge(
        np.array(points, np.float32, order="C"),
        sizes.astype(np.float64),
        np.ascontiguousarray(pairs, np.int64),
        parent,
        np.full(len(pairs) + 1, np.inf, np.float32),
        np.empty(len(pairs), np.int32),
        target,
    )
    return np.asarray(np.cumsum(parent == np.arange(parent.size))[parent] - 1)


SUPERPIXEL_SIZE = 6  # averages noise away, and still fits within a road or a roof
MARGIN = 4  # superpixels form this far beyond their tile, or else its border would show as a seam
_FEWEST_SUPERPIXELS = 32  # leaves a scene of a few pixels something to cluster


@lru_cache(maxsize=4)
def _adjacent(shape: tuple[int, int]) -> np.ndarray:
    """(pair, 2): the numbers of every two pixels that share a side. Do not change it."""
    image = np.arange(shape[0] * shape[1]).reshape(shape)
    across = np.column_stack([image[:, :-1].ravel(), image[:, 1:].ravel()])
    return np.concatenate([across, np.column_stack([image[:-1].ravel(), image[1:].ravel()])])


def group_sums(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The sum of the rows of `values` in each of `count` groups."""
    ones = np.ones(groups.size, values.dtype)
    members = sparse.csc_array((ones, groups, np.arange(groups.size + 1)), (count, groups.size))
    return np.asarray(members @ values)


def group_means(groups: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted mean of the rows of `values` in each group from 0; zeros in an empty one."""
    totals = np.bincount(groups, weights)
    sums = group_sums(groups, values * weights[:, None].astype(float), totals.size)
    return sums / np.maximum(totals, 1e-9)[:, None]


@dataclass(frozen=True)
class Superpixels:
    """A tile's superpixels, in the order of their numbers."""

    means: np.ndarray
    pixels: np.ndarray


def superpixels_in(
    features: np.ndarray, tile: tuple[slice, slice]
) -> tuple[np.ndarray, Superpixels]:
    """Each pixel's superpixel from 1, and those that reach into a `tile` of float32 `features`.

    A mean covers the whole superpixel, so both tiles agree on one that lies across their border.
    """
    valid = np.isfinite(features[..., 0])
    points, pairs = features.reshape(valid.size, -1), _adjacent(valid.shape)
    if not valid.all():
        flat = valid.ravel()
        points, pairs = points[flat], np.cumsum(flat)[pairs[flat[pairs].all(axis=1)]] - 1
    target = max(len(points) // SUPERPIXEL_SIZE, min(len(points), _FEWEST_SUPERPIXELS))
    groups = 1 + ward_groups(points, np.ones(len(points)), pairs, target)
    superpixels = np.zeros(valid.shape, np.int64)
    superpixels[valid] = groups
    sizes, inside = np.bincount(groups, minlength=1), np.bincount(superpixels[tile].ravel())
    kept = 1 + np.flatnonzero(inside[1:])
    numbers = np.zeros(sizes.size, np.uint32)
    numbers[kept] = np.arange(1, kept.size + 1)
    means = (group_sums(groups, points, sizes.size)[kept] / sizes[kept, None]).astype(np.float32)
    return numbers[superpixels[tile]], Superpixels(means, inside[kept])
