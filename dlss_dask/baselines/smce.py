"""Sparse manifold clustering and embedding (Elhamifar and Vidal, 2011)."""

import numpy as np
from scipy import sparse

from dlss_dask.baselines.classic import as_points, cluster_graph
from dlss_dask.compiled import sum_kernel
from dlss_dask.diffusion.graph import undirected
from dlss_dask.diffusion.neighbors import nearest_neighbors
from dlss_dask.diffusion.spectra import first_duplicates

SPARSITY = 10.0
_CANDIDATES = 50
_STEP = 1.0  # ADMM's penalty; the directions have unit length, so one value serves
_ITERATIONS = 400


@sum_kernel
def _solve(
    inverse: np.ndarray, penalties: np.ndarray, sparse_part: np.ndarray, zeros: np.ndarray
) -> None:
    """Minimise Σ penalties·|c| + ½|Yc|² with Σc = 1 by ADMM. `inverse` is (YᵀY + step·I)⁻¹."""
    size = penalties.size
    ones, smooth, dual = zeros[0], zeros[1], zeros[2]
    for row in range(size):
        ones[row] = inverse[row].sum()
    whole = ones.sum()
    for row in range(size):
        ones[row] /= whole
    for _ in range(_ITERATIONS):
        for row in range(size):
            total = 0.0
            for column in range(size):
                total += inverse[row, column] * (sparse_part[column] - dual[column])
            smooth[row] = _STEP * total
        lacking, change = 1 - smooth.sum(), 0.0
        for row in range(size):
            wanted = smooth[row] + lacking * ones[row] + dual[row]
            shrunk = np.sign(wanted) * max(abs(wanted) - penalties[row] / _STEP, 0.0)
            change = max(change, abs(shrunk - sparse_part[row]), abs(wanted - shrunk - dual[row]))
            sparse_part[row], dual[row] = shrunk, wanted - shrunk
        if change < 1e-6:
            break


def affine_weights(offsets: np.ndarray, sparsity: float = SPARSITY) -> np.ndarray:
    """One point's weights on the neighbours at `offsets`: few, near, and spanning its manifold."""
    distances = np.linalg.norm(offsets, axis=1)
    directions = offsets / distances[:, None]
    inverse = np.linalg.inv(directions @ directions.T + _STEP * np.eye(len(offsets)))
    coefficients = np.zeros(len(offsets))
    penalties = sparsity * distances / distances.sum()
    _solve(inverse, penalties, coefficients, np.zeros((3, len(offsets))))
    weights = coefficients / distances
    return weights / (weights.sum() or 1)


def smce_graph(points: np.ndarray) -> sparse.csr_array:
    """The symmetric graph of the absolute weights of distinct points."""
    nearest = nearest_neighbors(points, min(_CANDIDATES, len(points) - 1)).indices
    exact = points.astype(float)
    weights = [
        affine_weights(exact[near] - point) for point, near in zip(exact, nearest, strict=True)
    ]
    graph = undirected(nearest, np.abs(weights).astype(np.float32))
    graph.eliminate_zeros()
    return graph


def smce(table: np.ndarray, count: int) -> np.ndarray:
    """Spectral clustering of the weights. A repeated spectrum has no direction, so counts once."""
    points = as_points(table)
    distinct, position = np.unique(first_duplicates(points), return_inverse=True)
    return cluster_graph(smce_graph(points[distinct]), count)[position]
