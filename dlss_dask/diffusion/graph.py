"""The weighted, undirected neighbour graph (equation 1 of the paper)."""

import math

import numpy as np
from scipy import sparse

from dlss_dask.compiled import kernel
from dlss_dask.diffusion.neighbors import Neighbors

_SMALLEST_EXPONENT = -40.0  # keeps an outlier's degree above zero in float32
_SPREAD = 3.2  # over √k: a random graph's eigenvalues reach down to 2, and real tiles' to 2.7


def gaussian_graph(neighbors: Neighbors, sigma: float) -> sparse.csr_array:
    """Weights exp(-d² / σ²) between neighbours, symmetrised with the maximum."""
    with np.errstate(over="ignore"):
        exponents = neighbors.squared_distances * np.float32(-min(sigma**-2, 1e30))
    weights = np.exp(np.maximum(exponents, _SMALLEST_EXPONENT, out=exponents), out=exponents)
    return undirected(neighbors.indices, weights)


def likely_floor(neighbors: Neighbors) -> float:
    """What the eigenvalues of their `gaussian_graph` stay above, if its weights are about even."""
    return -min(_SPREAD / math.sqrt(neighbors.indices.shape[1]), 1)


def undirected(indices: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
    """The symmetric matrix with the larger weight of each edge's two directions."""
    count, k = indices.shape
    indices = np.ascontiguousarray(indices, np.int32)
    weights = np.ascontiguousarray(weights, np.float32)
    # Each row gets room for its own k edges, then for all incoming ones.
    ends = np.cumsum(np.bincount(indices.ravel(), minlength=count) + k)
    free = np.concatenate([[0], ends[:-1]]) + k
    values, columns = np.empty(2 * indices.size, np.float32), np.empty(2 * indices.size, np.int32)
    starts = np.zeros(count + 1, np.int32)
    _symmetrise(indices, weights, free, np.full(count, -1), values, columns, starts)
    size = starts[-1]
    return sparse.csr_array((values[:size], columns[:size], starts), shape=(count, count))


@kernel
def _symmetrise(
    indices: np.ndarray,
    weights: np.ndarray,
    free: np.ndarray,
    position: np.ndarray,
    values: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
) -> None:
    """File the incoming edges, then fold them in. Unsigned indices need no check for a sign."""
    count, k = indices.shape
    for row in range(count):
        for place in range(k):
            target = np.uint64(indices[row, place])
            edge = free[target]
            columns[np.uint64(edge)], values[np.uint64(edge)] = row, weights[row, place]
            free[target] = edge + 1
    size = end = 0
    for row in range(count):
        first = size
        for place in range(k):
            other = indices[row, place]
            columns[np.uint64(size)], values[np.uint64(size)] = other, weights[row, place]
            position[np.uint64(other)] = size
            size += 1
        for edge in range(end + k, free[row]):
            other, value = columns[np.uint64(edge)], values[np.uint64(edge)]
            columns[np.uint64(size)], values[np.uint64(size)] = other, value
            known = position[np.uint64(other)]
            new = known < first
            slot = np.uint64(known + new * (size - known))
            held = values[slot]
            values[slot] = held if held > value else value
            size += new
        starts[row + 1], end = size, free[row]


@kernel
def _flood(
    starts: np.ndarray, columns: np.ndarray, component: np.ndarray, queue: np.ndarray
) -> None:
    head = tail = found = 0
    for root in range(component.size):
        if component[root] >= 0:
            continue
        component[root], queue[tail] = found, root
        tail += 1
        while head < tail < component.size:
            node = queue[head]
            for edge in range(starts[node], starts[node + 1]):
                other = np.uint64(columns[np.uint64(edge)])
                if component[other] < 0:
                    component[other], queue[tail] = found, other
                    tail += 1
            head += 1
        found += 1


def components(starts: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Each node's connected component in a symmetric CSR graph, numbered from 0."""
    component = np.full(starts.size - 1, -1)
    _flood(starts, columns, component, np.empty_like(component))
    return component
