"""Where the pixels of a swath lie: a lookup table, a position for each, control points or RPCs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.tiling import Shape, Window

WGS84 = "EPSG:4326"
BY_DEGREES = "latitude and longitude arrays"
METADATA_ERRORS = (ValueError, TypeError, KeyError, IndexError, AttributeError)
"""What odd metadata raises in the code that looks for a geolocation."""


class Plane(Protocol):
    """A two-dimensional array that is read by window as float64, with NaN for no value."""

    @property
    def shape(self) -> Shape: ...

    def read(self, window: Window) -> np.ndarray: ...


def unwrap_longitudes(longitudes: np.ndarray, centre: Any) -> np.ndarray:
    """The same longitudes, within 180° of `centre`."""
    return np.asarray(longitudes - 360 * np.round((longitudes - centre) / 360))


def interpolate_lattice(
    read: Callable[[Window], np.ndarray],
    shape: Shape,
    rows: np.ndarray,
    cols: np.ndarray,
    geographic: bool,
) -> np.ndarray:
    """Bilinear interpolation: positions (xy, y, x) at rising indices, also past a lattice's end."""
    top, left = (
        np.clip(np.floor(at), 0, size - 2).astype(int)
        for at, size in zip((rows, cols), shape, strict=True)
    )
    box = Window(*map(int, (top[0], left[0], top[-1] - top[0] + 2, left[-1] - left[0] + 2)))
    values = read(box)
    for axis, first, share in ((1, top, (rows - top)[:, None]), (2, left, cols - left)):
        low, high = (values.take(first - first[0] + n, axis) for n in (0, 1))
        if geographic:
            high[0] = np.where(np.isnan(low[0]), high[0], unwrap_longitudes(high[0], low[0]))
        values = np.where(share == 0, low, np.where(share == 1, high, low + (high - low) * share))
    return values


def is_geographic(crs: str | None) -> bool:
    from rasterio.crs import CRS

    return bool(crs and CRS.from_user_input(crs).is_geographic)


@dataclass(frozen=True)
class LookupTable:
    """A geometric lookup table (GLT): each grid cell's column and row from 1, or 0 for none."""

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
        return interpolate_lattice(self._entries, shape, rows, cols, is_geographic(self.crs))


@dataclass(frozen=True)
class Geolocation:
    """The means by which a swath's stored pixels are placed. Of several, the first serves."""

    description: str
    """Completes "placed by"."""
    table: LookupTable | None = None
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
        return replace(self, table=None, description=BY_DEGREES)
