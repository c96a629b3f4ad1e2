"""Truths and masks: single layers on a scene's grid."""

import logging
import os
from dataclasses import replace

import numpy as np

from dlss_dask.arguments import Source, StorageOptions
from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.labels.files.label_files import read_records
from dlss_dask.labels.files.records import FIELD_FLAG
from dlss_dask.labels.resampling import Regridded, regridded
from dlss_dask.labels.vector_layer import VectorRaster, vector_layer
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.detect import read_any
from dlss_dask.readers.rasters import Held
from dlss_dask.readers.request import Request
from dlss_dask.storage.location import Location
from dlss_dask.store.result import Result
from dlss_dask.tiling import Shape, Window

log = logging.getLogger("dlss_dask")

LABEL_RASTER = "label raster"
"""The role of a layer that is taught."""


def _on_grid(
    layer: Cube, role: str, window: Window, stored_shape: Shape, place: Georeference | None
) -> Cube:
    """A raster that covers the window or the whole scene, or any other if both are placed."""
    part = replace(layer, selected_window=window) if layer.shape == tuple(stored_shape) else layer
    own, fits = layer.georeference, part.shape == window.shape
    if own and place and not (fits and place.same_grid(part.georeference or own, part.shape)):
        layer = regridded(layer, role, own, place, window.shape)
        log.info("The %s (%s) is resampled to the scene by nearest neighbour.", role, layer.name)
        if not (own.crs and place.crs):
            log.warning("The %s or the scene has no CRS, so they are taken to share one.", role)
        return layer
    if not fits:
        turned = " Its axes may be swapped." if layer.shape[::-1] == window.shape else ""
        raise InputError(
            f"The {role} ({layer.name}) has shape {layer.shape[0]}×{layer.shape[1]}, but the scene "
            f"has {window.height}×{window.width}.{turned} Give a {role} on the scene's grid; "
            "another grid needs a georeference in both."
        )
    return part


def open_layer(
    source: Source,
    role: str,
    scene: Result | Cube,
    variable: str | None = None,
    storage_options: StorageOptions = None,
    *,
    field: str | None = None,
) -> Cube:
    """A raster, vector file or sheet as a truth or mask for a cube, or for a store's maps.

    `field` names the class column. For a raster it stands in for `variable`.
    """
    window, georeference = scene.window, scene.georeference
    if isinstance(source, str | os.PathLike) and (
        records := read_records(Location.of(source, storage_options), field)
    ):
        if variable:
            raise InputError(f"{records.name} has columns, not variables. Use {FIELD_FLAG}.")
        return vector_layer(records, role, georeference, window.shape)
    by_field = role == LABEL_RASTER or (field and not variable)
    request = Request(
        variable or field, plane=True, option="field" if by_field else f"{role}_variable"
    )
    layer = read_any(source, request, storage_options)
    if layer.stored_shape[2] != 1 and role != "exclude":
        raise InputError(
            f"The {role} must have one band; {layer.name} has {layer.stored_shape[2]}."
        )
    if hasattr(layer.held, "dask"):
        layer = replace(layer, raster=replace(layer.raster, open=Held(layer.held.compute())))  # type: ignore[type-var]
    swath = scene.geolocation if isinstance(scene, Cube) else scene.attrs.get("geolocation")
    if swath and not georeference and layer.georeference and layer.georeference.crs:
        raise InputError(
            f"The {role} ({layer.name}) is on a map grid, and the scene is in sensor geometry. "
            f"Give a {role} with the scene's rows and columns and no CRS, as `export` writes "
            "without --ortho."
        )
    height, width, _ = scene.stored_shape if isinstance(scene, Cube) else scene.attrs["input_shape"]
    return _on_grid(layer, role, window, (height, width), georeference)


def open_truth(
    source: Source,
    cube: Cube,
    variable: str | None,
    storage_options: StorageOptions,
    *,
    field: str | None = None,
) -> Cube:
    """The truth for a cube."""
    return open_layer(source, "truth", cube, variable, storage_options, field=field)


def layer_of(
    result: Result,
    source: Source,
    role: str,
    variable: str | None = None,
    *,
    field: str | None = None,
) -> Cube:
    """A truth or mask for the maps of a store."""
    return open_layer(source, role, result, variable, result.store.location.options, field=field)


def class_names(layer: Cube) -> dict[int, str]:
    """The names of a truth's values; empty if its classes are just numbers."""
    if isinstance(layer.raster, VectorRaster):
        return dict(layer.raster.names)
    from dlss_dask.labels.files.category_names import category_names

    return category_names(layer.raster.source if isinstance(layer.raster, Regridded) else layer)


def read_classes(layer: Cube, window: Window, role: str = "truth") -> np.ndarray:
    """A window of a truth as integers. Nodata and negative values are unlabelled, which is 0."""
    values = np.nan_to_num(layer.read(window)[..., 0], posinf=0, neginf=0).clip(0)
    wrong = (values != np.round(values)) | (values >= 2**31)
    if wrong.any():
        raise InputError(
            f"The {role} must hold whole class numbers, with 0 for unlabelled; {layer.name} "
            f"holds {values[wrong][0]:g}."
        )
    return values.astype(np.int32)
