"""Reprojects coordinates in any CRS to the pixels of a grid."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.tiling import Shape

WGS84 = "OGC:CRS84"
_SAMPLES = 33
"""Points along each side of a grid, which follow its outline into another CRS."""


def is_on_earth(crs: str) -> bool:
    """False for the CRS of another planet or a moon."""
    import pyproj

    body = pyproj.CRS(crs).ellipsoid
    return not body or abs(body.semi_major_metre / 6_378_137 - 1) <= 0.005  # as PROJ tells them


def _crs(name: str, other: str) -> Any:
    """Plain longitude and latitude are those of the other CRS's body."""
    import pyproj

    elsewhere = name == WGS84 and not is_on_earth(other)
    return pyproj.CRS(other).geodetic_crs if elsewhere else pyproj.CRS(name)


@lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> Any:
    """None if the two are the same."""
    import pyproj

    try:
        one, other = _crs(source, target), _crs(target, source)
        if one.equals(other, ignore_axis_order=True):
            return None
        return pyproj.Transformer.from_crs(one, other, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"Cannot convert between the CRS {source:.60} and {target:.60}. Save the labels in "
            "the scene's CRS."
        ) from None


@lru_cache(maxsize=16)
def _in_degrees(crs: str) -> bool:
    import pyproj

    return bool(pyproj.CRS(crs).is_geographic)


def _transform_xy(x: Any, y: Any, source: str | None, target: str | None) -> tuple[Any, Any]:
    """Infinite where the target has no such place."""
    change = source and target and source != target and _transformer(source, target)
    if not change:
        return x, y
    if x.size == 1:  # pyproj would take the array for a number, with a warning
        east, north = change.transform(x.item(), y.item())
        return np.full(x.shape, east), np.full(x.shape, north)
    return change.transform(x, y)


@dataclass(frozen=True)
class MapToPixel:
    """A transform from coordinates in `crs`, or else the grid's own, to a grid's pixels."""

    georef: Georeference
    shape: Shape
    crs: str | None = None

    def pixels(self, xy: np.ndarray) -> np.ndarray:
        """(…, 2) of x and y as fractional column and row; NaN where there is no such place."""
        x, y = _transform_xy(xy[..., 0], xy[..., 1], self.crs, self.georef.crs)
        a, b, c, d, e, f = self.georef.transform
        with np.errstate(invalid="ignore", over="ignore"):
            if self._past_180():
                middle = self.georef.corner(self.shape[0] / 2, self.shape[1] / 2)[0]
                x = (x - middle + 180) % 360 + middle - 180
            x, y = x - c, y - f
            found = np.stack([e * x - b * y, a * y - d * x], axis=-1) / (a * e - b * d)
            found = found.round(7)  # so that what lies on a pixel's edge does not waver
        return np.where(np.isfinite(found), found, np.nan)

    def _past_180(self) -> bool:
        """Whether the grid counts longitude on across the antimeridian."""
        ends = [self.georef.corner(*corner)[0] for corner in ((0, 0), self.shape)]
        crs = self.georef.crs
        return bool(self.crs and crs and 180 < max(map(abs, ends)) < 540 and _in_degrees(crs))

    def inside(self, pixels: np.ndarray) -> np.ndarray:
        """Which of these columns and rows lie on the grid."""
        return np.asarray(((pixels >= 0) & (pixels < self.shape[::-1])).all(axis=-1))

    def sample_coordinates(self, margin: float = 0) -> np.ndarray:
        """(point, 2): coordinates spread over the grid and a margin of so many pixels."""
        sides = (np.linspace(-margin, side + margin, _SAMPLES) for side in self.shape)
        x, y = self.georef.corner(*(axis.ravel() for axis in np.meshgrid(*sides)))
        found = np.column_stack(_transform_xy(x, y, self.georef.crs, self.crs))
        return np.asarray(found[np.isfinite(found).all(axis=1)])

    def shapes(self, shapes: np.ndarray) -> np.ndarray:
        """Shapely's geometries in columns and rows. What lies far outside may be cut off."""
        import shapely

        if self.crs and self.georef.crs and _transformer(self.crs, self.georef.crs):
            # Far from the grid a projection folds, and an edge that was straight bends.
            if not len(near := self.sample_coordinates(max(self.shape) / 10)):
                return np.full(len(shapes), shapely.GeometryCollection())
            (west, south), (east, north) = near.min(axis=0), near.max(axis=0)
            if east - west > 180 and _in_degrees(self.crs):  # the antimeridian, or a pole
                west, east = -180, 180
                south, north = (-90 if south < -85 else south), (90 if north > 85 else north)
            box = shapely.box(west, south, east, north)
            far = ~shapely.covers(box, shapely.envelope(shapes)) & (not self._past_180())
            shapes = shapes.copy()
            shapes[far] = shapely.intersection(shapely.make_valid(shapes[far]), box)
            long = shapely.length(shapes) > (step := np.ptp(near, axis=0).min() / _SAMPLES)
            shapes[long] = shapely.segmentize(shapes[long], step)
        return np.asarray(shapely.transform(shapes, lambda xy: np.nan_to_num(self.pixels(xy))))
