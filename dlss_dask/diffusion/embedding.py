"""The diffusion map of a graph (equations 3 and 4 of the paper)."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dlss_dask.compiled import kernel, sum_kernel
from dlss_dask.diffusion.eigensolver import largest_eigenpairs
from dlss_dask.diffusion.graph import components


@dataclass(frozen=True)
class DiffusionMap:
    """The leading eigenpairs of the random walk P = D⁻¹W, largest first.

    Eigenvectors have unit norm under the stationary distribution. Each connected component
    contributes its indicator, with eigenvalue 1.
    """

    eigenvalues: np.ndarray
    eigenvectors: np.ndarray
    components: int
    converged: bool

    def coordinates(self, time: float, count: int | None = None) -> np.ndarray:
        """Coordinates λᵗΦ, in which Euclidean distance is diffusion distance at `time`."""
        kept = slice(None if count is None else max(count, self.components))
        return self.eigenvectors[:, kept] * np.abs(self.eigenvalues[kept]) ** time


@sum_kernel
def _degrees(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    degrees = np.zeros(starts.size - 1)
    for row in range(degrees.size):
        total = 0.0
        for value in values[starts[row] : starts[row + 1]]:
            total += value
        degrees[row] = total
    return degrees


@kernel
def _normalised(
    values: np.ndarray, columns: np.ndarray, starts: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    out = np.empty(values.size, np.float32)
    for row in range(scale.size):
        for edge in range(starts[row], starts[row + 1]):
            out[edge] = values[edge] * scale[row] * scale[columns[edge]]
    return out


def diffusion_map(graph: sparse.csr_array, count: int, seed: int = 0) -> DiffusionMap:
    """Solve the symmetric D^-½ W D^-½ for `count` eigenpairs, and rescale them to those of P.

    Every node needs an edge. There is always at least one eigenpair per component.
    """
    size = graph.shape[0]
    degrees = _degrees(graph.data, graph.indptr)
    component = components(graph.indptr, graph.indices)
    volumes = np.bincount(component, degrees)
    known = sparse.csr_array((np.sqrt(degrees / volumes[component]), (np.arange(size), component)))
    values, vectors, converged = np.ones(volumes.size), known.toarray(), True
    if (wanted := min(count, size) - volumes.size) > 0:
        weights = _normalised(graph.data, graph.indices, graph.indptr, degrees**-0.5)
        matrix = sparse.csr_array((weights, graph.indices, graph.indptr), shape=graph.shape)
        found = largest_eigenpairs(matrix, wanted, known, seed)
        values = np.concatenate([values, np.clip(found.values, -1, 1)])
        vectors, converged = np.hstack([vectors, found.vectors]), found.converged
    vectors *= np.sqrt(degrees.sum() / degrees)[:, None]
    return DiffusionMap(values, vectors, volumes.size, converged)
