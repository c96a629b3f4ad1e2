"""The Gaussian process's covariance: a weighted sum of a graph, a linear and Cauchy kernels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dlss_dask.active.descriptors import Descriptors
from dlss_dask.active.distance_loops import add_cauchy, cauchy_terms
from dlss_dask.diffusion.embedding import diffusion_map
from dlss_dask.scene.clustering.node_graph import GraphWeights, node_graph, weighted_quantile
from dlss_dask.scene.preprocessing.mnf import MNF
from dlss_dask.scene.reduction.landmarks import Nodes

_WEIGHTS = GraphWeights(neighbors=10, spatial_weight=4.0, spatial_width=0.8, texture_power=0.75)
"""A more local graph than clustering uses, since answers can join what it leaves apart."""
_EIGENVECTORS = 128  # several for each class and field; the other kernels cover the rest
_EPSILON = 0.002  # bounds the variance of the smoothest eigenvectors
_TAPER = 0.99  # fades the last eigenvectors out, so that where the basis ends matters little


def graph_basis(nodes: Nodes) -> np.ndarray:
    """(value in the node map, axis), with rows of length 1, and 0 for nodata."""
    if len(nodes.means) <= _WEIGHTS.neighbors:
        basis = np.eye(len(nodes.means))
    else:
        found = diffusion_map(node_graph(nodes, _WEIGHTS), _EIGENVECTORS)
        variances = 1 / (1 - found.eigenvalues + _EPSILON)
        basis = found.eigenvectors * np.sqrt(variances - _TAPER * variances[-1])
        basis /= np.linalg.norm(basis, axis=1, keepdims=True)
    return np.asarray(basis[nodes.index] * (nodes.index >= 0)[:, None], np.float32)


_SOURCES = (0, 0, 1, 2)
"""The features behind each space: a pixel's own, those as spectra, the near and the wide mean."""
_SCALES = (0.5, 1.5)  # length scales of the kernels in each space, beside a spread of 1
_WHITENING = 0.75  # a mean has little noise, so its weak axes may count nearly as the strong ones
_OUTLIER_QUANTILE = 0.99  # nodes further out do not set a space's spread
_LINEAR_REACH = 4.0  # in spreads; an outlier must not swing the linear kernel
_ELEMENTS = 2**16  # of a kernel matrix at a time, which then stays in the processor's cache

PRIOR_WEIGHTS = np.array([1.0, 0.3, *[0.15] * (len(_SOURCES) * len(_SCALES))])
"""Of the graph, the linear kernel, and each space at each length scale, before any answer."""
SPECTRAL_WEIGHTS = np.array([0.0, 0.9, 0.015, 0.3, 0.015, 0.3])
"""The first of those, for a pixel alone. Smooth kernels carry best to fields without an answer."""


class KernelInputs(NamedTuple):
    """Scaled descriptors, in the feature spaces of the kernels."""

    spaces: np.ndarray
    """(space, pixel, axis), each of spread 1."""
    graph: np.ndarray
    linear: np.ndarray

    def take(self, rows: np.ndarray | slice | list[int]) -> "KernelInputs":
        return KernelInputs(self.spaces[:, rows], self.graph[rows], self.linear[rows])

    @property
    def size(self) -> int:
        return len(self.graph)


