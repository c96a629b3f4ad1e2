"""Small, connected regions of like pixels in and around a tile."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from dlss_dask.scene.merging import ward_groups

REGION_PIXELS = 6  # averages noise away, and still fits within a road or a roof
MARGIN = 4  # regions form this far beyond their tile, or else its border would show as a seam
_FEWEST_REGIONS = 32  # leaves a scene of a few pixels something to cluster


@lru_cache(maxsize=4)
def _adjacent(shape: tuple[int, int]) -> np.ndarray:
    """(pair, 2): the numbers of every two pixels that share a side. Do not change it."""
    image = np.arange(shape[0] * shape[1]).reshape(shape)
    across = np.column_stack([image[:, :-1].ravel(), image[:, 1:].ravel()])
    return np.concatenate([across, np.column_stack([image[:-1].ravel(), image[1:].ravel()])])


def group_sums(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The sum of the rows of `values` in each of `count` groups."""
    ones = np.ones(groups.size, values.dtype)
    members = sparse.csc_array((ones, groups, np.arange(groups.size + 1)), (count, groups.size))
    return np.asarray(members @ values)


@dataclass(frozen=True)
class Regions:
    """A tile's regions, in the order of their numbers."""

    means: np.ndarray
    pixels: np.ndarray


def regions_in(features: np.ndarray, tile: tuple[slice, slice]) -> tuple[np.ndarray, Regions]:
    """The regions that reach into a `tile` of float32 `features`, and its pixels' regions from 1.

    A mean covers the whole region, so both tiles agree on one that lies across their border.
    """
    valid = np.isfinite(features[..., 0])
    points, pairs = features.reshape(valid.size, -1), _adjacent(valid.shape)
    if not valid.all():
        flat = valid.ravel()
        points, pairs = points[flat], np.cumsum(flat)[pairs[flat[pairs].all(axis=1)]] - 1
    target = max(len(points) // REGION_PIXELS, min(len(points), _FEWEST_REGIONS))
    groups = 1 + ward_groups(points, np.ones(len(points)), pairs, target)
    regions = np.zeros(valid.shape, np.int64)
    regions[valid] = groups
    sizes, inside = np.bincount(groups, minlength=1), np.bincount(regions[tile].ravel())
    kept = 1 + np.flatnonzero(inside[1:])
    numbers = np.zeros(sizes.size, np.uint32)
    numbers[kept] = np.arange(1, kept.size + 1)
    means = (group_sums(groups, points, sizes.size)[kept] / sizes[kept, None]).astype(np.float32)
    return numbers[regions[tile]], Regions(means, inside[kept])
