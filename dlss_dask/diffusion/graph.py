"""The weighted, undirected neighbour graph (equation 1 of the paper)."""

import numpy as np
from scipy import sparse

from dlss_dask.compiled import kernel
from dlss_dask.diffusion.neighbors import Neighbors

_SMALLEST_EXPONENT = -40.0  # keeps an outlier's degree above zero in float32


def gaussian_graph(neighbors: Neighbors, sigma: float) -> sparse.csr_array:
    """Weights exp(-d² / σ²) between neighbours, symmetrised with the maximum."""
    with np.errstate(over="ignore"):
        exponents = neighbors.squared_distances * np.float32(-min(sigma**-2, 1e30))
    weights = np.exp(np.maximum(exponents, _SMALLEST_EXPONENT, out=exponents), out=exponents)
    return undirected(neighbors.indices, weights)


def undirected(indices: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
    """The symmetric matrix with the larger weight of each edge's two directions."""
    return sparse.csr_array(_symmetrise(indices, weights), shape=(len(indices),) * 2)


@kernel
def _symmetrise(
    indices: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count, k = indices.shape
    ends = np.zeros(count + 1, np.int32)
    for target in indices.ravel():
        ends[target + 1] += 1
    for row in range(count):
        ends[row + 1] += ends[row] + k
    # Each row gets its own k edges, then all incoming ones; the second pass folds those in.
    columns = np.empty(2 * indices.size, np.int32)
    values = np.empty(2 * indices.size, np.float32)
    free = ends[:-1] + np.int32(k)
    for row in range(count):
        for place in range(k):
            target = indices[row, place]
            columns[free[target]], values[free[target]] = row, weights[row, place]
            free[target] += 1
    starts = np.zeros(count + 1, np.int32)
    position = np.full(count, -1, np.int32)
    size = 0
    for row in range(count):
        first = size
        for place in range(k):
            columns[size], values[size] = indices[row, place], weights[row, place]
            position[indices[row, place]] = size
            size += 1
        for edge in range(ends[row] + k, ends[row + 1]):
            source, value = columns[edge], values[edge]
            columns[size], values[size] = source, value
            new = position[source] < first
            slot = size if new else position[source]
            values[slot] = max(values[slot], value)
            size += new
        starts[row + 1] = size
    return values[:size], columns[:size], starts


@kernel
def components(starts: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Each node's connected component in a symmetric CSR graph, numbered from 0."""
    component = np.full(starts.size - 1, -1)
    queue = np.empty(component.size, np.int64)
    head = tail = found = 0
    for root in range(component.size):
        if component[root] >= 0:
            continue
        component[root], queue[tail] = found, root
        tail += 1
        while head < tail < component.size:
            for edge in range(starts[queue[head]], starts[queue[head] + 1]):
                if component[columns[edge]] < 0:
                    component[columns[edge]], queue[tail] = found, columns[edge]
                    tail += 1
            head += 1
        found += 1
    return component
