"""Ward's merging along given edges."""

import numpy as np

from dlss_dask.compiled import inner_kernel, kernel
from dlss_dask.diffusion.spectra import squared_distance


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
