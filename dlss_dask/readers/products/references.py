"""Turns counts into reflectance with a white and a dark reference."""

import hashlib
import math
from dataclasses import dataclass, replace

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.readers.cube import Cube
from dlss_dask.tiling import Window

_STRIP_BYTES = 32 * 2**20
_HELD_BYTES = 64 * 2**20
"""A full frame that only this process holds travels with every task, so it must be small."""
_DEAD = 0.02
"""An element with less than this part of its band's median response gives only noise."""

Level = np.ndarray | Cube
"""A value per column and band, or a full frame that is read by window."""


def _at(level: Level, window: Window) -> np.ndarray:
    return level.read(window) if isinstance(level, Cube) else level[window.slices[1]]


@dataclass(frozen=True, eq=False)
class Calibration:
    """Corrects a window's values in place."""

    white: Level | None
    dark: Level

    def __call__(self, values: np.ndarray, window: Window) -> None:
        values -= (dark := _at(self.dark, window))
        if self.white is not None:
            span = _at(self.white, window) - dark
            values /= np.where(span > 0, span, np.nan)


def _mean_line(reference: Cube) -> np.ndarray:
    height, width = reference.shape
    rows = max(1, _STRIP_BYTES // (8 * width * reference.stored_shape[2]))
    total, count = np.zeros((2, width, reference.bands.size))
    for top in range(0, height, rows):
        values = reference.read(Window(top, 0, min(rows, height - top), width))
        total += np.where(known := np.isfinite(values), values, 0).sum(axis=0, dtype=float)
        count += known.sum(axis=0)
    return total / np.where(count, count, np.nan)


def _level(reference: Cube, cube: Cube, role: str) -> Level:
    """The reference in the scene's bands: a frame for its window, or a line of its full width."""
    (height, width, count), own = cube.stored_shape, reference.stored_shape
    if own[2] != count or own[1] not in (1, width):
        raise InputError(
            f"The {role} reference {reference.name} has {own[1]} columns and {own[2]} bands, but "
            f"the scene has {width} and {count}. Give one that was recorded with the same "
            "settings, or one spectrum."
        )
    reference = replace(reference, selected_bands=tuple(cube.bands.tolist()), bad_bands=())
    if own[:2] != (height, width) or height == 1:
        return np.broadcast_to(_mean_line(reference), (width, cube.bands.size)).copy()
    if reference.held is not None and math.prod(own) * reference.dtype.itemsize > _HELD_BYTES:
        raise InputError(
            f"The {role} reference is a full frame too large to send to workers. Save it as ENVI "
            "or .npy, and give its path."
        )
    return replace(reference, selected_window=cube.window)


def _mend(line: np.ndarray, dead: np.ndarray) -> None:
    """Replace dead elements by their neighbours'. A band that has no others becomes NaN."""
    for band in np.flatnonzero(dead.any(axis=0)):
        bad, good = np.flatnonzero(dead[:, band]), np.flatnonzero(~dead[:, band])
        line[bad, band] = np.interp(bad, good, line[good, band]) if good.size else np.nan


def with_references(cube: Cube, white: Cube | None, dark: Cube | None) -> Cube:
    """The cube as (counts - dark) / (white - dark), or without `white` as counts - dark."""
    high = white and _level(white, cube, "white")
    low = _level(dark, cube, "dark") if dark else np.zeros((cube.stored_shape[1], cube.bands.size))
    if isinstance(low, np.ndarray):
        _mend(low, np.isnan(low))
    if white and isinstance(high, np.ndarray) and isinstance(low, np.ndarray):
        span = np.nan_to_num(high - low)
        dead = span <= _DEAD * np.median(span, axis=0).clip(0)
        if dead.mean() > 0.5:
            raise InputError(
                f"The white reference {white.name} is mostly no brighter than the dark one. Check "
                "that they are not swapped, and name them with --white and --dark."
            )
        _mend(span, dead)
        high = low + span
        if dead.any():
            cube = cube.noting(
                f"{dead.sum():,} elements of the white reference are dead; their neighbours' "
                "values are used."
            )

    def cut(level: Level) -> Level:
        if isinstance(level, Cube):
            return level
        return level[cube.window.slices[1]].astype(cube.float_type)

    facts = []
    for role, reference, level in (("white", white, high), ("dark", dark, low)):
        if reference:
            facts.append(f"{role} {reference.fingerprint()}")
            cube = cube.also_reading(reference.files, incidental=not isinstance(level, Cube))
    # An array that the caller supplied is identified by its values alone.
    digest = hashlib.sha256(repr(facts).encode()).hexdigest()[:8]
    return replace(
        cube,
        calibration=Calibration(None if high is None else cut(high), cut(low)),
        origin=replace(cube.origin, facts=(*cube.origin.facts, *facts)),
    ).noting(revised=f"calibrated {digest}")
