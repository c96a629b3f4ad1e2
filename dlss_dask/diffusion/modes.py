"""Parents, modes (Algorithm 1 of the paper) and the estimate of K."""

from dataclasses import dataclass

import numpy as np

from dlss_dask.compiled import kernel
from dlss_dask.diffusion.density import densest_first
from dlss_dask.diffusion.kdtree import box_distance, build_tree
from dlss_dask.diffusion.spectra import squared_distance

MAX_ESTIMATED_CLUSTERS = 9
"""The most that the estimate of K returns: the default ten eigenvectors resolve no more."""


@kernel
def _nearest_earlier(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row but the first, the nearest earlier row (the first on a tie) and its distance."""
    order, spans, low, high = build_tree(points, 16)
    first_leaf = len(spans) // 2
    earliest = np.full(len(spans), len(points))
    for node in range(len(spans) - 1, -1, -1):
        if node < first_leaf:
            earliest[node] = min(earliest[2 * node + 1], earliest[2 * node + 2])
        else:
            for place in range(spans[node, 0], spans[node, 1]):
                earliest[node] = min(earliest[node], order[place])
    nearest, distance = np.zeros(len(points), np.int64), np.zeros(len(points))
    stack, bounds = np.empty(128, np.int64), np.empty(128)
    for row in order:
        best, found = squared_distance(points, row, 0), np.int64(0)
        stack[0], bounds[0] = 0, 0.0
        depth = 1
        while depth > 0:
            depth -= 1
            node, bound = stack[depth], bounds[depth]
            if earliest[node] >= row or bound > best or (bound == best and earliest[node] > found):
                continue
            if node >= first_leaf:
                for place in range(spans[node, 0], spans[node, 1]):
                    other = order[place]
                    if other < row:
                        squared = squared_distance(points, row, other)
                        if squared < best or (squared == best and other < found):
                            best, found = squared, other
                continue
            left = box_distance(points, row, low, high, 2 * node + 1)
            right = box_distance(points, row, low, high, 2 * node + 2)
            stack[depth], bounds[depth] = 2 * node + 1 + (left <= right), max(left, right)
            stack[depth + 1], bounds[depth + 1] = 2 * node + 1 + (left > right), min(left, right)
            depth += 2
        nearest[row] = found
        distance[row] = np.sqrt(best)
    return nearest, distance


@dataclass(frozen=True)
class DensityTree:
    """Every point linked to its parent, the nearest denser point."""

    order: np.ndarray
    """The points, densest first."""
    parent: np.ndarray
    """The densest point is its own parent."""
    log_score: np.ndarray
    """log D_t = log p + log ρ_t (equation 6); -inf for a repeated spectrum."""

    @classmethod
    def of(cls, coordinates: np.ndarray, log_p: np.ndarray, twins: np.ndarray) -> "DensityTree":
        """Link the points by distance in `coordinates`; a repeat follows its first twin."""
        log_p = log_p[twins]
        order = densest_first(log_p)
        distinct = order[twins[order] == order]
        points = np.ascontiguousarray(coordinates[distinct], np.float64)
        nearest, distance = _nearest_earlier(points)
        distance[0] = np.linalg.norm(points - points[0], axis=1).max()
        distance = np.maximum(distance, np.finfo(float).tiny)
        parent, log_score = twins.copy(), np.full(len(twins), -np.inf)
        parent[distinct] = distinct[nearest]
        log_score[distinct] = log_p[distinct] + np.log(distance / distance.max())
        log_score[order[0]] = log_p[order[0]]  # ρ = 1, so the root is always the first mode
        return cls(order, parent, log_score)

    def modes(self, count: int) -> np.ndarray:
        """The `count` points of largest D_t, or all distinct points if there are fewer."""
        best = self.order[np.argsort(-self.log_score[self.order], kind="stable")[:count]]
        return best[np.isfinite(self.log_score[best])]

    def estimate_clusters(self) -> int:
        """K from the kink in the sorted D_t."""
        top = self.log_score[self.modes(MAX_ESTIMATED_CLUSTERS + 2)]
        if top.size < MAX_ESTIMATED_CLUSTERS + 2:
            return min(top.size, MAX_ESTIMATED_CLUSTERS)
        return kink(np.exp(top - top[0]))


def kink(scores: np.ndarray) -> int:
    """The paper's estimate of K from D_t in falling order.

    K is the last prominent peak of the drops between successive values: a local maximum, more
    than twice the drop before it and at least half the largest. Without one, K has the largest
    ratio of its drop to the next. The drop after the first value is left out of both rules,
    since ρ = 1 holds for the densest point by definition and that drop dwarfs the others.
    """
    drops = -np.diff(scores)  # drops[i] follows the first i + 1 values
    before, here, after = drops[:-2], drops[1:-1], drops[2:]
    prominent = (here > 2 * before) & (here > after) & (here >= here.max() / 2)
    if prominent.any():
        return int(np.flatnonzero(prominent)[-1]) + 2
    return int(np.argmax(here / np.maximum(after, np.finfo(float).eps * scores[0]))) + 2
