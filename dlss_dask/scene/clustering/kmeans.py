"""Weighted K-means on a few thousand points.

Importing scikit-learn's takes a quarter of a small scene's whole run, so this stands in for it.
"""

import numpy as np

_MOST_STEPS = 100


def squared_distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """(point, other), in float64."""
    centre = np.median(others, axis=0).astype(float)
    one, two = points - centre, others - centre
    found = one @ (-2 * two.T) + np.square(two).sum(axis=1) + np.square(one).sum(axis=1)[:, None]
    return np.asarray(np.maximum(found, 0, out=found))


def _kmeans_plus_plus(
    left: np.ndarray, right: np.ndarray, weights: np.ndarray, count: int, seed: int
) -> list[int]:
    """Greedy k-means++: of a few points drawn by their cost, take the one that saves most."""
    random, draws = np.random.default_rng(seed), 2 + int(np.log(count))
    gaps, chosen = np.full(len(left), np.inf), list[int]()
    for _ in range(count):
        costs = np.cumsum(weights * gaps if chosen else weights)
        drawn = np.searchsorted(costs, random.random(draws if chosen else 1) * costs[-1])
        after = np.minimum(gaps, np.maximum(right[drawn] @ left.T, 0))
        gaps = after[best := int((after @ weights).argmin())]
        chosen.append(int(drawn[best]))
    return chosen


def kmeans(
    points: np.ndarray, weights: np.ndarray, count: int, starts: int = 10
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's cluster, and the centres, from the best of several seeded starts."""
    sizes, ones = np.square(points).sum(axis=1, keepdims=True), np.ones((len(points), 1))
    left, right = np.hstack([points, ones, sizes]), np.hstack([-2 * points, sizes, ones])
    weighted, found = left[:, :-1] * weights[:, None], []
    for start in range(starts):
        centres = points[_kmeans_plus_plus(left, right, weights, count, start)]
        labels, sums = np.full(len(points), count), np.zeros((count + 1, weighted.shape[1]))
        for _ in range(_MOST_STEPS):
            gaps = left[:, :-1] @ np.vstack([-2 * centres.T, np.square(centres).sum(axis=1)])
            nearest = gaps.argmin(axis=1)
            if not (moved := np.flatnonzero(nearest != labels)).size:
                break
            members = np.eye(count + 1)
            sums += (members[nearest[moved]] - members[labels[moved]]).T @ weighted[moved]
            labels, filled = nearest, np.bincount(nearest, weights, count) > 0
            centres[filled] = sums[:count][filled, :-1] / sums[:count][filled, -1:]
        found.append(
            (float(weights @ gaps[np.arange(labels.size), labels]), start, labels, centres)
        )
    return min(found)[2:]
