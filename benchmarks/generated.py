"""Generated scenes with a known truth, built from real spectra."""

import numpy as np
from scipy import ndimage

BACKDROP = 20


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


def with_sampled_backdrop(truth):
    """Keeps a random part of the backdrop labelled, half as large as the other classes together."""
    truth, backdrop = truth.astype(int), np.flatnonzero(truth == BACKDROP)
    others = (truth > 0).sum() - backdrop.size
    truth.flat[np.random.default_rng(0).permutation(backdrop)[others // 2 :]] = 0
    return truth


def _noisy(cube, rng):
    return cube + rng.normal(0, np.nanmean(cube) * rng.uniform(0.002, 0.02), cube.shape)


def island(cube, truth, rng):
    """The scene in a sea of 5 to 15 times its area, whose turbidity drifts."""
    cube, truth = cube[:150, :150], truth[:150, :150]
    shape, ramp = (np.array(truth.shape) * rng.uniform(2.3, 3.8)).astype(int), _ramp(cube)
    turbidity = _smooth(rng, (*shape, 1), rng.uniform(15, 45)) * np.sin(0.5 + 2.5 * ramp)
    water = np.nanmean(cube, axis=(0, 1)) * (0.6 - 0.55 * ramp)
    scene, known = _noisy(water * (1 + rng.uniform(0.05, 0.2) * turbidity), rng), np.zeros(shape)
    known[:], (row, col) = BACKDROP, rng.integers(shape - truth.shape)
    at = np.s_[row : row + truth.shape[0], col : col + truth.shape[1]]
    scene[at], known[at] = cube, truth
    return scene, with_sampled_backdrop(known)


def tray(cube, truth, rng):
    """Grains of up to five classes on a white tray, whose light falls to the corners."""
    pools, (rows, cols) = class_pools(cube, truth)[:5], np.indices((210, 252))
    inside = np.hypot(rows % 42 - 21, cols % 42 - 21) < rng.integers(4, 9)
    known = np.where(inside, (rows // 42 * 6 + cols // 42) % len(pools) + 1, BACKDROP)
    scene = np.where(inside[..., None], filled(known, pools, rng), np.nanquantile(cube, 0.99))
    away = (rows / 210 - rng.uniform(0.3, 0.7)) ** 2 + (cols / 252 - 0.5) ** 2
    light = 1 - rng.uniform(0.3, 1) * away[..., None]
    return _noisy(scene * light, rng), with_sampled_backdrop(known)


def _ramp(cube):
    return np.linspace(0, 1, cube.shape[2])


def _wide(rng, truth):
    return _smooth(rng, (*truth.shape, 1), len(truth) * rng.uniform(0.1, 0.25))


def uneven_light(cube, truth, rng):
    return cube * (1 + 0.15 * _wide(rng, truth).clip(-2, 2)), truth


def haze(cube, truth, rng):
    tint = 0.12 * np.nanmean(cube, axis=(0, 1)) * (1 - _ramp(cube)) ** 3
    return cube + _wide(rng, truth) * tint, truth


def elevation(cube, truth, rng):
    """Reflectance up to 1 or 10,000, and a band of metres."""
    metres = 600 + 200 * _wide(rng, truth) + rng.normal(0, rng.uniform(0, 3), (*truth.shape, 1))
    return np.dstack([cube / np.nanmax(cube) * rng.choice([1, 1e4]), metres]), truth


def noise_bands(cube, truth, rng):
    """An eighth more bands, which hold only noise."""
    shape = (*truth.shape, max(1, cube.shape[2] // 8))
    return np.dstack([cube, np.nanmean(cube) * rng.normal(1, rng.uniform(0.3, 3), shape)]), truth
