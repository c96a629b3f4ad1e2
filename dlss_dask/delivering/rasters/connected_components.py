"""A map's patches, the 4-connected components of each class, found a strip of rows at a time."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dlss_dask.tiling import Grid, Shape

_STRIP_PIXELS = 2**19
"""Pure noise takes about 400 bytes a pixel while it is outlined."""
_MIN_ROWS = 16
"""Keeps the seams of a very wide scene a small share of it."""


def strips(shape: Shape) -> Grid:
    return Grid.of_tiles(shape, (max(_STRIP_PIXELS // shape[1], _MIN_ROWS), shape[1]))


def connected_groups(count: int, one: np.ndarray, other: np.ndarray) -> tuple[int, np.ndarray]:
    """How many groups `count` things form when these pairs are linked, and each one's group."""
    links = coo_array((np.ones(one.size, bool), (one, other)), shape=(count, count))
    groups, group = connected_components(links, directed=False)
    return groups, group


def find_patches(values: np.ndarray) -> tuple[int, np.ndarray]:
    """The number of patches, those of nodata included, and each pixel's patch from 0."""
    starts = np.ones(values.shape, bool)
    starts[:, 1:] = values[:, 1:] != values[:, :-1]
    run = starts.cumsum(dtype=np.int32).reshape(values.shape) - 1
    linked = (values[1:] == values[:-1]) & (starts[1:] | starts[:-1])
    count, patch = connected_groups(int(run[-1, -1]) + 1, run[1:][linked], run[:-1][linked])
    return count, patch[run]
