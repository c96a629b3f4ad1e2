"""The kernel density estimate (equation 5 of the paper)."""

import numpy as np

from dlss_dask.diffusion.spectra import squared_distances

_SAMPLED_PAIRS = 20_000


def default_bandwidth(points: np.ndarray, seed: int) -> float:
    """σ₁: a twentieth of the mean distance between points, from a sample of pairs if many."""
    count = len(points)
    if count * (count - 1) // 2 <= _SAMPLED_PAIRS:
        offsets = np.arange(1, count)[:, None]
    else:  # every point takes part equally often, which halves the estimate's error
        rounds = -(-_SAMPLED_PAIRS // count)
        offsets = np.random.default_rng(seed).integers(1, count, (rounds, count))
    others = (np.arange(count) + offsets).T % count
    return float(np.sqrt(squared_distances(points, others)).mean(dtype=float)) / 20 or 1.0


def log_density(squared_distances: np.ndarray, bandwidth: float) -> np.ndarray:
    """log p from each point's distances to its neighbours. The kernel itself underflows."""
    exponents = squared_distances.astype(np.float64) / -(bandwidth**2)
    peak = exponents.max(axis=1)
    logs = peak + np.log(np.exp(exponents - peak[:, None]).sum(axis=1))
    return logs - logs.max() - np.log(np.exp(logs - logs.max()).sum())


def densest_first(log_p: np.ndarray) -> np.ndarray:
    """The points in order of falling density; ties go to the lower index."""
    return np.argsort(-log_p, kind="stable")
