"""Where a grid lies on the Earth, and how that is written in a dataset."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dlss_dask.tiling import Shape

_TRUE_TO_SCALE = 0.01
"""A projection that distorts areas by less than this share, as UTM does, is taken at its word, so
that areas equal those that a GIS measures on the map."""
_COLUMNS_MEASURED = 5
"""Per row. A projection's scale changes smoothly, so their mean stands for the row."""


@dataclass(frozen=True)
class Georeference:
    """A CRS as WKT, if known, and the affine (a, b, c, d, e, f) from pixel corners to the map."""

    crs: str | None
    transform: tuple[float, ...]

    @classmethod
    def from_gdal(cls, crs: str | None, numbers: Any) -> "Georeference":
        """From GDAL's geotransform, as six numbers or as text."""
        c, a, b, f, d, e = map(float, numbers.split() if isinstance(numbers, str) else numbers)
        return cls(crs, (a, b, c, d, e, f))

    @property
    def rotated(self) -> bool:
        return bool(self.transform[1] or self.transform[3])

    def corner(self, row: Any, col: Any) -> tuple[Any, Any]:
        """The map x and y of a pixel's upper left corner."""
        a, b, c, d, e, f = self.transform
        return a * col + b * row + c, d * col + e * row + f

    def centre(self, row: Any, col: Any) -> tuple[Any, Any]:
        """The map x and y of a pixel's centre."""
        return self.corner(row + 0.5, col + 0.5)

    def longitude_latitude(self, row: int, col: int) -> list[float]:
        """A pixel's centre in WGS 84."""
        from rasterio.warp import transform

        x, y = self.centre(row, col)
        return [round(axis[0], 9) for axis in transform(self.crs, "OGC:CRS84", [x], [y])]

    def shifted(self, row: int, col: int) -> "Georeference":
        """The georeference of a window that starts at this pixel."""
        a, b, _, d, e, _ = self.transform
        c, f = self.corner(row, col)
        return replace(self, transform=(a, b, c, d, e, f))

    def same_grid(self, other: "Georeference", shape: Shape) -> bool:
        """Whether both put a scene's corners within a tenth of a pixel, in one CRS."""
        a, b, _, d, e, _ = self.transform
        tolerance = math.sqrt(abs(a * e - b * d)) / 10
        corners = [(0, 0), (0, shape[1]), (shape[0], 0), shape]
        if any(math.dist(self.corner(*at), other.corner(*at)) > tolerance for at in corners):
            return False
        return not (self.crs and other.crs) or self.crs == other.crs or self._same_crs(other)

    def _same_crs(self, other: "Georeference") -> bool:
        from rasterio.crs import CRS

        one, two = CRS.from_wkt(self.crs), CRS.from_wkt(other.crs)
        return bool(one == two or one.to_proj4() == two.to_proj4())

    def pixel_area(self) -> float | None:
        """In square metres, if the CRS is a projected one."""
        from rasterio.crs import CRS

        if not self.crs or not (crs := CRS.from_wkt(self.crs)).is_projected:
            return None
        a, b, _, d, e, _ = self.transform
        return float(abs(a * e - b * d) * crs.linear_units_factor[1] ** 2)

    def row_areas(self, shape: Shape) -> np.ndarray | None:
        """The square metres of a pixel in each row, or None without a CRS on the Earth.

        They are measured on the ellipsoid for degrees and for projections that distort areas, such
        as Web Mercator. Where the area also changes along a row, this is the row's mean.
        """
        nominal = self.pixel_area()
        cols = (np.arange(_COLUMNS_MEASURED) + 0.5) * shape[1] / _COLUMNS_MEASURED - 0.5
        ground = self._on_ellipsoid(np.arange(shape[0])[:, None], cols)
        if ground is None or not np.isfinite(ground).all(axis=(1, 2, 3)).any():
            return np.full(shape[0], nominal) if nominal else None
        diagonals = ground[:, :, 2] - ground[:, :, 0], ground[:, :, 3] - ground[:, :, 1]
        areas = np.linalg.norm(np.cross(*diagonals), axis=-1).mean(axis=1) / 2
        known = np.flatnonzero(np.isfinite(areas))  # a grid may reach beyond its projection
        areas = np.interp(np.arange(shape[0]), known, areas[known])
        if nominal and np.abs(areas / nominal - 1).max() < _TRUE_TO_SCALE:
            return np.full(shape[0], nominal)
        return np.asarray(areas)

    def ground_width(self, row: float, col: float) -> float | None:
        """The metres that one step along a row covers at this pixel, if that is known."""
        ground = self._on_ellipsoid(np.array(row), np.array(col))
        if ground is None or not np.isfinite(ground).all():
            return None
        return float(np.linalg.norm(ground[1] + ground[2] - ground[0] - ground[3]) / 2) or None

    def _on_ellipsoid(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray | None:
        """Pixels' (..., corner, xyz) in metres from the Earth's centre, where there is no seam."""
        import pyproj

        if not self.crs:
            return None
        try:
            crs = pyproj.CRS.from_wkt(self.crs).to_2d()
            if not (crs.is_projected or crs.is_geographic):
                return None
            angles, ellipsoid = crs.geodetic_crs, crs.ellipsoid
            assert angles and ellipsoid
            to_angles = pyproj.Transformer.from_crs(crs, angles, always_xy=True)
        except pyproj.exceptions.ProjError:
            return None
        x, y = self.corner(rows[..., None] + [0, 0, 1, 1], cols[..., None] + [0, 1, 1, 0])
        found = np.array(to_angles.transform(x, y)) * angles.axis_info[0].unit_conversion_factor
        lon, lat = np.where(np.isfinite(found), found, np.nan)
        lat = lat.clip(-np.pi / 2, np.pi / 2)
        squashed = (ellipsoid.semi_minor_metre / ellipsoid.semi_major_metre) ** 2
        radius = ellipsoid.semi_major_metre / np.sqrt(1 - (1 - squashed) * np.sin(lat) ** 2)
        axes = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), squashed * np.sin(lat)
        return np.asarray(np.stack(axes, axis=-1) * radius[..., None])

    def describe(self) -> dict[str, Any]:
        """The CRS's short name and the transform."""
        from rasterio.crs import CRS

        name = CRS.from_wkt(self.crs).to_string() if self.crs else None
        return {"crs": name, "transform": [number + 0.0 for number in self.transform]}

    def coordinates(self, shape: Shape) -> dict[str, tuple[tuple[str, ...], Any, dict[str, Any]]]:
        """`spatial_ref` and, unless the grid is rotated, the pixel centres `x` and `y`."""
        a, b, c, d, e, f = self.transform
        attrs = {"GeoTransform": " ".join(repr(float(number)) for number in (c, a, b, f, d, e))}
        if self.crs:
            attrs |= {"crs_wkt": self.crs, "spatial_ref": self.crs}
        found: dict[str, Any] = {"spatial_ref": ((), np.int32(0), attrs)}
        if not self.rotated:
            found["x"] = (("x",), self.centre(0, np.arange(shape[1]))[0], {"axis": "X"})
            found["y"] = (("y",), self.centre(np.arange(shape[0]), 0)[1], {"axis": "Y"})
        return found

    def map_attributes(self) -> dict[str, Any]:
        """What xarray, rioxarray and GDAL each need on a stored map to find the CRS."""
        attrs: dict[str, Any] = {"grid_mapping": "spatial_ref", "coordinates": "spatial_ref"}
        return attrs | ({"_CRS": {"wkt": self.crs}} if self.crs else {})
