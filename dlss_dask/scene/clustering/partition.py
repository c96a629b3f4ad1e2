"""The scene-wide step: from nodes to classes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dlss_dask.scene.clustering.blending import Blend, NodeCoordinates
from dlss_dask.scene.clustering.eigenpairs import (
    MAX_AUTO_CLASSES,
    NodeDiffusionMap,
    rank_class_counts,
)
from dlss_dask.scene.clustering.kmeans import kmeans, squared_distances
from dlss_dask.scene.preprocessing.mnf import MNF
from dlss_dask.scene.reduction.landmarks import Nodes
from dlss_dask.threads import one_thread


class Partition(NamedTuple):
    """Each node's class from 0 and how sure that is, and what the map's own check found."""

    classes: np.ndarray
    certainty: np.ndarray
    blending: float = 0.0
    """How far the spectra had to count beside the diffusion map, 0..1."""
    unexplained: float = 0.0
    least_unexplained: float = 0.0
    """The share of the spectra's spread that the classes leave, and that K-means on them does."""


def _kmeans_with_rare(
    points: np.ndarray, weights: np.ndarray, count: int, rare: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """K-means, and how much nearer each point is to its centre than to the next, 0..1.

    The `rare` groups are too light for K-means to find, so they are set aside.
    """
    common = count - len(rare)
    labels, centres = kmeans(points, weights * ~np.any(rare, axis=0), common)
    certainty = np.ones(len(points))
    if common > 1:
        first, second = np.sort(squared_distances(points, centres))[:, :2].T
        certainty -= first / np.maximum(second, 1e-24)
    for label, group in enumerate(rare, common):
        labels[group], certainty[group] = label, 1
    return np.unique(labels, return_inverse=True)[1], certainty


@dataclass(frozen=True)
class InitialClustering:
    """Spectral clustering (K-means on the diffusion map), and what is needed to check it."""

    diffusion: NodeDiffusionMap
    coordinates: NodeCoordinates
    count: int
    plain: Partition

    @classmethod
    def of(cls, nodes: Nodes, mnf: MNF, count: int) -> "InitialClustering":
        diffusion, coordinates = (
            NodeDiffusionMap.of(nodes, count, 2 * count + 2),
            NodeCoordinates.of(nodes, mnf),
        )
        rare = diffusion.rare_groups(count)
        classes, certainty = _kmeans_with_rare(
            diffusion.embedding(count), coordinates.pixels, count, rare
        )
        least = coordinates.unexplained(
            kmeans(coordinates.spectra, coordinates.pixels, count, starts=2)[0]
        )
        plain = Partition(classes, certainty, 0.0, coordinates.unexplained(classes), least)
        return cls(diffusion, coordinates, count, plain)

    def with_blending(self, blend: Blend) -> Partition:
        """The plain classes or, as far as those explain too little, ones that heed the spectra."""
        plain, coordinates, count = self.plain, self.coordinates, self.count
        conductance = self.diffusion.largest_conductance(plain.classes)
        if not (
            strength := blend.strength(plain.unexplained, plain.least_unexplained, conductance)
        ):
            return plain
        points, factors = coordinates.blended(self.diffusion.embedding(count), blend, strength)
        rare = self.diffusion.rare_groups(count)
        classes, certainty = _kmeans_with_rare(points, coordinates.pixels * factors, count, rare)
        left = coordinates.unexplained(classes)
        return Partition(classes, certainty, strength, left, plain.least_unexplained)


def partition(
    nodes: Nodes, mnf: MNF, classes: int | str
) -> tuple[Partition, list[tuple[int, float]]]:
    """Cluster the nodes. For "auto", also returns the likeliest numbers of classes, best first."""
    with one_thread():
        count = len(nodes.means)
        ranking: list[tuple[int, float]] = []
        if not isinstance(classes, int):
            few = count < 3 or (count <= MAX_AUTO_CLASSES and nodes.regions.sum() > count)
            ranking = [(count, 0.0)] if few else rank_class_counts(nodes)  # few: each is a class
            classes = ranking[0][0]
        if count <= classes or classes == 1:
            return Partition(np.arange(count) % classes, np.ones(count)), ranking
        return InitialClustering.of(nodes, mnf, classes).with_blending(Blend()), ranking
