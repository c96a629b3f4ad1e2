"""The pixels of a vector file's features."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely

from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.labels.files.answer_layers import PIXEL_GRID, pixel_crs_name
from dlss_dask.labels.files.records import Records
from dlss_dask.labels.picture_positions import SceneFrame, place_drawings
from dlss_dask.labels.rasterize import check_runs, rasterize_geometry, simple_parts
from dlss_dask.labels.reprojection import WGS84, MapToPixel
from dlss_dask.store.answers.areas import Area
from dlss_dask.store.answers.replay import Pixel
from dlss_dask.tiling import Shape

log = logging.getLogger("dlss_dask")

_MAX_COORDINATE = 1e12
"""No map has such coordinates. A damaged file can, and arithmetic on them overflows."""


class Footprint(NamedTuple):
    """The pixels of one feature."""

    points: list[Pixel]
    """They may lie outside the scene."""
    area: Area | None
    """What its lines and polygons cover of the scene, if it has any."""


def _footprints(
    shapes: dict[int, list[object]], to_pixel: MapToPixel, name: str
) -> dict[int, Footprint]:
    points: dict[int, list[Pixel]] = {index: [] for index in shapes}
    dots = [(i, part) for i in shapes for part in shapes[i] if isinstance(part, shapely.Point)]
    spots = to_pixel.pixels(shapely.get_coordinates([dot for _, dot in dots]))
    spots = np.floor(np.nan_to_num(spots, nan=-(2**31)).clip(-(2**31), 2**31)).astype(int)
    for (index, _), (col, row) in zip(dots, spots.tolist(), strict=True):
        points[index].append((row, col))
    drawn = {
        index: shapely.GeometryCollection([p for p in parts if not isinstance(p, shapely.Point)])
        for index, parts in shapes.items()
        if len(parts) > len(points[index])
    }
    areas, runs = {}, 0
    for index, shape in zip(drawn, to_pixel.shapes(np.array(list(drawn.values()))), strict=True):
        areas[index] = rasterize_geometry(shape, to_pixel.shape)
        check_runs(runs := runs + len(areas[index].runs), name)
    return {index: Footprint(points[index], areas.get(index)) for index in shapes}


def _any_in_scene(found: dict[int, Footprint], shape: Shape) -> bool:
    pixels = (pixel for one in found.values() for pixel in one.points)
    inside = (0 <= row < shape[0] and 0 <= col < shape[1] for row, col in pixels)
    return any(inside) or any(one.area and one.area.size for one in found.values())


def footprints(
    file: Records, georef: Georeference | None, frame: SceneFrame
) -> dict[int, Footprint]:
    """By the index of each feature that has a geometry."""
    return _on_map(file, georef, frame.window.shape) | _in_picture(file, georef, frame)


def _in_picture(
    file: Records, georef: Georeference | None, frame: SceneFrame
) -> dict[int, Footprint]:
    drawn, shape = place_drawings(file, georef, frame), frame.window.shape
    found = {n: Footprint([], one) for n, one in drawn.items() if isinstance(one, Area)}
    check_runs(sum(len(drawn[n].runs) for n in found), file.name)
    shapes = {n: parts for n in drawn if n not in found and (parts := simple_parts(drawn[n]))}
    if shapes:
        as_is = MapToPixel(Georeference(None, (1, 0, 0, 0, 1, 0)), shape)
        found |= _footprints(shapes, as_is, file.name)
    if found and not _any_in_scene(found, shape):
        raise InputError(
            f"All that is drawn in {file.name} lies outside the scene. Check that it is for this "
            "scene."
        )
    return found


def _on_map(file: Records, georef: Georeference | None, shape: Shape) -> dict[int, Footprint]:
    """One feature at least must lie in the scene."""
    mapped = {n: one.geometry for n, one in enumerate(file.records) if not one.in_pixels}
    shapes = {n: parts for n, geometry in mapped.items() if (parts := simple_parts(geometry))}
    if not shapes:
        return {}
    if georef is None and f'"{pixel_crs_name(shape)}"' in (file.crs or ""):
        georef, file = PIXEL_GRID, replace(file, crs=None)
    if georef is None:
        raise InputError(
            f"The scene has no georeference, so the features of {file.name} cannot be placed on "
            "it. Give a sheet with row and col, or a raster of the scene's shape."
        )
    xy = shapely.get_coordinates(list(mapped.values()))
    if not (np.abs(xy) < _MAX_COORDINATE).all():
        raise InputError(f"{file.name} has coordinates that are no place. Repair it in a GIS.")
    to_pixel = MapToPixel(georef, shape, file.crs)
    if _any_in_scene(found := _footprints(shapes, to_pixel, file.name), shape):
        if not (file.crs and georef.crs) and georef is not PIXEL_GRID:
            lacking = "The scene" if file.crs else file.name
            log.warning("%s has no CRS, so labels and scene are taken to share one.", lacking)
        return found
    if not file.crs and georef.crs and np.abs(xy).max() <= 360:
        degrees = _footprints(shapes, replace(to_pixel, crs=WGS84), file.name)
        if _any_in_scene(degrees, shape):
            log.warning("%s has no CRS, and was read as longitude and latitude.", file.name)
            return degrees
    fix = "Check that it is for this scene, and that its CRS is right."
    if to_pixel.inside(to_pixel.pixels(xy[:, ::-1])).any():
        fix = "Its x and y, or longitude and latitude, seem to be swapped. Swap them back."
    elif not file.crs:
        fix = "It has no CRS. Assign the right one in a GIS; a Shapefile's is in its .prj file."
    elif not georef.crs:
        fix = "The scene has no CRS to convert them to. Give them in the scene's coordinates."
    raise InputError(f"All features of {file.name} lie outside the scene. {fix}")
