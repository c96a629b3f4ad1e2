"""Finds what places a swath: a lookup table, a position for each pixel, control points or RPCs.

It runs whenever a file is opened, so it reads no array, and odd metadata counts as none.
"""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.readers.containers.container import Entry
from dlss_dask.readers.metadata.attributes import as_text
from dlss_dask.readers.swaths.position_planes import DatasetPlane, EntryPlane, Plane, interpolated
from dlss_dask.tiling import Window

WGS84 = "EPSG:4326"
_DEGREES = "latitude and longitude arrays"
_ODD = (ValueError, TypeError, KeyError, IndexError, AttributeError)
_LONGITUDE = (r"(nav_|pixel_)?(lons?|long|longitudes?)(_vnir|_?2d)?", "longitude", "degrees?_?e")
_LATITUDE = (r"(nav_|pixel_)?(lats?|latitudes?)(_vnir|_?2d)?", "latitude", "degrees?_?n")


def is_geographic(crs: str | None) -> bool:
    from rasterio.crs import CRS

    return bool(crs and CRS.from_user_input(crs).is_geographic)


@dataclass(frozen=True)
class Table:
    """For each cell of `grid`, the swath's column and row from 1, or 0 for none."""

    cols: Plane
    rows: Plane
    grid: Georeference
    sidecar: bool = False
    """Whether it is an ENVI file of its own. Only its name ties it to the scene, and a negative
    entry names a pixel too: the nearest, for a cell in which none fell."""

    def read(self, window: Window) -> np.ndarray:
        """(row and column from 0, y, x), negative for none."""
        found = np.nan_to_num([self.rows.read(window), self.cols.read(window)])
        found = np.abs(found) if self.sidecar else found
        return np.asarray(np.clip(found, 0, 2**30).astype(np.int32) - 1)


@dataclass(frozen=True)
class Positions:
    """Map coordinates of the pixels, or of a lattice over them."""

    x: Plane
    y: Plane
    crs: str = WGS84
    first: tuple[float, float] = (0.0, 0.0)
    """The row and column of the first entry, where whole numbers are pixel centres."""
    step: tuple[float, float] = (1.0, 1.0)

    def _entries(self, window: Window) -> np.ndarray:
        x, y = found = np.stack([self.x.read(window), self.y.read(window)])
        usable = np.isfinite(found).all(axis=0) & found.any(axis=0)  # (0, 0) is untagged fill
        if is_geographic(self.crs):
            usable &= (np.abs(x) <= 360) & (np.abs(y) <= 90)
        return np.where(usable, found, np.nan)

    def read(self, window: Window) -> np.ndarray:
        """The centres of stored pixels as (x and y, row, column), NaN where unknown."""
        shape = self.x.shape
        rows, cols = (
            (np.arange(part.start, part.stop) - first) / step
            for part, first, step in zip(window.slices, self.first, self.step, strict=True)
        )
        if shape != self.y.shape or min(shape) < 2 or rows[-1] > shape[0] or cols[-1] > shape[1]:
            raise InputError(f"arrays of shapes {shape} and {self.y.shape} do not cover the scene")
        if (self.first, self.step) == ((0, 0), (1, 1)):
            return self._entries(window)
        return interpolated(self._entries, shape, rows, cols, is_geographic(self.crs))


@dataclass(frozen=True)
class Geolocation:
    """What places the stored pixels. Of several means, the first serves."""

    description: str
    """Completes "placed by"."""
    table: Table | None = None
    positions: Positions | None = None
    points: tuple[tuple[float, ...], ...] = ()
    """Control points as (row, column, x, y, z), from the first pixel's upper left corner."""
    crs: str | None = None
    """That of the points."""
    rpcs: Mapping[str, Any] | None = None

    @property
    def degrees(self) -> Positions | None:
        """The positions, if they are longitude and latitude on WGS 84."""
        return self.positions if self.positions and self.positions.crs == WGS84 else None

    def without_table(self) -> "Geolocation":
        return replace(self, table=None, description=_DEGREES)


def _shared_groups(one: Entry, other: Entry) -> int:
    return len(set(PurePosixPath(one.name).parents) & set(PurePosixPath(other.name).parents))


