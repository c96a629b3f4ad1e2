"""Divides spectra by their brightness, without blowing up the noise of dark ones."""

import math

import numpy as np

from dlss_dask.scene.preprocessing.band_weights import differences

_DARK, _BRIGHT = 0.02, 0.75  # the quantiles of brightness beyond which neighbours are compared
_FLOOR_NOISES = 25  # a pixel less than so many times as bright as its noise has no sure shape
_FLOORS = (1e-3, 0.3)  # the limits of that floor, where a usual pixel has 1
_BLACK = 0.2  # of the floor; a darker pixel is little but noise
_LARGEST = 1e4  # in units of a band's level; a larger value is a fault


def _brightness(scaled: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.einsum("...i,...i->...", scaled, scaled) / scaled.shape[-1]))


def shapes_of(
    spectra: np.ndarray, scale: np.ndarray, limits: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Spectra (..., band) over `scale` and their level, and that level (..., 1).

    The level is the brightness, until that nears the floor.
    """
    scaled, (floor, damping) = np.divide(spectra, scale, dtype=float), limits
    own = _brightness(scaled.clip(-_LARGEST, _LARGEST, out=scaled))[..., None]
    level, blackness = np.hypot(own, floor), 1 / (1 + (own / (_BLACK * floor)) ** 2)
    return scaled * ((1 - (1 - damping) * blackness) / level), level


def dark_limits(table: np.ndarray, scale: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The floor under brightness, and the damping of black pixels, from adjacent `pairs` of rows.

    Texture changes the shape of dark and bright spectra alike, and the sensor's noise that of dark
    ones more. Damping keeps black water from varying more than the ground, and taking its nodes.
    """
    shapes, levels = shapes_of(table, scale, np.array([1e-9, 1]))
    steps = np.concatenate([np.zeros(0), *map(_brightness, differences(shapes, pairs))])
    levels, steps = levels[pairs[steps > 0], 0].mean(axis=1), steps[steps > 0] / math.sqrt(2)
    if not steps.size:
        return np.array([_FLOORS[0], 1])
    dark, bright = levels <= np.quantile(levels, _DARK), levels >= np.quantile(levels, _BRIGHT)
    texture = np.median(steps[bright])
    noise = np.median(levels[dark]) * math.sqrt(max(np.median(steps[dark]) ** 2 - texture**2, 0))
    floor = np.clip(_FLOOR_NOISES * noise, *_FLOORS)
    return np.array([floor, min(1, texture * floor / max(noise, 1e-30)) ** 2])
