"""One graph on the nodes: spectral edges between likes, spatial edges between neighbours."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dlss_dask.diffusion.graph import undirected
from dlss_dask.diffusion.neighbors import nearest_neighbors
from dlss_dask.scene.reduction.landmarks import Nodes

_SMALLEST_SCALE = 0.01  # in units of the noise
_NEIGHBOR_SHARE = 0.3  # of an average class: enough to span it, too few to reach the next
_NEIGHBORS = (5, 130)  # with fewer, a large scene's thin trails of mixed pixels come loose
_SHARPNESS = 3  # the furthest neighbour weighs about exp(-3) of the nearest
_LARGEST_EXPONENT = 25  # keeps every weight above zero in float32
_LEAST_DEGREE = 0.2  # of the median; a looser node would take up an eigenvector
_LEAST_SPATIAL = 0.02  # of all contacts; fainter spatial edges are not blown up to full weight


@dataclass(frozen=True)
class GraphWeights:
    """The settings of the edges' weights. docs/method.md says how they were chosen."""

    neighbors: int
    spatial_weight: float = 9.0
    """The total weight of the spatial edges, over that of the spectral edges."""
    spatial_width: float = 0.27
    """The spatial kernel's width, as a share of the median difference between neighbours."""
    texture_power: float = 1.3
    """Above 1, nodes with few spectral likes lean more on their spatial neighbours."""
    size_power: float = 0.4
    """How far a node of large superpixels, which are even ground, outweighs one of small ones."""

    @classmethod
    def for_classes(cls, nodes: Nodes, classes: int) -> "GraphWeights":
        """Each node gets about a third of a class as its spectral neighbours."""
        return cls(int(np.clip(_NEIGHBOR_SHARE * len(nodes.means) / classes, *_NEIGHBORS)))


def weighted_quantile(values: np.ndarray, share: float, weights: np.ndarray) -> float:
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))


def _spectral(nodes: Nodes, count: int) -> tuple[sparse.csr_array, np.ndarray]:
    """Nearest neighbours' weights with local (self-tuning) scaling, and each node's scale."""
    centred = nodes.means - np.median(nodes.means, axis=0)
    found = nearest_neighbors(centred, min(count, len(centred) - 1))
    squared = found.squared_distances
    scale = np.maximum(np.sqrt(squared.max(axis=1)), np.float32(_SMALLEST_SCALE))
    exponents = _SHARPNESS * squared / (scale[:, None] * scale[found.indices])
    weights = np.exp(-np.minimum(exponents, _LARGEST_EXPONENT))
    totals = weights.sum(axis=1, keepdims=True)
    weights *= np.maximum(1, _LEAST_DEGREE * np.median(totals) / totals)
    return undirected(found.indices, weights), scale


def _spatial(nodes: Nodes, scale: np.ndarray, settings: GraphWeights) -> sparse.csr_array:
    one, two = nodes.pairs.T
    weights = nodes.contacts
    if weights.size:
        squared = np.square(nodes.means[one] - nodes.means[two]).sum(axis=1, dtype=float)
        gaps = squared / (scale[one] * scale[two]) ** settings.texture_power
        width = settings.spatial_width * weighted_quantile(gaps, 0.5, weights)
        weights = weights * np.exp(-np.minimum(gaps / max(width, 1e-12), _LARGEST_EXPONENT))
    half = sparse.csr_array((weights, (one, two)), shape=(scale.size,) * 2)
    return half + half.T


def node_graph(nodes: Nodes, settings: GraphWeights) -> sparse.csr_array:
    """The symmetric float32 weights between two or more nodes."""
    spectral, scale = _spectral(nodes, settings.neighbors)
    members = sparse.diags_array(np.sqrt(nodes.regions))
    spectral = members @ spectral @ members
    spatial = _spatial(nodes, scale, settings)
    total = max(spatial.sum(), _LEAST_SPATIAL * nodes.contacts.sum(), 1e-12)
    graph = spectral + spatial * (settings.spatial_weight * spectral.sum() / total)
    sizes = sparse.diags_array((nodes.pixels / nodes.regions) ** settings.size_power)
    graph = sparse.csr_array(sizes @ graph @ sizes)
    parts = (
        graph.data.astype(np.float32),
        graph.indices.astype(np.int32),
        graph.indptr.astype(np.int32),
    )
    return sparse.csr_array(parts, shape=graph.shape)