@dataclass(frozen=True)
class Scaler:
    """A robust scaler of descriptors, fitted to one scene. Its field names are stored keys."""

    centre: np.ndarray
    maps: np.ndarray
    """(space, feature, axis)."""

    @classmethod
    def of(cls, means: np.ndarray, pixels: np.ndarray, mnf: MNF) -> "Scaler":
        """From the features and sizes of the scene's nodes."""
        weights = pixels.astype(float)
        centre = np.array([weighted_quantile(axis, 0.5, weights) for axis in means.T])
        centred = means - centre

        def spread(squares: np.ndarray) -> float:
            limit = weighted_quantile(squares, _OUTLIER_QUANTILE, weights) or np.inf
            return float(np.sqrt(np.average(np.minimum(squares, limit), weights=weights)))

        axes, sizes, _ = np.linalg.svd(mnf.loadings, full_matrices=False)
        deviations = np.hypot([spread(axis**2) for axis in centred.T], 1)
        maps = [np.eye(centre.size), axes * sizes, *[np.diag(deviations**-_WHITENING)] * 2]
        maps = [one / (spread(np.square(centred @ one).sum(axis=1)) or 1) for one in maps]
        return cls(centre.astype(np.float32), np.array(maps, np.float32))

    def transform(self, descriptors: Descriptors) -> KernelInputs:
        spaces = np.empty((len(self.maps), self.maps.shape[2], len(descriptors)), np.float32)
        centred = descriptors.features.transpose(1, 2, 0) - self.centre[:, None]
        for space, source in enumerate(_SOURCES):  # with pixels last, as painting needs them
            np.matmul(self.maps[space].T, centred[source], out=spaces[space])
        sizes = np.sqrt(np.einsum("ij,ij->j", spaces[0], spaces[0]))
        linear = spaces[0] / np.maximum(sizes / _LINEAR_REACH, 1)
        return KernelInputs(spaces.transpose(0, 2, 1), descriptors.graph, linear.T)


def _distance_factors(one: np.ndarray, two: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two stacks of matrices whose products are the squared distances between rows."""
    sizes, ones = [np.square(x).sum(axis=2, keepdims=True) for x in (one, two)], np.ones_like
    left = np.concatenate([-2 * one, sizes[0], ones(sizes[0])], axis=2)
    right = np.concatenate([two, ones(sizes[1]), sizes[1]], axis=2)
    return left, np.ascontiguousarray(right.transpose(0, 2, 1))


def as_float64(points: KernelInputs) -> KernelInputs:
    """In float64, which the matrices that are inverted need."""
    return KernelInputs(*(part.astype(float) for part in points))


def kernel_matrices(points: KernelInputs) -> np.ndarray:
    """(kernel, pixel, pixel), in the order of the weights. Cauchy is rational quadratic, α = 1."""
    points = as_float64(points)
    distances = np.abs(np.matmul(*_distance_factors(points.spaces, points.spaces)))
    cauchy = [1 / (1 + squared / width**2) for squared in distances for width in _SCALES]
    return np.array([points.graph @ points.graph.T, points.linear @ points.linear.T, *cauchy])


def space_terms(weights: np.ndarray) -> np.ndarray:
    """The `cauchy_terms` of the first `spaces`, which have these weights."""
    return cauchy_terms(weights[2:].reshape(-1, len(_SCALES)), _SCALES)


def covariance(one: KernelInputs, two: KernelInputs, weights: np.ndarray) -> np.ndarray:
    """(pixel of one, pixel of two)."""
    graph, linear = weights[:2].tolist()
    if graph:
        own = np.hstack([graph * two.graph, linear * two.linear])
        found = np.hstack([one.graph, one.linear]) @ own.T
    else:
        found = one.linear @ (linear * two.linear.T)
    terms, step = space_terms(weights).astype(found.dtype), 1 + _ELEMENTS // max(two.size, 1)
    left, right = _distance_factors(one.spaces[: len(terms)], two.spaces[: len(terms)])
    for rows in (slice(start, start + step) for start in range(0, one.size, step)):
        for space, own in enumerate(terms):
            add_cauchy((left[space, rows] @ right[space]).ravel(), own, found[rows].reshape(-1))
    return np.asarray(found)


def variance(points: KernelInputs, weights: np.ndarray) -> np.ndarray:
    """The covariance of each pixel with itself."""
    graph, linear = (np.square(part).sum(axis=1) for part in (points.graph, points.linear))
    return np.asarray(weights[0] * graph + weights[1] * linear + weights[2:].sum())
