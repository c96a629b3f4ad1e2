"""Finds the geolocation arrays, ground control points or RPCs of a GDAL dataset.

It runs whenever a file is opened, so it reads no array, and odd metadata counts as none.
"""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.crs import CRS

from dlss_dask.errors import InputError
from dlss_dask.readers.geolocation import METADATA_ERRORS, WGS84, Geolocation, Positions
from dlss_dask.readers.images.gdal_access import open_dataset
from dlss_dask.storage.location import Location
from dlss_dask.tiling import Shape, Window


@dataclass(frozen=True)
class _DatasetPlane:
    """A band of a local dataset that GDAL's metadata names. A relative name is in `folder`."""

    name: str
    band: int
    folder: str

    def _open(self) -> Any:
        before, quote, rest = self.name.partition('"')
        path, _, after = rest.partition('"') if quote else (self.name, "", "")
        file = Path(self.folder, path)
        if not file.is_file() and Path(path).is_file():
            file = Path(path)
        if not file.is_file() or (quote and not before.rstrip(":").replace("_", "").isalnum()):
            raise InputError(f"{self.name} is not a file on this machine")
        return open_dataset(Location(str(file)), f'{before}"{file}"{after}' if quote else None)

    @property
    def shape(self) -> Shape:
        with self._open() as dataset:
            return dataset.height, dataset.width

    def read(self, window: Window) -> np.ndarray:
        box = tuple((part.start, part.stop) for part in window.slices)
        with self._open() as dataset:
            values = dataset.read(self.band, window=box, masked=True).astype(float).filled(np.nan)
            scale, offset = dataset.scales[self.band - 1], dataset.offsets[self.band - 1]
        return np.asarray(values * scale + offset)


def _geolocation_arrays(dataset: Any) -> Geolocation | None:
    if not (tags := dataset.tags(ns="GEOLOCATION")):
        return None
    folder = os.path.dirname(dataset.files[0] if dataset.files else dataset.name)
    x, y = (
        _DatasetPlane(tags[f"{n}_DATASET"], int(tags.get(f"{n}_BAND", 1)), folder) for n in "XY"
    )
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


def dataset_geolocation(dataset: Any) -> Geolocation | None:
    """What places a dataset that GDAL has open."""
    found: list[Geolocation] = []
    for find in (_geolocation_arrays, _control_points, _rpcs):
        with suppress(*METADATA_ERRORS):
            found += filter(None, [find(dataset)])
    if not found:
        return None
    points = next((one for one in found if one.points), found[0])  # plain exports carry these
    return replace(found[0], points=points.points, crs=points.crs, rpcs=found[-1].rpcs)
