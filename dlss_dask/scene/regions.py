"""Small, connected regions of like pixels in and around a tile."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dlss_dask.scene.merging import ward_groups

REGION_PIXELS = 6  # averages noise away, and still fits within a road or a roof
MARGIN = 4  # regions form this far beyond their tile, or else its border would show as a seam
_FEWEST_REGIONS = 32  # leaves a scene of a few pixels something to cluster


def adjacent_values(image: np.ndarray) -> np.ndarray:
    """(pair, 2): the values of every two pixels that share a side."""
    across = np.column_stack([image[:, :-1].ravel(), image[:, 1:].ravel()])
    return np.concatenate([across, np.column_stack([image[:-1].ravel(), image[1:].ravel()])])


def group_sums(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The sum of the rows of `values` in each of `count` groups."""
    ones = np.ones(groups.size, values.dtype)
    members = sparse.csc_array((ones, groups, np.arange(groups.size + 1)), (count, groups.size))
    return np.asarray(members @ values)


def find_regions(features: np.ndarray) -> np.ndarray:
    """Each pixel's region, numbered from 1 within the tile; 0 for nodata."""
    valid = np.isfinite(features[..., 0])
    count = int(valid.sum())
    numbers = np.full(valid.shape, -1)
    numbers[valid] = np.arange(count)
    pairs = adjacent_values(numbers)
    pairs = pairs[(pairs[:, 0] >= 0) & (pairs[:, 1] >= 0)]
    target = max(count // REGION_PIXELS, min(count, _FEWEST_REGIONS))
    regions = np.zeros(valid.shape, np.uint32)
    regions[valid] = 1 + ward_groups(features[valid], np.ones(count), pairs, target)
    return regions


@dataclass(frozen=True)
class Regions:
    """A tile's regions, in the order of their numbers."""

    means: np.ndarray
    pixels: np.ndarray


def regions_in(features: np.ndarray, tile: tuple[slice, slice]) -> tuple[np.ndarray, Regions]:
    """The regions that reach into a `tile` of `features`, and each of its pixels' region from 1.

    A mean covers the whole region, so both tiles agree on one that lies across their border.
    """
    regions = find_regions(features)
    sizes, inside = np.bincount(regions.ravel()), np.bincount(regions[tile].ravel())
    valid, kept = regions > 0, 1 + np.flatnonzero(inside[1:])
    sums = group_sums(regions[valid].astype(int), features[valid].astype(np.float32), sizes.size)
    numbers = np.zeros(sizes.size, np.uint32)
    numbers[kept] = np.arange(1, kept.size + 1)
    means = (sums[kept] / sizes[kept, None]).astype(np.float32)
    return numbers[regions[tile]], Regions(means, inside[kept])
