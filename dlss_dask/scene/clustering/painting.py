"""From the nodes' classes to each pixel's class and confidence."""

import math
from dataclasses import dataclass, field

import numpy as np

from dlss_dask.compiled import sum_kernel
from dlss_dask.scene.clustering.kmeans import squared_distances
from dlss_dask.scene.reduction.landmarks import Nodes
from dlss_dask.scene.reduction.superpixels import group_means

HALO = 2
"""How far beyond a window its painting looks. Looking across tile borders removes seams."""

_OFFSETS = np.arange(-HALO, HALO + 1) ** 2
_VOTE_WIDTH = 1.2  # in pixels; about a superpixel's radius
_WINDOW = np.exp(-(_OFFSETS[:, None] + _OFFSETS) / (2 * _VOTE_WIDTH**2)).astype(np.float32)
_VOTE_WEIGHT = 1.1  # united neighbours outvote a class mean that is three times nearer
_SPIKE_QUANTILE, _SPIKE_FACTOR = 0.99, 20  # a node this far out must not move its class's mean
_FULL_TRUST = 0.9  # the share of pixels explained by class means at which trust is 1
_TRUST_POWER = 4  # trust falls fast where the means do not explain the classes
_LEAST_FLOOR = 1e-3  # in squared units of the noise; keeps the logarithm finite
_MARGINS, _CHANCES = (0, 0.25, 0.5, 0.7, 0.85, 1), (0.38, 0.54, 0.73, 0.9, 0.98, 1)
"""How often pixels with such a margin are right, pooled over the scenes of docs/method.md."""


@dataclass(frozen=True)
class Painter:
    """A pixel classifier: Mahalanobis distance to the class means, and a vote of nodes around."""

    classes: np.ndarray
    """By value in the node map: the node's class, from 0."""
    certainty: np.ndarray
    """By value in the node map: how sure that class is, 0..1."""
    means: np.ndarray
    floor: float
    """Squared distances to a class's mean well below this are all as good."""
    trust: float
    """How much a pixel's own features count."""
    metric: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """Whitens what varies within classes, such as a drift. Version 0.2 stored none."""

    @classmethod
    def of(cls, nodes: Nodes, classes: np.ndarray, certainty: np.ndarray) -> "Painter":
        """Features count as far as the nearest class mean explains the nodes' classes.

        In a scene of gradual mixtures it does, and pixels follow their own spectra. Among fields
        of much the same crop it does not, and pixels follow their surroundings.
        """
        rows, weights = np.arange(classes.size), nodes.pixels.astype(float)
        own = np.square(nodes.means - group_means(classes, nodes.means, weights)[classes]).sum(1)
        weights[own > _SPIKE_FACTOR * np.quantile(own, _SPIKE_QUANTILE)] *= 1e-6
        means = group_means(classes, nodes.means, weights)
        within = nodes.means - means[classes]
        shares = weights / np.sqrt(np.bincount(classes, weights))[classes]  # small classes count
        covariance = (within.T * shares) @ within / shares.sum() + np.eye(means.shape[1])
        metric = np.linalg.cholesky(np.linalg.inv(covariance))
        squared = squared_distances(nodes.means @ metric, means @ metric)
        explained = np.average(squared.argmin(axis=1) == classes, weights=weights)
        floor = np.average(squared[rows, classes], weights=weights) / 2 + _LEAST_FLOOR
        return cls(
            classes[nodes.index].astype(np.int32),
            certainty[nodes.index].astype(np.float32),
            means.astype(np.float32),
            float(floor),
            float((explained / _FULL_TRUST) ** _TRUST_POWER),
            metric.astype(np.float32),
        )

    def paint(
        self, features: np.ndarray, node_map: np.ndarray, top: int = 0, left: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Labels from 1 and confidence for a window that starts at (top, left) in `node_map`.

        `node_map` reaches `HALO` pixels beyond the window wherever the scene does.
        """
        labels = np.zeros(features.shape[:2], np.uint8)
        margin, sure = np.zeros(labels.shape, np.float32), np.zeros(labels.shape, np.float32)
        votes, squared = np.zeros((2, len(self.means)), np.float32)
        points, means = np.ascontiguousarray(features, np.float32), self.means
        if self.metric.size:
            points, means = _transformed(points, self.metric), _transformed(means, self.metric)
        _paint(
            points,
            _with_halo(node_map, top, left, labels.shape),
            (self.classes, self.certainty, means, float(self.floor), float(self.trust)),
            (_WINDOW, votes, squared),
            (labels, margin, sure),
        )
        confidence = np.tanh(margin / 2) * sure
        chance = np.interp(confidence, _MARGINS, _CHANCES).astype(np.float32)
        return labels, chance * (labels > 0)


def _transformed(points: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """By way of float64, so that no result depends on how many points there are."""
    table = points.reshape(-1, len(matrix)).astype(float)
    return (table @ matrix).astype(np.float32).reshape(points.shape)


def _with_halo(node_map: np.ndarray, top: int, left: int, shape: tuple[int, ...]) -> np.ndarray:
    """The window and `HALO` pixels around it, with nodata beyond the scene."""
    padded = np.pad(node_map, HALO)
    around = padded[top : top + shape[0] + 2 * HALO, left : left + shape[1] + 2 * HALO]
    return np.ascontiguousarray(around)


@sum_kernel
def _paint(
    features: np.ndarray,
    node_map: np.ndarray,
    painter: tuple[np.ndarray, np.ndarray, np.ndarray, float, float],
    work: tuple[np.ndarray, np.ndarray, np.ndarray],
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Each pixel's label, its lead over the runner-up, and the certainty of the nodes around."""
    classes, certainty, means, floor, trust = painter
    window, votes, squared = work
    labels, margins, sureness = out
    for row in range(labels.shape[0]):
        for col in range(labels.shape[1]):
            if node_map[row + HALO, col + HALO] == 0:
                continue
            total = sure = np.float32(0)
            for down in range(window.shape[0]):
                for across in range(window.shape[1]):
                    node = node_map[row + down, col + across]
                    if node:
                        weight = window[down, across]
                        votes[np.uint64(classes[node])] += weight
                        sure += weight * certainty[node]
                        total += weight
            closest = second_closest = np.float32(np.inf)
            for kind in range(votes.size):
                distance = np.float32(floor)
                for axis in range(means.shape[1]):
                    step = features[row, col, axis] - means[kind, axis]
                    distance += step * step
                squared[kind] = distance
                further = closest if closest > distance else distance
                second_closest = further if further < second_closest else second_closest
                closest = distance if distance < closest else closest
            best = runner_up = -np.inf
            for kind in range(votes.size):
                if votes[kind] > 0 or squared[kind] <= second_closest:  # no other can be placed
                    score = _VOTE_WEIGHT * votes[kind] / total - trust * math.log(squared[kind])
                    if score > best:
                        best, runner_up, labels[row, col] = score, best, kind + 1
                    elif score > runner_up:
                        runner_up = score
                votes[kind] = 0
            margins[row, col], sureness[row, col] = best - runner_up, sure / total


def largest_first(counts: np.ndarray) -> np.ndarray:
    """The table that renumbers labels by falling pixel count. `counts[0]` is nodata's."""
    table = np.zeros(counts.size, np.uint8)
    table[1 + np.argsort(-counts[1:], kind="stable")] = np.arange(1, counts.size)
    return table
