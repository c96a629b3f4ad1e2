"""Applies the repairs that the survey found to a window of pixels."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dlss_dask.phases import WorkStore
from dlss_dask.tiling import Window

FOLDER = "repairs"
STRETCH = 512
"""Lines that are judged and saved together, which bounds the memory of every task."""
_REACH = 4  # how far off a sound line may be and still stand in for a bad one


class Repairs(NamedTuple):
    """The bad-line mask and destriping of a stretch of lines, each as (line, band)."""

    bad: np.ndarray
    gain: np.ndarray
    offset: np.ndarray


RepairLookup = Callable[[int], Repairs | None]
"""The repairs of a stretch by its `stretch_number`, if it has any."""


def stretch_number(axis: int, line: int) -> int:
    return line // STRETCH * 2 + axis


def _repairs_of(lookup: RepairLookup, axis: int, span: slice, bands: int) -> Repairs | None:
    """The repairs of the lines in `span`, or None if they need none."""
    shape, found = (span.stop - span.start, bands), None
    for start in range(span.start // STRETCH * STRETCH, span.stop, STRETCH):
        if saved := lookup(stretch_number(axis, start)):
            found = found or Repairs(
                np.zeros(shape, bool), np.ones(shape, np.float32), np.zeros(shape, np.float32)
            )
            first, stop = max(start, span.start), min(start + STRETCH, span.stop)
            for whole, part in zip(found, saved, strict=True):
                whole[first - span.start : stop - span.start] = part[first - start : stop - start]
    return found


def _fill(lines: np.ndarray, bad: np.ndarray) -> None:
    """Fill `bad` (line, band) of `lines` (line, place, band) from the nearest sound line each side.

    The side that is more like a pixel in its sound bands counts for more, which keeps edges.
    """
    for line in np.flatnonzero(bad.any(axis=1)):
        bands, own = np.flatnonzero(bad[line]), lines[line]
        total, weight = np.zeros((2, len(own), bands.size))
        for side in (-1, 1):
            wanted = np.ones(total.shape, bool)
            for other in range(line + side, line + side * (_REACH + 1), side):
                if not (0 <= other < len(lines) and wanted.any()):
                    break
                values = lines[other][:, bands]
                usable = wanted & np.isfinite(values) & ~bad[other, bands]
                unlike = np.nansum(np.abs(lines[other] - own), axis=1, dtype=float)
                share = usable / (abs(other - line) * (unlike[:, None] ** 2 + 1e-30))
                total += share * np.where(usable, values, 0)
                weight += share
                wanted &= ~usable
        own[:, bands] = total / weight


def apply_repairs(
    lookup: RepairLookup, window: Window, pixels: np.ndarray, parts: list[Window]
) -> np.ndarray:
    """`pixels` repaired, as a copy if anything changes. No value crosses between `parts`."""
    found = [_repairs_of(lookup, axis, window.slices[axis], pixels.shape[2]) for axis in (0, 1)]
    if not any(found):
        return pixels
    fixed = pixels.copy()
    own = [(axis, repairs) for axis, repairs in enumerate(found) if repairs]
    with np.errstate(all="ignore"):
        for axis, (bad, gain, offset) in own:
            if (gain != 1).any():
                fixed *= np.expand_dims(gain, 1 - axis)
            if offset.any():
                fixed += np.expand_dims(offset, 1 - axis)
            lines = np.flatnonzero(bad.any(axis=1))
            view = fixed.swapaxes(0, axis)
            view[lines] = np.where(bad[lines, None], np.nan, view[lines])
        for axis, (bad, _, _) in own:
            for part in parts:
                inside = part.within(window)
                _fill(fixed[inside].swapaxes(0, axis), bad[inside[axis]])
    for axis, (bad, _, _) in own:  # nodata stays nodata
        for line in np.flatnonzero(bad.any(axis=1)):
            absent = ~np.isfinite(pixels.swapaxes(0, axis)[line]).any(axis=1)
            fixed.swapaxes(0, axis)[line, absent] = np.nan
    return fixed


def repaired(work: WorkStore, window: Window, pixels: np.ndarray) -> np.ndarray:
    """The raw `pixels` (y, x, band) of a window of the scene that `work` surveyed, repaired.

    `pixels` is not changed, and is returned itself if there is nothing to do. A bad line borrows
    only from its own tile, so all windows made of whole tiles give the same values.
    """
    stretches, tiles = work.load("statistics").get("repaired", ()), work.layout.tiles

    def lookup(number: int) -> Repairs | None:
        return Repairs(**work.load(FOLDER, number)) if number in stretches else None

    parts = [tiles[tile].overlap(window) for tile in tiles.touching(window)]
    return apply_repairs(lookup, window, pixels, parts)
