"""The arrays that place a swath, read by window as float64 with NaN where they have no value."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.readers.containers.container import Entry
from dlss_dask.readers.metadata.attributes import numbers_in
from dlss_dask.readers.metadata.packing import default_fill, unsigned_type
from dlss_dask.readers.rasters import ArrayRaster
from dlss_dask.storage.location import Location
from dlss_dask.tiling import Shape, Window


class Plane(Protocol):
    @property
    def shape(self) -> Shape: ...

    def read(self, window: Window) -> np.ndarray: ...


@dataclass(frozen=True)
class EntryPlane:
    """An array of a container, decoded as CF says."""

    entry: Entry
    transposed: bool = False

    @property
    def shape(self) -> Shape:
        height, width = self.entry.extent[:: -1 if self.transposed else 1]
        return height, width

    def _stated(self, *names: str) -> list[float]:
        return [number for name in names for number in numbers_in(self.entry.attribute(name))]

    def read(self, window: Window) -> np.ndarray:
        names = iter("xy" if self.transposed else "yx")
        axes = tuple(next(names) if length != 1 else "" for length in self.entry.shape)
        stored = ArrayRaster(self.entry.open, axes).read(window)[..., 0]
        values = np.ma.filled(stored.astype(float), np.nan)
        fills = self._stated("_fillvalue", "missing_value", "nodata", "data_ignore_value")
        if stored.dtype.kind == "f":
            fills = np.array(fills).astype(stored.dtype).tolist()
        elif not fills and (default := default_fill(stored.dtype)):
            fills = [default]
        values[np.isin(values, fills)] = np.nan
        if unsigned_type(self.entry):
            values %= 2.0 ** (8 * stored.dtype.itemsize)
        else:
            low = [*self._stated("valid_min", "valid_range"), -math.inf][0]
            high = [math.inf, *self._stated("valid_range", "valid_max")][-1]
            values[(values < low) | (values > high)] = np.nan
        scale, offset = [*self._stated("scale_factor"), 1][0], [*self._stated("add_offset"), 0][0]
        return np.asarray(values * scale + offset)


@dataclass(frozen=True)
class BandPlane:
    """A band of a `Cube`."""

    cube: Any
    band: int

    @property
    def shape(self) -> Shape:
        return self.cube.shape[0], self.cube.shape[1]

    def read(self, window: Window) -> np.ndarray:
        return np.asarray(self.cube.read(window)[..., self.band], float)


@dataclass(frozen=True)
class DatasetPlane:
    """A band of a local dataset that GDAL's metadata names. A relative name is in `folder`."""

    name: str
    band: int
    folder: str

    def _opened(self) -> Any:
        from dlss_dask.readers.images.gdal_access import opened

        before, quote, rest = self.name.partition('"')
        path, _, after = rest.partition('"') if quote else (self.name, "", "")
        file = Path(self.folder, path)
        if not file.is_file() and Path(path).is_file():
            file = Path(path)
        if not file.is_file() or (quote and not before.rstrip(":").replace("_", "").isalnum()):
            raise InputError(f"{self.name} is not a file on this machine")
        return opened(Location(str(file)), f'{before}"{file}"{after}' if quote else None)

    @property
    def shape(self) -> Shape:
        with self._opened() as dataset:
            return dataset.height, dataset.width

    def read(self, window: Window) -> np.ndarray:
        box = tuple((part.start, part.stop) for part in window.slices)
        with self._opened() as dataset:
            values = dataset.read(self.band, window=box, masked=True).astype(float).filled(np.nan)
            scale, offset = dataset.scales[self.band - 1], dataset.offsets[self.band - 1]
        return np.asarray(values * scale + offset)


def near(longitudes: np.ndarray, centre: Any) -> np.ndarray:
    """The same longitudes, within 180° of `centre`."""
    return np.asarray(longitudes - 360 * np.round((longitudes - centre) / 360))


def interpolated(
    read: Callable[[Window], np.ndarray],
    shape: Shape,
    rows: np.ndarray,
    cols: np.ndarray,
    geographic: bool,
) -> np.ndarray:
    """Positions (xy, y, x) at rising fractional indices into a lattice, and linear past its end."""
    top, left = (
        np.clip(np.floor(at), 0, size - 2).astype(int)
        for at, size in zip((rows, cols), shape, strict=True)
    )
    box = Window(*map(int, (top[0], left[0], top[-1] - top[0] + 2, left[-1] - left[0] + 2)))
    values = read(box)
    for axis, first, share in ((1, top, (rows - top)[:, None]), (2, left, cols - left)):
        low, high = (values.take(first - first[0] + n, axis) for n in (0, 1))
        if geographic:
            high[0] = np.where(np.isnan(low[0]), high[0], near(high[0], low[0]))
        values = np.where(share == 0, low, np.where(share == 1, high, low + (high - low) * share))
    return values
