"""Novelty detection: the Mahalanobis distance to the nearest training example."""

from typing import NamedTuple

import numpy as np

from dlss_dask.active.descriptors import Descriptors
from dlss_dask.active.distance_loops import least_squared_distances
from dlss_dask.active.examples import Examples
from dlss_dask.scene.clustering.kmeans import squared_distances
from dlss_dask.scene.clustering.node_graph import weighted_quantile

NOVEL = 0.5
"""Pixels with more `novelty` count as unlike anything taught."""
MANY_NOVEL = 0.1
"""A larger share of novel pixels is worth a warning."""
_QUANTILE, _FACTOR = 0.75, 5.0
"""Novelty is `NOVEL` at this many times that quantile of familiar pixels' squared distances."""
_LEAST = 1.5  # times that quantile, and times a class's own variance; less is never novel
_SHRINKAGE = 0.5  # of the classes' covariance: a few examples show only some ways to vary
_NOISE = (1.0, 0.2)  # the variance of a pixel's own features, and of their near mean
_NEAREST_CLASS = (0.1, 2.0)
"""Factors on the squared distance to the nearest other class. Less than the first is never novel,
however even the classes are. More than the second is, if a class has one answer to go by."""


class SceneSample(NamedTuple):
    """Mean features that stand for a scene, and the pixels that each stands for."""

    means: np.ndarray
    pixels: np.ndarray


def chance_of_a_taught_class(novelty: np.ndarray) -> np.ndarray:
    """Near 1 for ordinary pixels, a half at `NOVEL`, and soon 0 beyond."""
    familiar, novel = np.square(np.square(1 - novelty)), np.square(np.square(novelty))
    return np.asarray(familiar / (familiar + novel))


class NoveltyDetector(NamedTuple):
    """Some examples, whitened by the classes' pooled covariance, and how far from them is novel."""

    view: np.ndarray
    """Which of a descriptor's features count: 0 for its own, 1 for their near mean."""
    mean: np.ndarray
    whitening: np.ndarray
    centres: np.ndarray
    threshold: np.ndarray
    """The squared distance at which novelty is `NOVEL`."""

    @classmethod
    def fit(
        cls, examples: Examples, kept: np.ndarray, context: bool, scene: SceneSample | None
    ) -> "NoveltyDetector":
        """The threshold follows from how far the `kept` examples lie from other answers.

        Queries are chosen for being unlike each other, so the scene's median pixel may lower it.
        """
        view = int(context)
        table = examples.descriptors.features[:, view].astype(float)
        classes = np.unique(examples.values, return_inverse=True)[1]
        means = np.array([table[classes == one].mean(axis=0) for one in range(classes.max() + 1)])
        residuals = table - means[classes]
        spread = residuals.T @ residuals / max(len(table) - len(means), 1)
        ridge = _SHRINKAGE * spread.diagonal().mean() * np.eye(len(spread))
        spread += _NOISE[view] * np.eye(len(spread))
        whitening, mean = np.linalg.inv(np.linalg.cholesky(spread + ridge)).T, means.mean(axis=0)
        variance = np.trace(whitening.T @ spread @ whitening)

        centres, classes, groups = (table[kept] - mean) @ whitening, classes[kept], examples.groups
        apart = squared_distances(centres, centres)
        apart[groups[kept, None] == groups[kept]] = np.inf
        same = classes[:, None] == classes
        own, other = (np.where(which, apart, np.inf).min(axis=0) for which in (same, ~same))
        limits = np.where(np.isfinite(own), _FACTOR * own, _NEAREST_CLASS[1] * other)
        threshold = np.quantile(limits, _QUANTILE, method="lower")
        least = _LEAST * max(variance, threshold / _FACTOR)
        if scene:
            distances = least_squared_distances((scene.means - mean) @ whitening, centres)
            threshold = min(threshold, _FACTOR * weighted_quantile(distances, 0.5, scene.pixels))
        if len(means) > 1:
            least = max(least, _NEAREST_CLASS[0] * np.median(other))
        threshold = max(threshold, least)
        arrays = (np.array(part, np.float32) for part in (mean, whitening, centres, threshold))
        return cls(np.array(view), *arrays)

    def _whitened(self, descriptors: Descriptors) -> np.ndarray:
        return np.asarray(
            self.whitening.T @ (descriptors.features[:, int(self.view)] - self.mean).T
        ).T

    def _distances(self, descriptors: Descriptors) -> np.ndarray:
        return least_squared_distances(self._whitened(descriptors), self.centres)

    def novelty(self, descriptors: Descriptors) -> np.ndarray:
        """From 0 to 1."""
        distances = self._distances(descriptors)
        return np.asarray(distances / (distances + self.threshold))

    def having_seen(self, descriptors: Descriptors) -> "NoveltyDetector":
        """With these pixels among its examples."""
        return self._replace(centres=np.concatenate([self.centres, self._whitened(descriptors)]))

    def familiar_with(self, ordinary: Descriptors) -> "NoveltyDetector":
        """With a threshold that leaves few of these pixels novel."""
        least = _FACTOR * np.quantile(self._distances(ordinary), _QUANTILE)
        return self._replace(threshold=np.maximum(self.threshold, least, dtype=np.float32))
