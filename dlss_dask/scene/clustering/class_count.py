"""How many classes "auto" makes: the eigengap heuristic, near a count from the heat trace."""

from itertools import combinations

import numpy as np

from dlss_dask.scene.clustering.blending import NodeCoordinates
from dlss_dask.scene.clustering.eigenpairs import NodeDiffusionMap
from dlss_dask.scene.preprocessing.mnf import MNF
from dlss_dask.scene.reduction.landmarks import Nodes
from dlss_dask.scene.reduction.superpixels import group_means

Ranking = list[tuple[int, float]]
"""Numbers of classes and their scores, best first."""

MAX_AUTO_CLASSES = 24  # beyond this, the gaps between eigenvalues say nothing
_GRAPH_CLASSES = 5  # the graph on which K is judged suits this middling number
_STEPS = 70  # long enough for a walk to cross a class, and too short to leave it
_FEWEST = 4.2  # a walk soon crosses any small scene, so fewer classes need a clear gap
_CLOSED_STEPS = 700  # a group that a walk has not left by now overlaps with no other
_CLOSED_SHARES, _GROWTH = (0.2, 0.35), (0.8, 0)
"""Where few groups are closed, classes overlap, and a walk sees the fewer the more there are."""
_PULL = 4  # how much nearness to the walk's count weighs against a gap
_CLEAR_GAP, _CLEAR_WEIGHT = 2.1, 12  # the first gaps are wide in any scene, but not so wide
_GAP_FLOOR = 0.001  # gaps among eigenvalues this near 1 are noise
_ALIKE = 0.9  # of the classes' own spread; mean spectra that lie nearer are one material
_EVIDENT = 6  # more classes are chosen only where the walk sees them, as among dark objects
_FIELDS = 0.3  # where K-means leaves less of the spread, fields part even like spectra
_COMPACT, _THIN = 0.2, 0.3  # the share of a class's contacts that are with other classes
_OFF_LINE = 0.12  # of the way between two classes; a mixture of them lies no further aside
_MIXED_SHARE = 0.8


def rank_class_counts(nodes: Nodes) -> Ranking:
    """The trace of Pᵗ counts the groups that a random walk has not left after t steps.

    A count scores by being near that, and by the gap that follows it in the eigenvalues.
    """
    count = len(nodes.means)
    if count < 3 or (count <= MAX_AUTO_CLASSES and nodes.regions.sum() > count):
        return [(count, 0.0)]  # each is a class
    diffusion = NodeDiffusionMap.of(nodes, _GRAPH_CLASSES, MAX_AUTO_CLASSES + 2)
    values = diffusion.diffusion.eigenvalues.clip(0)
    values = values[np.union1d(diffusion.informative, [values.size - 1])]  # the last ends a gap
    counts = np.arange(1, min(values.size, MAX_AUTO_CLASSES + 1))
    if not counts.size:
        return [(1, 0.0)]
    gaps = np.diff(np.log(1 - values + _GAP_FLOOR))[: counts.size]
    seen = np.sum(values**_STEPS)
    growth = np.interp(np.sum(values**_CLOSED_STEPS) / seen, _CLOSED_SHARES, _GROWTH)
    groups = _FEWEST * max(seen / _FEWEST, 1) ** (1 + growth)
    gaps += _CLEAR_WEIGHT * np.maximum(gaps - _CLEAR_GAP, 0)
    scores = gaps - _PULL * np.log(counts / groups) ** 2
    ranked = [place for place in np.argsort(-scores) if counts[place] > 1 or counts.size == 1]
    return [(int(counts[place]), round(float(scores[place]), 3)) for place in ranked[:4]]


def has_alike_classes(nodes: Nodes, mnf: MNF, classes: np.ndarray, unexplained: float) -> bool:
    """Whether two classes of a fine-grained scene have like spectra.

    `unexplained` is the share of the spectra's spread that K-means leaves.
    """
    if unexplained <= _FIELDS or classes.max() >= _EVIDENT:
        return False
    spectra = group_means(classes, NodeCoordinates.of(nodes, mnf).spectra, nodes.pixels)
    gaps = np.linalg.norm(spectra[:, None] - spectra, axis=2)[np.triu_indices(len(spectra), 1)]
    return bool((gaps < _ALIKE * unexplained).any())


def has_border_class(nodes: Nodes, classes: np.ndarray) -> bool:
    """Whether a class is only the mixed pixels along the borders of others."""
    borders = nodes.contacts_between(classes)
    outward = 1 - borders.diagonal() / np.maximum(borders.sum(axis=1), 1e-9)
    thin, means = outward[classes] > _THIN, group_means(classes, nodes.means, nodes.pixels)
    points, mixed = nodes.means[thin], np.zeros(thin.sum(), bool)
    for start, end in combinations(means[outward < _COMPACT], 2):
        line = end - start
        shares = ((points - start) @ line / (line @ line + 1e-30)).clip(0, 1)
        aside = np.linalg.norm(points - start - shares[:, None] * line, axis=1)
        mixed |= aside < _OFF_LINE * np.linalg.norm(line)
    own, pixels = classes[thin], nodes.pixels[thin]
    return bool((np.bincount(own, pixels * mixed) > _MIXED_SHARE * np.bincount(own, pixels)).any())
