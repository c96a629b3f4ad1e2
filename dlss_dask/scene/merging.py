"""Ward's merging along given edges."""

import numpy as np

from dlss_dask.compiled import kernel
from dlss_dask.diffusion.spectra import squared_distance


@kernel
def _sift_down(costs: np.ndarray, edges: np.ndarray, place: int, size: int) -> None:
    cost, edge = costs[place], edges[place]
    while 2 * place + 1 < size:
        child = 2 * place + 1
        child += child + 1 < size and costs[child + 1] < costs[child]
        if costs[child] >= cost:
            break
        costs[place], edges[place] = costs[child], edges[child]
        place = child
    costs[place], edges[place] = cost, edge


@kernel
def _root(parent: np.ndarray, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def _merge(
    means: np.ndarray, sizes: np.ndarray, pairs: np.ndarray, parent: np.ndarray, target: int
) -> None:
    """Merge in place. An edge's cost is brought up to date only when it reaches the heap's top."""
    size, groups = len(pairs), len(means)
    costs, edges = np.empty(size, np.float32), np.empty(size, np.int32)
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
                _sift_down(costs, edges, 0, size)
                continue
            for axis in range(means.shape[1]):
                means[one, axis] += share * (means[two, axis] - means[one, axis])
            sizes[one] += sizes[two]
            parent[two] = one
            groups -= 1
        size -= 1
        costs[0], edges[0] = costs[size], edges[size]
        _sift_down(costs, edges, 0, size)
    for node in range(len(parent)):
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
        target,
    )
    return np.unique(parent, return_inverse=True)[1]
