"""Truths and masks: single layers on a scene's grid."""

from dataclasses import replace

import numpy as np

from dlss_dask.arguments import Source, StorageOptions
from dlss_dask.errors import InputError
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.detect import read_any
from dlss_dask.readers.rasters import Held
from dlss_dask.readers.request import Request
from dlss_dask.store.georeference import Georeference
from dlss_dask.store.result import Result
from dlss_dask.tiling import Shape, Window


def open_layer(
    source: Source,
    role: str,
    window: Window,
    stored_shape: Shape,
    georeference: Georeference | None,
    variable: str | None = None,
    storage_options: StorageOptions = None,
) -> Cube:
    """A truth or mask for the `window` of a scene. It covers that window or the whole scene."""
    request = Request(variable, plane=True, option=f"{role}_variable")
    layer = read_any(source, request, storage_options)
    if layer.stored_shape[2] != 1 and role != "exclude":
        raise InputError(
            f"The {role} must have one band; {layer.name} has {layer.stored_shape[2]}."
        )
    if layer.shape == tuple(stored_shape):
        layer = replace(layer, selected_window=window)
    if layer.shape != window.shape:
        turned = " Its axes may be swapped." if layer.shape[::-1] == window.shape else ""
        raise InputError(
            f"The {role} ({layer.name}) has shape {layer.shape[0]}×{layer.shape[1]}, but the scene "
            f"has {window.height}×{window.width}.{turned} Give a {role} on the scene's grid."
        )
    own = layer.georeference
    if own and georeference and not georeference.same_grid(own, layer.shape):
        raise InputError(
            f"The {role} ({layer.name}) lies on another grid than the scene: {own.describe()} "
            f"against {georeference.describe()}. Resample it to the scene's grid."
        )
    if hasattr(layer.held, "dask"):
        layer = replace(layer, raster=replace(layer.raster, open=Held(layer.held.compute())))  # type: ignore[type-var]
    return layer


def open_truth(
    source: Source, cube: Cube, variable: str | None, storage_options: StorageOptions
) -> Cube:
    """The truth for a cube."""
    place = (cube.window, cube.stored_shape[:2], cube.georeference)
    return open_layer(source, "truth", *place, variable, storage_options)


def layer_of(result: Result, source: Source, role: str, variable: str | None = None) -> Cube:
    """A truth or mask for the maps of a store."""
    height, width, _ = result.attrs["input_shape"]
    place = (result.window, (height, width), result.georeference)
    return open_layer(source, role, *place, variable, result.store.location.options)


def read_classes(layer: Cube, window: Window) -> np.ndarray:
    """A window of a truth as integers. Nodata and negative values are unlabelled, which is 0."""
    values = np.nan_to_num(layer.read(window)[..., 0], posinf=0, neginf=0).clip(0)
    wrong = (values != np.round(values)) | (values >= 2**31)
    if wrong.any():
        raise InputError(
            f"The truth must hold whole class numbers, with 0 for unlabelled; {layer.name} holds "
            f"{values[wrong][0]:g}."
        )
    return values.astype(np.int32)
