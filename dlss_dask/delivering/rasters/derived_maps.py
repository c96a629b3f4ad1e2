"""Maps that an export makes on temporary disk: thresholded, sieved, or class probabilities."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import zarr

from dlss_dask.active.novelty import NOVEL
from dlss_dask.delivering.rasters.connected_components import strips
from dlss_dask.delivering.rasters.map_grids import PROBABILITIES, MapLayout, continuous_maps
from dlss_dask.delivering.rasters.sieving import sieve
from dlss_dask.store.result import Result
from dlss_dask.tiling import Window

log = logging.getLogger("dlss_dask")

CONFIDENCE_OF = {"taught_labels": "taught_confidence", "labels": "confidence"}
_CHUNK_COLUMNS = 1024
"""Of the copy, so that reading a window does not unpack whole strips."""


def _confident(result: Result, name: str, window: Window, least: float) -> np.ndarray:
    """Which pixels are sure enough, and not novel."""
    sure = result.store.read(CONFIDENCE_OF[name], window) >= np.float32(least)
    if name == "taught_labels" and "novelty" in continuous_maps(result):
        sure &= result.store.read("novelty", window) <= NOVEL
    return np.asarray(sure)


def _class_map(result: Result, name: str, folder: str, pixels: int, least: float | None) -> Any:
    stored = result.store.array(name)
    rows = strips(stored.shape)
    chunks = (min(rows.step[0], stored.shape[0]), min(_CHUNK_COLUMNS, stored.shape[1]))
    copy = zarr.create_array(folder, shape=stored.shape, chunks=chunks, dtype=stored.dtype)
    if least is not None and name == "taught_labels" and "novelty" not in continuous_maps(result):
        log.warning(
            "An earlier version painted this map, so pixels unlike anything taught may count as "
            "sure. They are found once the answers change."
        )
    for at in rows:
        kept = least is None or _confident(result, name, at, least)
        copy[at.slices] = stored[at.slices] * kept
    if pixels > 1:
        sieve(copy, min(pixels, math.prod(stored.shape)))
    return copy


def _probabilities(result: Result, folder: str) -> Any:
    from dlss_dask.teaching.probabilities import class_probabilities  # slow to import

    shape = (*result.shape, len(result.classes("taught_labels")))
    copy = zarr.create_array(folder, shape=shape, chunks=(256, 256, shape[2]), dtype=np.float32)
    for at, chances in class_probabilities(result):
        copy[at.slices] = chances
    return copy


@contextmanager
def derived_layout(
    layout: MapLayout, name: str, min_pixels: int, min_confidence: float | None
) -> Iterator[MapLayout]:
    """The same layout, reading this map from a temporary copy if it is not the stored one."""
    if min_pixels == 1 and min_confidence is None and name != PROBABILITIES:
        yield layout
        return
    with TemporaryDirectory(prefix="dlss-dask-") as folder:
        if name == PROBABILITIES:
            made = _probabilities(layout.result, folder)
        else:
            made = _class_map(layout.result, name, folder, min_pixels, min_confidence)
        yield replace(
            layout, derived={name: made}, min_confidence=min_confidence, min_pixels=min_pixels
        )
