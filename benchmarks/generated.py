"""Generated scenes with a known truth, built from real spectra."""

import numpy as np
from scipy import ndimage


def class_pools(cube, truth, classes=None):
    """The spectra of each class of a real scene."""
    return [cube[truth == c] for c in classes or np.unique(truth[truth > 0])]


def filled(truth, pools, rng):
    """A cube in which each pixel is a random spectrum of its class."""
    cube = np.empty((*truth.shape, pools[0].shape[1]), pools[0].dtype)
    for number, pool in enumerate(pools, 1):
        inside = truth == number
        cube[inside] = pool[rng.integers(len(pool), size=inside.sum())]
    return cube


def field_layout(shape, classes, seed, sides=(14, 50)):
    """Rectangular fields of uneven size, each of a random class."""
    rng = np.random.default_rng(seed)
    rows, cols = (np.searchsorted(rng.integers(*sides, n).cumsum(), np.arange(n)) for n in shape)
    grid = (rows[-1] + 1, cols[-1] + 1)
    kinds = rng.permutation(grid[0] * grid[1]).reshape(grid) % classes + 1
    return kinds.astype(np.uint8)[rows][:, cols]


def fields(pools, side, seed=0):
    """Farmland: fields filled with real spectra."""
    truth = field_layout((side, side), len(pools), seed)
    return filled(truth, pools, np.random.default_rng(seed)), truth


def _smooth(rng, shape, scale):
    noise = ndimage.gaussian_filter(rng.normal(size=shape), scale, axes=(0, 1))
    return noise / noise.std()


def _observed(cube, rng):
    """With uneven light and sensor noise."""
    light = np.exp(0.1 * _smooth(rng, cube.shape[:2], 2))[..., None]
    return (cube * light + rng.normal(0, 0.01 * cube.mean(), cube.shape)).astype(np.float32)


def mixtures(pools, side, seed=0):
    """Gradual mixtures of the classes' mean spectra. The truth is the largest share."""
    rng = np.random.default_rng(seed)
    shape = (side, side, len(pools))
    shares = np.exp(2 * _smooth(rng, shape, 6) + 0.6 * _smooth(rng, shape, 1))
    shares /= shares.sum(axis=2, keepdims=True)
    cube = shares @ np.array([pool.mean(axis=0) for pool in pools])
    return _observed(cube, rng), shares.argmax(axis=2) + 1


def town(pools, side, seed=0):
    """Small roofs and narrow roads on two kinds of ground, with mixed pixels at every edge."""
    rng = np.random.default_rng(seed)
    truth = 1 + (_smooth(rng, (side, side), 3) > 0.3)
    for _ in range(side * side // 130):
        (row, col), (height, width) = rng.integers(side, size=2), rng.integers(3, 10, 2)
        truth[row : row + height, col : col + width] = rng.integers(4, len(pools) + 1)
    for line in range(8, side, 27):
        truth[line : line + 3], truth[:, line : line + 2] = 3, 3
    cube = ndimage.gaussian_filter(filled(truth, pools, rng).astype(float), 0.6, axes=(0, 1))
    return _observed(cube, rng), truth
