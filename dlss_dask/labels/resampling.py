"""A layer on another grid, read on the scene's by nearest neighbour."""

from dataclasses import dataclass

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.labels.reprojection import MapToPixel
from dlss_dask.readers.cube import Cube, Origin
from dlss_dask.readers.joining.pieces import Piece, Pieced
from dlss_dask.tiling import Grid, Shape, Window

_STEP = (256, 256)
"""The pixels that are projected at once. Each takes about a hundred bytes meanwhile."""
_MAX_VALUES = 2**22
"""The most that are read at once, however much finer the layer is than the scene."""


@dataclass(frozen=True)
class Regridded(Pieced):
    """Each pixel has the value of the one piece under its centre, or NaN beyond that piece."""

    place: Georeference
    to_source: MapToPixel

    @property
    def source(self) -> Cube:
        return self.pieces[0].cube

    def lay(self, window: Window, values: np.ndarray) -> None:
        for part in Grid.of_tiles(window.shape, _STEP):
            rows, cols = np.mgrid[part.shifted(window.row, window.col).slices]
            spots = self.to_source.pixels(np.stack(self.place.centre(rows, cols), axis=-1))
            if (inside := self.to_source.inside(spots)).any():
                values[part.slices][inside] = self._at(spots[inside].astype(np.int64)[:, ::-1])

    def _at(self, pixels: np.ndarray) -> np.ndarray:
        """The source's values at rows of (row, col)."""
        corner, sides = pixels.min(axis=0), np.ptp(pixels, axis=0) + 1
        if sides.prod() * self.source.stored_shape[2] <= _MAX_VALUES:
            box = Window(*corner.tolist(), *sides.tolist())
            return self.source.read(box)[tuple((pixels - corner).T)]
        axis = sides.argmax()
        near = pixels[:, axis] < corner[axis] + sides[axis] // 2
        values = np.empty((len(pixels), self.count), self.dtype)
        values[near], values[~near] = self._at(pixels[near]), self._at(pixels[~near])
        return values


def regridded(layer: Cube, role: str, own: Georeference, place: Georeference, shape: Shape) -> Cube:
    """The layer, which lies at `own`, for a scene of this place and shape."""
    import shapely

    to_source = MapToPixel(own, layer.shape, place.crs)
    spots = to_source.pixels(MapToPixel(place, shape).lattice())
    outline = shapely.MultiPoint(spots[np.isfinite(spots).all(axis=1)]).convex_hull
    if not outline.intersection(shapely.box(0, 0, *layer.shape[::-1])).area:
        raise InputError(
            f"The {role} ({layer.name}) lies on another grid, which does not overlap the scene: "
            f"{own.describe()} against {place.describe()}. Check that it is for this scene, and "
            "that its CRS is right."
        )
    count, dtype = layer.bands.size, layer.float_type
    return Cube(
        Regridded((Piece(layer, tuple(range(count))),), count, dtype, place, to_source),
        layer.name,
        (*shape, count),
        dtype,
        files=layer.files,
        origin=Origin(incidental=layer.files, facts=(repr((own, place)),)),
        stored_georeference=place,
    )
