"""Small, connected regions of like pixels within a tile."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dlss_dask.scene.merging import ward_groups

REGION_PIXELS = 6  # averages noise away, and still fits within a road or a roof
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

    @classmethod
    def of(cls, features: np.ndarray, regions: np.ndarray) -> "Regions":
        groups = regions[regions > 0].astype(np.int64) - 1
        pixels = np.bincount(groups)
        sums = group_sums(groups, features[regions > 0].astype(np.float32), pixels.size)
        return cls((sums / pixels[:, None]).astype(np.float32), pixels)
