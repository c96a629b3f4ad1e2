"""Tells transparency from a band that is merely tagged alpha, as a fourth one is by default."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp
from rasterio.errors import RasterioIOError

from dlss_dask.readers.fill.probes import INSIDE, Probes
from dlss_dask.tiling import Window

_OPAQUE = (1, 100, 255, 32767, 65535)
_MOSTLY = 0.5
"""Of the visible pixels, more than this share is opaque even if seams are feathered."""


@dataclass(frozen=True)
class Alpha:
    masks: tuple[int, ...] = ()
    """The bands that are transparency, numbered from 1."""
    kept: tuple[int, ...] = ()
    """Those that are tagged so, but hold measurements."""
    opaque: bool = False
    """Whether it is certain that nothing is transparent."""


def _sample(dataset: Any, index: int, probes: Probes) -> np.ndarray:
    parts = [np.zeros(0, dataset.dtypes[index - 1])]
    for place in INSIDE:
        for at in probes.at((place,), needed=not any(part.any() for part in parts)):
            box = rasterio.windows.Window(at.col, at.row, at.width, at.height)
            with suppress(RasterioIOError):  # the run reports it; `opened` raises an outage
                parts.append(dataset.read(index, window=box).ravel())
    return np.concatenate(parts)


def _is_transparency(values: np.ndarray) -> bool:
    visible = values[values > 0]
    if not visible.size or visible.min() == visible.max():
        return True
    return visible.max() in _OPAQUE and bool(np.mean(visible == visible.max()) > _MOSTLY)


def alpha_of(dataset: Any, guess: bool, remote: bool) -> Alpha:
    """What the bands tagged alpha are. Without `guess`, the tag is trusted."""
    kinds = zip(dataset.indexes, dataset.colorinterp, strict=True)
    tagged = [index for index, kind in kinds if kind == ColorInterp.alpha]
    if len(tagged) in (0, dataset.count):
        return Alpha()
    if not guess:
        return Alpha(tuple(tagged))
    area, size = Window(0, 0, *dataset.shape), dataset.count * np.dtype(dataset.dtypes[0]).itemsize
    masks, opaque = [], True
    for index in tagged:
        probes = Probes(area, dataset.block_shapes[0], size, remote)
        if _is_transparency(values := _sample(dataset, index, probes)):
            masks.append(index)
            opaque &= values.size == area.height * area.width and bool((values > 0).all())
    return Alpha(tuple(masks), tuple(index for index in tagged if index not in masks), opaque)
