"""Fast Mumford-Shah: graph MBO on Nyström eigenvectors (Meng and others, 2017)."""

from collections.abc import Iterator

import numpy as np
from sklearn.metrics.pairwise import euclidean_distances

from dlss_dask.baselines.classic import kmeans

_LANDMARKS = 200
_EIGENVECTORS = 50
_ITERATIONS = 60
_SETTLED = 1e-4  # it stops once a smaller share of the pixels changes class


def nystrom(table: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The smallest eigenpairs of the full graph's normalised Laplacian, from a sample of columns.

    Weights are exp(-d² / σ²), where σ² is `width` times the median squared distance.
    """
    sample = np.random.default_rng(0).choice(len(table), min(_LANDMARKS, len(table)), replace=False)
    squared = euclidean_distances(table, table[sample], squared=True)
    columns = np.exp(-squared / (width * np.median(squared) or 1))
    values, vectors = np.linalg.eigh(columns[sample])
    kept = values > 1e-6 * values[-1]
    factor = columns @ (vectors[:, kept] / np.sqrt(values[kept]))  # W ≈ factor @ factor.T
    factor /= np.sqrt(np.maximum(factor @ factor.sum(axis=0), 1))[:, None]  # W's diagonal is 1
    vectors, singular, _ = np.linalg.svd(factor, full_matrices=False)
    return (1 - singular[:_EIGENVECTORS] ** 2).clip(0), vectors[:, :_EIGENVECTORS]


def threshold_dynamics(
    table: np.ndarray,
    labels: np.ndarray,
    spectrum: tuple[np.ndarray, np.ndarray],
    time: float,
    fidelity: float,
) -> np.ndarray:
    """Diffuse the classes' indicators, pull each pixel to near class means, and threshold."""
    values, vectors = spectrum
    count, variance = labels.max() + 1, table.var(axis=0).sum() or 1
    for _ in range(_ITERATIONS):
        members = np.eye(count)[labels]
        means = members.T @ table / np.maximum(members.sum(axis=0), 1)[:, None]
        diffused = vectors @ (np.exp(-time * values)[:, None] * (vectors.T @ members))
        misfit = (np.square(means).sum(axis=1) - 2 * table @ means.T) / variance
        previous, labels = labels, (diffused - time * fidelity * misfit).argmax(axis=1)
        if (labels != previous).mean() < _SETTLED:
            break
    return labels


def fms_grid(table: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """FMS for 18 settings, each started from K-means on the leading eigenvectors."""
    table = table - table.mean(axis=0)
    for width in (0.1, 0.3, 1.0):
        spectrum = nystrom(table, width)
        leading = spectrum[1][:, :count]
        start = kmeans(leading / np.linalg.norm(leading, axis=1, keepdims=True).clip(1e-12), count)
        for time in (0.3, 1.0):
            for fidelity in (0.01, 0.3, 3.0):
                yield threshold_dynamics(table, start, spectrum, time, fidelity)
