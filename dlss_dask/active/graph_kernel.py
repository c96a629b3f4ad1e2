"""The graph kernel: a Gaussian random field on the nodes, as a basis whose row products give it.

Its covariance is about (L + εD)⁻¹, kept as the graph's leading eigenvectors.
"""

import numpy as np

from dlss_dask.diffusion.embedding import diffusion_map
from dlss_dask.scene.clustering.node_graph import GraphWeights, node_graph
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
