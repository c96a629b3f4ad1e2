"""Novelty detection: the Mahalanobis distance to the nearest training example."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dlss_dask.active.descriptors import Descriptors
from dlss_dask.active.distance_loops import least_squared_distances
from dlss_dask.active.examples import Examples
from dlss_dask.phases import Arrays
from dlss_dask.scene.clustering.kmeans import squared_distances
from dlss_dask.scene.clustering.node_graph import weighted_quantile
from dlss_dask.scene.preprocessing.mnf import MNF
from dlss_dask.scene.reduction.superpixels import group_means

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
_FAMILIAR = 0.25  # of the threshold; so little costs no confidence, and needs no second look
_DIRECTION_AXES = 4  # further axes of a spectrum's direction find no more
_DARKEST, _DIRECTION_WEIGHTS = (2, 8), (0, 50)
"""The darkest class's brightness in units of the noise, and the direction's weight there. A black
spectrum's direction is noise, which must not make its own class novel."""


class SceneSample(NamedTuple):
    """Mean features that stand for a scene, and the pixels that each stands for, and their MNF."""

    means: np.ndarray
    pixels: np.ndarray
    mnf: MNF


class _Directions(NamedTuple):
    """Adds spectra's directions to their features, so that the spectral angle counts too.

    In the features alone all dark ground lies close together, and a lake is near any shadow.
    """

    to_spectra: np.ndarray
    """(axis, feature and 1): gives spectra on their principal axes, in units of the noise."""
    weight: np.ndarray

    @classmethod
    def fit(cls, class_means: np.ndarray, mnf: MNF | None) -> "_Directions":
        if mnf is None or mnf.by_shape:  # such features are directions already
            return cls(np.zeros((0, class_means.shape[1] + 1), np.float32), np.array(0, np.float32))
        axes, sizes, _ = np.linalg.svd(np.vstack([mnf.loadings, mnf.mean]), full_matrices=False)
        matrix = axes * sizes / np.linalg.norm(mnf.loadings)
        darkest = np.linalg.norm(class_means @ matrix[:-1] + matrix[-1], axis=1).min()
        weight = np.interp(darkest, _DARKEST, _DIRECTION_WEIGHTS)
        return cls(np.array(matrix.T, np.float32), np.array(weight, np.float32))

    def added_to(self, features: np.ndarray) -> np.ndarray:
        """For (pixel, feature). Pixels are last in memory, as painting needs them."""
        spectra = self.to_spectra[:, :-1] @ features.T + self.to_spectra[:, -1:]
        factors = self.weight / np.sqrt(1 + np.einsum("ij,ij->j", spectra, spectra))
        return np.concatenate([features.T, factors * spectra[:_DIRECTION_AXES]]).T


def chance_of_a_taught_class(novelty: np.ndarray) -> np.ndarray:
    """Near 1 for ordinary pixels, a half at `NOVEL`, and soon 0 beyond."""
    familiar, novel = np.square(np.square(1 - novelty)), np.square(np.square(novelty))
    return np.asarray(familiar / (familiar + novel))


class _NearestExample(NamedTuple):
    """Some examples, whitened by the classes' pooled covariance, and how far from them is novel."""

    view: np.ndarray
    """Which of a descriptor's features count: 0 for its own, 1 for their near mean."""
    mean: np.ndarray
    whitening: np.ndarray
    centres: np.ndarray
    threshold: np.ndarray
    """The squared distance at which novelty is `NOVEL`."""
    to_spectra: np.ndarray
    direction_weight: np.ndarray
    """Its `_Directions`."""

    @classmethod
    def fit(
        cls, examples: Examples, kept: np.ndarray, view: int, scene: SceneSample | None
    ) -> "_NearestExample":
        """The threshold follows from how far the `kept` examples lie from other answers.

        Queries are chosen for being unlike each other, so the scene's median pixel may lower it.
        """
        table = examples.descriptors.features[:, view].astype(float)
        classes, ones = np.unique(examples.values, return_inverse=True)[1], np.ones(len(table))
        directions = _Directions.fit(
            group_means(classes, table, ones), scene.mnf if scene else None
        )
        table = directions.added_to(table)
        means = group_means(classes, table, ones)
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
            nodes = (directions.added_to(scene.means) - mean) @ whitening
            distances = least_squared_distances(nodes, centres)
            threshold = min(threshold, _FACTOR * weighted_quantile(distances, 0.5, scene.pixels))
        if len(means) > 1:
            least = max(least, _NEAREST_CLASS[0] * np.median(other))
        threshold = max(threshold, least)
        parts = (mean, whitening, centres, threshold, *directions)
        return cls(np.array(view), *(np.array(part, np.float32) for part in parts))

    def _whitened(self, descriptors: Descriptors) -> np.ndarray:
        directions = _Directions(self.to_spectra, self.direction_weight)
        table = directions.added_to(descriptors.features[:, int(self.view)])
        return np.asarray(self.whitening.T @ (table - self.mean).T).T

    def ratios(self, descriptors: Descriptors) -> np.ndarray:
        """The squared distances over the threshold."""
        distances = least_squared_distances(self._whitened(descriptors), self.centres)
        return np.asarray(distances / self.threshold)

    def having_seen(self, descriptors: Descriptors) -> "_NearestExample":
        return self._replace(centres=np.concatenate([self.centres, self._whitened(descriptors)]))

    def familiar_with(self, ordinary: Descriptors) -> "_NearestExample":
        factor = max(1.0, _FACTOR * float(np.quantile(self.ratios(ordinary), _QUANTILE)))
        return self._replace(threshold=self.threshold * np.float32(factor))


@dataclass(frozen=True)
class NoveltyDetector:
    """Judges a pixel by its near mean if context counts, and by its own features."""

    views: Sequence[_NearestExample]

    @classmethod
    def fit(
        cls, examples: Examples, kept: np.ndarray, context: bool, scene: SceneSample | None
    ) -> "NoveltyDetector":
        """Distances are to the `kept` examples."""
        views = (1, 0) if context else (0,)
        return cls([_NearestExample.fit(examples, kept, view, scene) for view in views])

    def arrays(self) -> Arrays:
        fields = zip(_NearestExample._fields, zip(*self.views, strict=True), strict=True)
        return {name: np.stack(parts) for name, parts in fields}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "NoveltyDetector":
        columns = (arrays[name] for name in _NearestExample._fields)
        return cls([_NearestExample(*parts) for parts in zip(*columns, strict=True)])

    def novelty(self, descriptors: Descriptors) -> np.ndarray:
        """From 0 to 1.

        At the border of two like classes a mean is of neither, so the pixel itself has a say.
        """
        ratios = self.views[0].ratios(descriptors)
        for own in self.views[1:]:
            odd = np.flatnonzero(ratios > _FAMILIAR)
            both = np.sqrt(ratios[odd] * own.ratios(descriptors[odd]))
            ratios[odd] = both.clip(_FAMILIAR, ratios[odd])
        return np.asarray(ratios / (ratios + 1))

    def having_seen(self, descriptors: Descriptors) -> "NoveltyDetector":
        """With these pixels among its examples."""
        return NoveltyDetector([view.having_seen(descriptors) for view in self.views])

    def familiar_with(self, ordinary: Descriptors) -> "NoveltyDetector":
        """With thresholds that leave few of these pixels novel."""
        return NoveltyDetector([view.familiar_with(ordinary) for view in self.views])
