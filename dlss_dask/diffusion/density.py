"""The kernel density estimate (equation 5 of the paper)."""

import numpy as np

from dlss_dask.compiled import kernel
from dlss_dask.diffusion.spectra import squared_distance

_SAMPLED_PAIRS = 20_000


@kernel
def _mean_distance(points: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for pair in range(first.size):
        total += np.sqrt(squared_distance(points, first[pair], second[pair]))
    return total / first.size


def default_bandwidth(points: np.ndarray, seed: int) -> float:
    """σ₁: a twentieth of the mean distance between points, from a sample of pairs if many."""
    count = len(points)
    if count * (count - 1) // 2 <= _SAMPLED_PAIRS:
        first, second = (np.ascontiguousarray(side) for side in np.triu_indices(count, 1))
    else:  # every point takes part equally often, which halves the estimate's error
        first = np.arange(count * -(-_SAMPLED_PAIRS // count)) % count
        second = (first + np.random.default_rng(seed).integers(1, count, first.size)) % count
    return _mean_distance(points, first, second) / 20 or 1.0


def log_density(squared_distances: np.ndarray, bandwidth: float) -> np.ndarray:
    """log p from each point's distances to its neighbours. The kernel itself underflows."""
    exponents = squared_distances.astype(np.float64) / -(bandwidth**2)
    peak = exponents.max(axis=1)
    logs = peak + np.log(np.exp(exponents - peak[:, None]).sum(axis=1))
    return logs - logs.max() - np.log(np.exp(logs - logs.max()).sum())


def densest_first(log_p: np.ndarray) -> np.ndarray:
    """The points in order of falling density; ties go to the lower index."""
    return np.argsort(-log_p, kind="stable")
