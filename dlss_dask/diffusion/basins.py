"""K for a tile of `segment`, from how much of the diffusion map the modes' basins explain."""

import numpy as np

from dlss_dask.diffusion.labelling import follow_parents
from dlss_dask.diffusion.method import Geometry, seed_labels
from dlss_dask.diffusion.modes import MAX_ESTIMATED_CLUSTERS, DensityTree

DIFFUSION_TIME = 30.0
"""The paper's diffusion time. It ignores the settings, so that the penalty keeps its scale."""
CLASS_PENALTY = 0.2
"""The variance that a class must explain. One that the walk never leaves explains 1, whatever its
size. In `benchmarks/tile_classes.py` tiles of 32 do best up to 0.2, and larger ones from 0.2."""


def explained_variance(geometry: Geometry, tree: DensityTree) -> np.ndarray:
    """For K = 1, 2, ...: the variance of the diffusion coordinates between K modes' basins.

    A basin is a class of DL: the points whose chain of parents meets that mode first.
    """
    modes, points = (
        tree.modes(MAX_ESTIMATED_CLUSTERS),
        geometry.diffusion.coordinates(DIFFUSION_TIME),
    )
    basin = follow_parents(tree.order, tree.parent, seed_labels(len(points), modes)) - 1
    sizes = np.bincount(basin)
    sums = np.column_stack([np.bincount(basin, axis - axis.mean()) for axis in points.T])
    explained = np.zeros(modes.size)
    for last in range(modes.size - 1, 0, -1):
        explained[last] = (sums[: last + 1] ** 2 / sizes[: last + 1, None]).sum() / len(points)
        above = basin[tree.parent[modes[last]]]  # without its mode, a basin joins its parent's
        basin[basin == last] = above
        sizes[above] += sizes[last]
        sums[above] += sums[last]
    return explained


def count_by_basins(geometry: Geometry, tree: DensityTree, penalty: float = CLASS_PENALTY) -> int:
    """The K from 2 to 9 that explains the most, less `penalty` for each class."""
    distinct = int(np.isfinite(tree.log_score).sum())
    if distinct <= MAX_ESTIMATED_CLUSTERS:
        return distinct
    explained = explained_variance(geometry, tree)[1:]
    return 2 + int(np.argmax(explained - penalty * np.arange(explained.size)))
