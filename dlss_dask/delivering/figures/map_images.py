"""A store's maps as images of bounded size."""

import math

import numpy as np
from matplotlib import colormaps

from dlss_dask.delivering.rasters.map_grids import SHARES, MapLayout
from dlss_dask.evaluation.metrics import aligned
from dlss_dask.store.palette import painted
from dlss_dask.store.result import Result
from dlss_dask.tiling import Grid, Window

_PLACED_WINDOW, _STORED_WINDOW = 512, 2048
"""The side of what is read at once. Placing a swath takes far more memory a pixel."""


def stride(result: Result, longest: int) -> int:
    """The step between shown pixels that keeps a picture's sides within `longest`."""
    return math.ceil(max(result.shape) / longest)


def comparison_maps(result: Result) -> dict[str, np.ndarray]:
    """The truth, and each method's labelled pixels in the colours of their matched classes."""
    store, step = result.store, stride(result, 600)
    truth = store.array("truth")[::step, ::step]
    classes = np.union1d(truth, [0])
    truth = np.searchsorted(classes, truth)
    sides = np.array([store.read(f"patch_{side}") for side in Window._fields]).T
    ends = -(-np.hstack([sides[:, :2], sides[:, :2] + sides[:, 2:]]) // step)
    images = {"truth": painted(truth)}
    scores = np.ma.masked_invalid(store.read("oa")).mean(axis=1).filled(np.nan)
    for number, name in enumerate(store.read("algorithm").tolist()):
        labels, shown = store.array("labels")[number, ::step, ::step], np.zeros_like(truth)
        for top, left, bottom, right in ends:
            at = np.s_[top:bottom, left:right]
            matched = aligned(labels[at], truth[at])
            shown[at] = np.where(matched > truth[at].max(initial=0), classes.size, matched)
        title = f"{name}: OA {scores[number]:.2f}" if scores[number] >= 0 else f"{name}: failed"
        images[title] = painted(shown * (truth > 0))
        images[title][(shown == classes.size) & (truth > 0), :3] = 0  # matched to no class
    return images


def shaded(shares: np.ndarray) -> np.ndarray:
    """Numbers from 0 to 1 as RGBA bytes from dark to bright, transparent where they are NaN."""
    return np.asarray(colormaps["viridis"](shares, bytes=True))


def map_image(layout: MapLayout, name: str, longest: int) -> np.ndarray:
    """A map in its classes' colours, or shaded if it has none. Nodata is transparent."""
    step = math.ceil(max(layout.shape) / longest)
    colors = {one.value: one.color for one in layout.result.classes(name)}
    image = np.zeros((*(-(-side // step) for side in layout.shape), 4), np.uint8)
    side = max((_PLACED_WINDOW if layout.sources else _STORED_WINDOW) // step, 1) * step
    for at in Grid.of_tiles(layout.shape, (side, side)):
        values = layout.read(name, at)[::step, ::step]
        part = shaded(values) if name in SHARES else painted(values, colors)
        if name in SHARES and not layout.sources:
            part[layout.read(layout.footprint, at)[::step, ::step] == 0] = 0
        image[Window(at.row // step, at.col // step, *values.shape).slices] = part
    return image
