"""The classes as a Gaussian field on the node graph.

The covariance is about (L + εD)⁻¹, kept as the graph's leading eigenvectors, plus a linear term
in the features, which places the borders between gradual mixtures.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from dlss_dask.diffusion.embedding import diffusion_map
from dlss_dask.scene.landmarks import Nodes
from dlss_dask.scene.node_graph import Recipe, node_graph, weighted_quantile

_RECIPE = Recipe(neighbors=10, spatial_weight=4.0, spatial_width=0.8, texture_power=0.75)
"""A more local graph than clustering uses, since answers can join what it leaves apart."""
_EIGENVECTORS = 128  # several for each class and field; the local term covers the rest
_EPSILON = 0.002  # bounds the variance of the smoothest eigenvectors
_TAPER = 0.99  # fades the last eigenvectors out, so that where the basis ends matters little
_SPIKE_QUANTILE = 0.99  # nodes twice as far out as this are pulled in
_REACH_NODES = 200  # a sample that is enough for a median
_NOISE = 0.15  # the variance of an answer, as a node may hold several classes
_SKIP_NOISE = 1.0
"""A skip tells nothing, but its likes are as hard to answer, so they count as partly seen."""
_LOCAL_WEIGHT = 0.12  # small, so that it decides only where the basis does not
_MARGIN_SCALE = 0.6  # in deviations; a node with a wider margin counts as settled
_SETTLED_WEIGHT = 0.05  # settled ground is still asked about at last: it may hide a class


def field_basis(nodes: Nodes) -> tuple[np.ndarray, float]:
    """(node, axis) whose row products are the covariance, and the reach of its local term."""
    centred = nodes.means - np.median(nodes.means, axis=0)
    sizes = np.linalg.norm(centred, axis=1)
    centred /= np.maximum(sizes / (2 * np.quantile(sizes, _SPIKE_QUANTILE) or 1), 1)[:, None]
    linear = centred / (
        np.sqrt(np.average(np.square(centred).sum(axis=1), weights=nodes.pixels)) or 1
    )
    if len(centred) <= _RECIPE.neighbors:
        return np.hstack([np.eye(len(centred)), linear]).astype(np.float32), 1.0
    found = diffusion_map(node_graph(nodes, _RECIPE), _EIGENVECTORS)
    variances = 1 / (1 - found.eigenvalues + _EPSILON)
    smooth = found.eigenvectors * np.sqrt(variances - _TAPER * variances[-1])
    smooth /= np.linalg.norm(smooth, axis=1, keepdims=True)
    some = slice(None, None, max(1, len(centred) // _REACH_NODES))
    squared = np.sort(cdist(nodes.means[some], nodes.means, "sqeuclidean"))[:, _RECIPE.neighbors]
    reach = weighted_quantile(squared, 0.5, nodes.pixels[some])
    return np.hstack([smooth, linear]).astype(np.float32), max(reach, 1e-6)


@dataclass(frozen=True)
class Field:
    """Predicts every node's class from the answered nodes, and picks the nodes to ask next."""

    nodes: Nodes
    basis: np.ndarray
    reach: float

    def _covariance(self, rows: np.ndarray | slice, columns: np.ndarray) -> np.ndarray:
        """With a short-range term, so that an answer carries to likes that the basis blurs."""
        squared = cdist(self.nodes.means[rows], self.nodes.means[columns], "sqeuclidean")
        smooth = self.basis[rows].astype(float) @ self.basis[columns].T
        return np.asarray(smooth + _LOCAL_WEIGHT * np.exp(-squared / self.reach))

    def scores(self, answered: np.ndarray, classes: np.ndarray) -> np.ndarray:
        """(node, class): the field's mean, given each answer's node and its class from 0."""
        known, position = np.unique(answered, return_inverse=True)
        votes = np.zeros((known.size, classes.max() + 1))
        np.add.at(votes, (position, classes), 1)
        counts = votes.sum(axis=1)
        system = self._covariance(known, known) + np.diag(_NOISE / counts)
        shares = votes / counts[:, None]
        found = self._covariance(slice(None), known) @ np.linalg.solve(system, shares)
        found[known] += 2 * shares  # an answered node takes its answer
        return found

    def choose(
        self,
        count: int,
        room: np.ndarray,
        answered: np.ndarray,
        classes: np.ndarray,
        skipped: np.ndarray,
    ) -> np.ndarray:
        """Up to `count` nodes, each removing the most variance from pixels whose class is unclear.

        Variance does not depend on what is answered, so each pick allows for the picks before it.
        `room` is how many pixels of each node can be asked about. A node is asked about again
        only once all others have been.
        """
        root = self._posterior_root(answered, skipped)
        weights = self.nodes.pixels.astype(float)
        if np.unique(classes).size > 1:
            second, first = np.sort(self.scores(answered, classes))[:, -2:].T
            deviation = np.sqrt(np.square(root).sum(axis=1) + _NOISE)
            weights *= _SETTLED_WEIGHT + np.exp((second - first) / deviation / _MARGIN_SCALE)
        weighted = root @ ((root.T * weights) @ root)
        asked = np.bincount(np.concatenate([answered, skipped]), minlength=len(root))
        room, chosen = room.copy(), []
        for _ in range(min(count, int(room.sum()))):
            variance = np.einsum("ij,ij->i", root, root)
            gain = np.einsum("ij,ij->i", weighted, root) / (variance + _NOISE)
            open_nodes = (room > 0) & (asked == asked[room > 0].min())
            node = int(np.where(open_nodes, gain, -np.inf).argmax())
            chosen.append(node)
            room[node] -= 1
            asked[node] += 1
            # Observing the node shrinks `root` along its row: root ← root·S, S = I - step·uuᵀ.
            direction = root[node] / np.sqrt(variance[node])
            step = 1 - np.sqrt(_NOISE / (variance[node] + _NOISE))
            along = root @ direction
            moment = root.T @ (weights * along)
            root -= np.outer(step * along, direction)
            weighted -= np.outer(step * (2 - step) * along, moment)
            weighted -= np.outer(step * (weighted @ direction), direction)
        return np.array(chosen, int)

    def _posterior_root(self, answered: np.ndarray, skipped: np.ndarray) -> np.ndarray:
        """(node, axis) whose row products are the covariance that is left."""
        basis = self.basis.astype(float)
        seen = np.vstack([basis[answered] / np.sqrt(_NOISE), basis[skipped] / np.sqrt(_SKIP_NOISE)])
        precision = np.eye(basis.shape[1]) + seen.T @ seen
        return np.asarray(basis @ np.linalg.inv(np.linalg.cholesky(precision)).T)
