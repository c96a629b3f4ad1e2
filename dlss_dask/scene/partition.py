"""The scene-wide step: from nodes to classes."""

import warnings

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from dlss_dask.scene.eigenpairs import MAX_AUTO_CLASSES, Spectrum, rank_class_counts
from dlss_dask.scene.landmarks import Nodes
from dlss_dask.scene.painting import Painter
from dlss_dask.threads import one_thread

_CERTAINTY_WIDTH = 0.25  # a squared distance between unit vectors, 29° apart


def _cluster(nodes: Nodes, classes: int) -> tuple[np.ndarray, np.ndarray]:
    """K-means on the diffusion map. Returns each node's class from 0, and how sure that is."""
    count = len(nodes.means)
    if count <= classes or classes == 1:
        return np.arange(count) % classes, np.ones(count)
    spectrum = Spectrum.of(nodes, classes, 2 * classes + 2)
    embedding, weights = spectrum.embedding(classes), nodes.pixels.astype(float)
    rare = spectrum.rare_groups(classes)  # too light for K-means to find, so they are set aside
    weights[np.any(rare, axis=0) if rare else []] = 0
    common = classes - len(rare)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # fewer distinct nodes than classes
        fitted = KMeans(common, n_init=10, random_state=0).fit(embedding, sample_weight=weights)
    squared = cdist(embedding, fitted.cluster_centers_, "sqeuclidean")
    certainty = softmax(-squared / _CERTAINTY_WIDTH, axis=1).max(axis=1)
    labels = fitted.labels_
    for label, group in enumerate(rare, common):
        labels[group], certainty[group] = label, 1
    return np.unique(labels, return_inverse=True)[1], certainty


def partition(nodes: Nodes, classes: int | str) -> tuple[Painter, list[tuple[int, float]]]:
    """Cluster the nodes. For "auto", also returns the likeliest numbers of classes, best first."""
    with one_thread():
        ranking: list[tuple[int, float]] = []
        if not isinstance(classes, int):
            few = len(nodes.means) <= MAX_AUTO_CLASSES and nodes.regions.sum() > len(nodes.means)
            few = few or len(nodes.means) < 3  # a handful of distinct spectra: each is a class
            ranking = [(len(nodes.means), 0.0)] if few else rank_class_counts(nodes)
            classes = ranking[0][0]
        return Painter.of(nodes, *_cluster(nodes, classes)), ranking
