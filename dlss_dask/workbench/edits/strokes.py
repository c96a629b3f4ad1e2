"""From what is drawn on the map to pixels. Vertices are (row, col), with pixel centres at .5."""

import math

import numpy as np
import shapely
from rasterio.features import rasterize
from rasterio.transform import Affine

from dlss_dask.errors import InputError, check_integer
from dlss_dask.store.answers.areas import MAX_RUNS, Area
from dlss_dask.tiling import Shape

MAX_BRUSH = 501
"""In pixels across. A polygon serves better beyond that."""
_MAX_VERTICES = 20_000
_FURTHEST = 1e8  # from the scene's corner, in pixels; no zoom shows more
_AT_ONCE = 2**22  # pixels that are rasterised


def _vertices(sent: object, least: int) -> np.ndarray:
    """As (x, y)."""
    try:
        found = np.array(sent, float)
    except (TypeError, ValueError, OverflowError):
        found = np.zeros(0)
    fits = found.shape[1:] == (2,) and least <= len(found) <= _MAX_VERTICES
    if not (fits and (np.abs(found) < _FURTHEST).all()):
        raise InputError(f"Draw from {least} to {_MAX_VERTICES:,} points, each a row and column.")
    return found[:, ::-1]


def _rasterize_shape(shape: shapely.Geometry, scene: Shape) -> Area:
    """The pixels whose centres lie in a shape."""
    shape, parts = shapely.intersection(shape, shapely.box(0, 0, *scene[::-1])), []
    if shape.area:
        left, top = map(math.floor, shape.bounds[:2])
        right, bottom = map(math.ceil, shape.bounds[2:])
        faces = [part for part in shapely.get_parts(shape) if part.area]
        rows = max(_AT_ONCE // (right - left), 1)
        for row in range(top, bottom, rows):
            size, place = (min(rows, bottom - row), right - left), Affine.translation(left, row)
            mask = rasterize(faces, size, transform=place, dtype=np.uint8)
            parts.append(Area.of_mask(mask, row, left))
    area = Area.from_disjoint(parts)
    if not area.size:
        raise InputError("That covers no pixel of the scene. Draw on the image.")
    if len(area.runs) > MAX_RUNS:
        raise InputError("That outline is too intricate to keep. Draw it in parts.")
    return area


def brush_area(path: object, size: object, scene: Shape) -> Area:
    """A round brush of `size` pixels across, drawn through the centres of a path's pixels."""
    centres = np.floor(_vertices(path, 1)) + 0.5
    line = (
        shapely.LineString(centres) if np.ptp(centres, axis=0).any() else shapely.Point(centres[0])
    )
    radius = check_integer("size", size, 1, MAX_BRUSH) / 2 + 0.01  # so that its edge is inside
    return _rasterize_shape(line.buffer(radius), scene)


def polygon_area(corners: object, scene: Shape) -> Area:
    """A polygon, whose sides may cross."""
    polygon = shapely.Polygon(_vertices(corners, 3))
    return _rasterize_shape(shapely.make_valid(polygon, method="structure"), scene)
