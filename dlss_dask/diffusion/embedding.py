"""The diffusion map of a graph (equations 3 and 4 of the paper)."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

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


def diffusion_map(
    graph: sparse.csr_array, count: int, seed: int = 0, floor: float = -1
) -> DiffusionMap:
    """Solve the symmetric D^-½ W D^-½ for `count` eigenpairs, and rescale them to those of P.

    Every node needs an edge. There is always at least one eigenpair per component. `floor` is a
    guess at the lowest eigenvalue, which saves time if it holds.
    """
    size = graph.shape[0]
    degrees = np.add.reduceat(graph.data, graph.indptr[:-1]).astype(np.float64)
    component = components(graph.indptr, graph.indices)
    volumes = np.bincount(component, degrees)
    known = sparse.csr_array((np.sqrt(degrees / volumes[component]), (np.arange(size), component)))
    values, vectors, converged = np.ones(volumes.size), known.toarray(), True
    if (wanted := min(count, size) - volumes.size) > 0:
        found = largest_eigenpairs(graph, degrees, wanted, known, seed, floor)
        values = np.concatenate([values, np.clip(found.values, -1, 1)])
        vectors, converged = np.hstack([vectors, found.vectors]), found.converged
    vectors *= np.sqrt(degrees.sum() / degrees)[:, None]
    return DiffusionMap(values, vectors, volumes.size, converged)
