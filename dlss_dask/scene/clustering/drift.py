"""Tells a smooth drift, as of light, haze or turbidity, from the edges between materials.

The graph cuts a wide drift into contour bands. That shows without a truth: crossing such a border
changes the features little, and hardly more than any step within the classes does.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dlss_dask.diffusion.graph import components
from dlss_dask.scene.clustering.node_graph import weighted_quantile
from dlss_dask.scene.reduction.landmarks import Nodes
from dlss_dask.scene.reduction.superpixels import group_means, group_sums

_SOFTNESS = 0.6  # the most of step × slope; real edges reach 0.7 and more, drifts 0.1 to 0.5
_STEP, _SLOPE = 0.3, 2.5  # a higher or a steeper border is an edge, however blurred
_BORDER_SHARE = 0.1  # of a class's border; a shorter one says little
_SCENE_SHARE = 0.25  # a drift over less leaves the materials enough classes
_SECOND_DIRECTION = 0.3  # of the first's singular value
_PLAIN = 1 / 3  # of the texture elsewhere; seas and trays have under 0.25, land over 0.45


@dataclass(frozen=True)
class Drift:
    """The nodes of classes that only soft borders part, and the directions in which they do."""

    members: np.ndarray
    directions: np.ndarray
    """(direction, feature), orthonormal."""

    def removed_from(self, nodes: Nodes) -> Nodes:
        """The nodes, all at the drift's mean along its directions."""
        centre = np.average(nodes.means[self.members], 0, nodes.pixels[self.members])
        along = (nodes.means - centre) @ self.directions.T @ self.directions
        return replace(nodes, means=(nodes.means - along).astype(np.float32))

    def is_backdrop(self, nodes: Nodes) -> bool:
        """Whether its ground is one material, with next to no texture but for the drift."""
        sizes = np.linalg.norm(self.removed_from(nodes).steps, axis=1)
        inside, outside = (
            (side[nodes.pairs]).all(axis=1) for side in (self.members, ~self.members)
        )
        if not (inside.any() and outside.any()):
            return False
        own, rest = (np.average(sizes[at], weights=nodes.contacts[at]) for at in (inside, outside))
        return bool(own < _PLAIN * rest)


def _is_soft(nodes: Nodes, line: np.ndarray, across: np.ndarray, within: np.ndarray) -> bool:
    """Whether a border is soft, along the `line` between its classes' means.

    Its step is the median change over the contacts `across` it, over the line's length. Its slope
    is that change over the median one `within` the classes.
    """
    place = nodes.means @ (line / (line @ line + 1e-30))

    def change(at: np.ndarray) -> float:
        sizes = np.abs(np.subtract(*place[nodes.pairs[at].T]))
        return weighted_quantile(sizes, 0.5, nodes.contacts[at])

    if (step := change(across)) >= _STEP or not within.any():
        return False
    return max(step / _SLOPE, step**2 / _SOFTNESS) < change(within)


def find_drift(nodes: Nodes, classes: np.ndarray) -> Drift | None:
    """The drift that the widest group of `classes` with soft borders shows, if any."""
    count, means = classes.max() + 1, group_means(classes, nodes.means, nodes.pixels)
    borders = nodes.contacts_between(classes) * (1 - np.eye(count))
    long = borders > _BORDER_SHARE * np.minimum.outer(*[borders.sum(axis=1)] * 2)
    soft, (low, high) = np.zeros((count, count), bool), np.sort(classes[nodes.pairs]).T.copy()
    for one, two in np.argwhere(np.triu(long)):
        across, within = (low == one) & (high == two), (low == high) & ((low == one) | (low == two))
        soft[one, two] = _is_soft(nodes, means[one] - means[two], across, within)
    links = sparse.csr_array(soft | soft.T)
    group = components(links.indptr.astype(np.int32), links.indices.astype(np.int32))
    sizes = np.bincount(group[classes], nodes.pixels) * (np.bincount(group) > 1)
    if sizes.max() < _SCENE_SHARE * nodes.pixels.sum():
        return None
    joined = group == sizes.argmax()
    lines = np.subtract(*means[np.argwhere(soft & joined).T])
    _, lengths, directions = np.linalg.svd(lines, full_matrices=False)
    return Drift(joined[classes], directions[lengths > _SECOND_DIRECTION * lengths[0]])


def edges_explained(nodes: Nodes, classes: np.ndarray) -> float:
    """How much of the change between adjacent nodes the borders of `classes` explain.

    Each change counts by its root, so that a few stark edges do not decide.
    """
    steps, count, (one, two) = nodes.steps, classes.max() + 1, classes[nodes.pairs.T]
    steps *= (np.sign(one - two) / np.sqrt(np.linalg.norm(steps, axis=1) + 1e-9))[:, None]
    border = np.minimum(one, two) * count + np.maximum(one, two)
    sums = group_sums(border, steps * nodes.contacts[:, None], count**2)
    lengths = np.bincount(border, nodes.contacts, count**2)
    return float((np.square(sums).sum(axis=1) / np.maximum(lengths, 1e-9)).sum())
