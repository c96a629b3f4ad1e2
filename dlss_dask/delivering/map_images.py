"""A store's maps as images of bounded size."""

import math

import numpy as np
from matplotlib import colormaps

from dlss_dask.delivering.placed_maps import MapLayout
from dlss_dask.evaluation.metrics import aligned
from dlss_dask.store.palette import painted
from dlss_dask.store.result import Result
from dlss_dask.tiling import Grid, Window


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


def placed_image(layout: MapLayout, name: str, longest: int) -> np.ndarray:
    """The same as `map_image`, of a swath on its map grid."""
    step = math.ceil(max(layout.shape) / longest)
    image = np.zeros((*(-(-side // step) for side in layout.shape), 4), np.uint8)
    for at in Grid.of_tiles(layout.shape, (max(512 // step, 1) * step,) * 2):
        values = layout.read(name, at)[::step, ::step]
        image[Window(at.row // step, at.col // step, *values.shape).slices] = (
            colormaps["viridis"](values, bytes=True) if name == "confidence" else painted(values)
        )
    return image


def map_image(result: Result, name: str, longest: int) -> np.ndarray:
    """A label map in its classes' colours, or `confidence` from dark to bright."""
    step = stride(result, longest)
    values = result.store.array(name)[::step, ::step]
    if name != "confidence":
        return painted(values)
    image = colormaps["viridis"](values, bytes=True)
    image[result.store.array("labels")[::step, ::step] == 0] = 0
    return np.asarray(image)
