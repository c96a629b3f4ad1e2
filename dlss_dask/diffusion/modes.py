"""Parents, modes (Algorithm 1 of the paper) and the estimate of K."""

from dataclasses import dataclass

import numpy as np

from dlss_dask.compiled import kernel
from dlss_dask.diffusion.density import densest_first
from dlss_dask.diffusion.kdtree import box_distance, build_tree
from dlss_dask.diffusion.spectra import squared_distance

MAX_ESTIMATED_CLUSTERS = 9
"""The most that the estimate of K returns: the default ten eigenvectors resolve no more."""

_LEAF_SIZE = 16  # smaller leaves cost more in boxes than they save in points
_DEEPEST = 128  # a search's stack grows by one node a level


@kernel
def _search(
    points: np.ndarray,
    order: np.ndarray,
    spans: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    earliest: np.ndarray,
    stack: np.ndarray,
    bounds: np.ndarray,
    nearest: np.ndarray,
    distance: np.ndarray,
) -> None:
    """`points` are in the tree's `order`. `nearest` and `distance` start as those of row 0."""
    first_leaf = spans.shape[0] >> 1
    for own in range(order.size):
        row = order[own]
        best, found = distance[row], nearest[row]
        stack[0], bounds[0] = 0, 0.0
        depth = 1
        while depth > 0:
            depth -= 1
            node, bound = stack[depth], bounds[depth]
            first = earliest[node]
            if (first >= row) | (bound > best) | ((bound == best) & (first > found)):
                continue
            if node >= first_leaf:
                for place in range(spans[node, 0], spans[node, 1]):
                    other = order[place]
                    if other < row:
                        squared = squared_distance(points, own, place)
                        if (squared < best) | ((squared == best) & (other < found)):
                            best, found = squared, other
                continue
            left = box_distance(points, own, low, high, 2 * node + 1)
            right = box_distance(points, own, low, high, 2 * node + 2)
            swap = left <= right  # the nearer child goes on top
            stack[depth + swap], bounds[depth + swap] = 2 * node + 1, left
            stack[depth + 1 - swap], bounds[depth + 1 - swap] = 2 * node + 2, right
            depth += 2
        nearest[row], distance[row] = found, best


def _nearest_earlier(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row but the first, the nearest earlier row (the first on a tie) and its distance."""
    order, spans, low, high = build_tree(points, _LEAF_SIZE)
    levels = [np.minimum.reduceat(order, spans[len(spans) // 2 :, 0])]
    while levels[0].size > 1:
        levels.insert(0, levels[0].reshape(-1, 2).min(axis=1))
    nearest, squared = np.zeros(len(points), np.int64), np.square(points - points[0]).sum(axis=1)
    tree = (order, spans, low, high, np.concatenate(levels))
    _search(
        points[order], *tree, np.empty(_DEEPEST, np.int64), np.empty(_DEEPEST), nearest, squared
    )
    return nearest, np.sqrt(squared)


@dataclass(frozen=True)
class DensityTree:
    """The tree of density peaks: every point linked to its parent, the nearest denser point."""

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
        return elbow(np.exp(top - top[0]))


def elbow(scores: np.ndarray) -> int:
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
