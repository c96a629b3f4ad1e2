"""How many classes "auto" makes."""

import numpy as np

from dlss_dask.scene.clustering.eigenpairs import NodeDiffusionMap
from dlss_dask.scene.preprocessing.mnf import MNF
from dlss_dask.scene.reduction.landmarks import Nodes

Ranking = list[tuple[int, float]]
MAX_AUTO_CLASSES = 24
_AUTO_GRAPH_CLASSES = 5  # the graph on which K is judged suits this middling number
_AUTO_STEPS = 70  # long enough for a walk to cross a class, and too short to leave it
_AUTO_FEWEST = 4.5  # a walk soon crosses any small scene, so fewer classes need a clear gap
_CLOSED_STEPS = 700  # a group that a walk has not left by now overlaps with no other
_CLOSED_SHARES, _AUTO_GROWTH = (0.2, 0.35), (0.8, 0)
"""Where few groups are closed, classes overlap, and a walk sees the fewer the more there are."""
_AUTO_PULL = 4  # how much nearness to the walk's count weighs against a gap
_CLEAR_GAP, _CLEAR_WEIGHT = 0.45, 6
"""The first gaps are wide in any scene, but one so wide further on is seldom chance."""
_GAP_FLOOR = 0.001  # gaps among eigenvalues this near 1 are noise


def rank_class_counts(nodes: Nodes, mnf: MNF) -> Ranking:
    """The likeliest numbers of classes with their scores, best first.

    The trace of Pᵗ counts the groups that a random walk has not left after t steps. A count
    scores by being near that, and by the gap that follows it in the eigenvalues.
    """
    count = len(nodes.means)
    if count < 3 or (count <= MAX_AUTO_CLASSES and nodes.regions.sum() > count):
        return [(count, 0.0)]  # each is a class
    diffusion = NodeDiffusionMap.of(nodes, _AUTO_GRAPH_CLASSES, MAX_AUTO_CLASSES + 2)
    values = diffusion.diffusion.eigenvalues[diffusion.informative].clip(0)
    counts = np.arange(1, min(values.size, MAX_AUTO_CLASSES + 1))
    if not counts.size:
        return [(1, 0.0)]
    gaps = np.diff(np.log(1 - values + _GAP_FLOOR))[: counts.size]
    seen = np.sum(values**_AUTO_STEPS)
    growth = np.interp(np.sum(values**_CLOSED_STEPS) / seen, _CLOSED_SHARES, _AUTO_GROWTH)
    groups = _AUTO_FEWEST * max(seen / _AUTO_FEWEST, 1) ** (1 + growth)
    gaps += _CLEAR_WEIGHT * np.maximum(gaps - _CLEAR_GAP, 0) * (counts > _AUTO_FEWEST)
    scores = gaps - _AUTO_PULL * np.log(counts / groups) ** 2
    ranked = [place for place in np.argsort(-scores) if counts[place] > 1 or counts.size == 1]
    return [(int(counts[place]), round(float(scores[place]), 3)) for place in ranked[:4]]
