"""Where a grid lies on the Earth, and how that is written in a dataset."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dlss_dask.tiling import Shape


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

    def position(self, x: float, y: float, crs: str | None = None) -> tuple[float, float]:
        """The fractional row and column of map coordinates, in `crs` or else the scene's own."""
        if crs:
            from rasterio.warp import transform

            (x,), (y,) = transform(crs, self.crs, [x], [y])[:2]
        a, b, c, d, e, f = self.transform
        col, row = np.linalg.solve([[a, b], [d, e]], [x - c, y - f])
        return float(row), float(col)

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