def _coordinate(
    entry: Entry, others: Sequence[Entry], axes: tuple[str, ...], signs: tuple[str, str, str]
) -> EntryPlane | None:
    """The array over the same pixels that has these signs: a name, a standard name and units."""
    names, standard_name, unit_pattern = signs
    spatial = [index for index, axis in enumerate(axes) if axis in ("y", "x")]
    extent = tuple(entry.shape[index] for index in spatial)
    dims = entry.dims and tuple(entry.dims[index] for index in spatial)
    listed = re.findall(r"([^\s/]+)(?!\S)", as_text(entry.attribute("coordinates")).lower())
    found = []
    for other in others:
        if not other.numeric or other.extent not in (extent, extent[::-1]):
            continue
        named = re.fullmatch(names, other.leaf) is not None
        standard = as_text(other.attribute("standard_name")) == standard_name
        units = as_text(other.attribute("units")).lower()
        stated = other.leaf in listed and re.match(unit_pattern, units)
        if (named or standard or stated) and not units.startswith("rad"):
            own = tuple(d for d, n in zip(other.dims or (), other.shape, strict=False) if n != 1)
            turned = other.extent != extent or bool(dims and own == dims[::-1] and own != dims)
            plane = EntryPlane(other, turned != (axes[spatial[0]] == "x"))
            found.append(((other.leaf in listed, _shared_groups(entry, other), named), plane))
    return max(found, key=lambda pair: pair[0])[1] if found else None


def _table(
    others: Sequence[Entry], axes: tuple[str, ...], file_attrs: Mapping[str, Any]
) -> Table | None:
    """EMIT's: the file's own attributes give the grid."""
    by_name = {other.leaf: other for other in reversed(others) if len(other.extent) == 2}
    with suppress(*_ODD):
        x, y, numbers = by_name["glt_x"], by_name["glt_y"], file_attrs["geotransform"]
        if isinstance(numbers, str | bytes):
            numbers = re.sub(r"[][(),]", " ", as_text(numbers))
        from rasterio.crs import CRS

        crs = CRS.from_user_input(as_text(file_attrs.get("spatial_ref")) or WGS84)
        grid = Georeference.from_gdal(crs.to_wkt(), numbers)
        a, b, _, d, e, _ = grid.transform
        if x.extent == y.extent and np.isfinite(grid.transform).all() and a * e != b * d:
            cols, rows = (x, y) if axes.index("y") < axes.index("x") else (y, x)
            return Table(EntryPlane(cols), EntryPlane(rows), grid)
    return None


def beside(
    entry: Entry, others: Sequence[Entry], axes: tuple[str, ...], file_attrs: Mapping[str, Any]
) -> Geolocation | None:
    """What places `entry` among the other arrays of its container."""
    positions = None
    with suppress(*_ODD):
        x, y = (_coordinate(entry, others, axes, signs) for signs in (_LONGITUDE, _LATITUDE))
        positions = Positions(x, y) if x and y else None
    if table := _table(others, axes, file_attrs):
        return Geolocation("a lookup table", table, positions)
    return Geolocation(_DEGREES, positions=positions) if positions else None


def _named_arrays(dataset: Any) -> Geolocation | None:
    from rasterio.crs import CRS

    if not (tags := dataset.tags(ns="GEOLOCATION")):
        return None
    folder = os.path.dirname(dataset.files[0] if dataset.files else dataset.name)
    x, y = (DatasetPlane(tags[f"{n}_DATASET"], int(tags.get(f"{n}_BAND", 1)), folder) for n in "XY")
    if tags.get("SWAP_XY", "").upper() in ("YES", "TRUE", "ON", "1"):
        x, y = y, x
    down, across = (float(tags.get(f"{n}_STEP", 1)) for n in ("LINE", "PIXEL"))
    top, left = (float(tags.get(f"{n}_OFFSET", 0)) - 0.5 for n in ("LINE", "PIXEL"))
    if tags.get("GEOREFERENCING_CONVENTION", "").upper() == "PIXEL_CENTER":
        top, left = top + down / 2, left + across / 2
    crs = CRS.from_user_input(tags.get("SRS") or WGS84)
    name = WGS84 if crs == CRS.from_user_input(WGS84) else crs.to_wkt()
    if not (np.isfinite([top, left, down, across]).all() and min(down, across) > 0):
        return None
    positions = Positions(x, y, name, (top, left), (down, across))
    return Geolocation("geolocation arrays", positions=positions)


def _control_points(dataset: Any) -> Geolocation | None:
    given, crs = dataset.gcps
    points = ((point.row, point.col, point.x, point.y, point.z or 0.0) for point in given)
    if not (usable := tuple(point for point in points if np.isfinite(point).all())):
        return None
    name = crs.to_wkt() if crs else WGS84 if dataset.driver == "ENVI" else None
    return Geolocation(f"{len(usable)} control points", points=usable, crs=name)


def _rpcs(dataset: Any) -> Geolocation | None:
    return Geolocation("RPCs", rpcs=dataset.rpcs.to_dict()) if dataset.rpcs else None


def of_dataset(dataset: Any) -> Geolocation | None:
    """What places a dataset that GDAL has open."""
    found: list[Geolocation] = []
    for find in (_named_arrays, _control_points, _rpcs):
        with suppress(*_ODD):
            found += filter(None, [find(dataset)])
    if not found:
        return None
    points = next((one for one in found if one.points), found[0])  # plain exports carry these
    return replace(found[0], points=points.points, crs=points.crs, rpcs=found[-1].rpcs)
