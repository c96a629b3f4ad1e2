"""Finds an array's CRS and transform in the metadata around it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dlss_dask.readers.container import Entry
from dlss_dask.store.georeference import Georeference


def as_text(value: Any) -> str:
    """An attribute as text, whether it is stored as str, bytes or a one-element array."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)


def _wkt(value: Any) -> str | None:
    if isinstance(value, Mapping):
        value = value.get("wkt")
    text = as_text(value).strip()
    if not text or "[" in text:
        return text or None
    from rasterio.crs import CRS
    from rasterio.errors import CRSError

    try:
        return str(CRS.from_user_input(int(text) if text.isdigit() else text).to_wkt())
    except CRSError:
        return None


def _from_map_info(text: str, crs: str | None) -> Georeference | None:
    """ENVI's "map info": a 1-based reference pixel, its position, the pixel size, a rotation."""
    fields = [field.strip() for field in text.strip("{} ").split(",")]
    try:
        col, row, x, y, width, height = map(float, fields[1:7])
    except ValueError:
        return None
    turn = next((float(f.partition("=")[2]) for f in fields if f.startswith("rotation")), 0.0)
    cos, sin = math.cos(math.radians(turn)), math.sin(math.radians(turn))
    at_reference = Georeference(crs, (width * cos, height * sin, x, width * sin, -height * cos, y))
    a, b, _, d, e, _ = at_reference.transform
    left, top = at_reference.corner(1 - row, 1 - col)
    return Georeference(crs, (a, b, left, d, e, top))


def _spacing(coordinate: Entry | None) -> tuple[float, float] | None:
    """The step and outer edge of evenly spaced pixel centres."""
    if coordinate is None or not coordinate.numeric or not coordinate.extent:
        return None
    centres = coordinate.values().astype(float).ravel()
    step = (centres[-1] - centres[0]) / (centres.size - 1)
    even = step and np.abs(centres - np.linspace(centres[0], centres[-1], centres.size)).max()
    counting = centres[0] == 0 and step == 1
    return (step, centres[0] - step / 2) if step and even < abs(step) / 4 and not counting else None


def find_georeference(
    entry: Entry, others: Sequence[Entry], y_dim: str, x_dim: str, size: Mapping[str, int]
) -> Georeference | None:
    """The georeference of `entry`, whose spatial axes have these names and sizes.

    File-wide attributes are not consulted: in an EMIT granule they describe the orthorectified
    grid, not the swath in which the pixels are stored.
    """
    by_name = {other.leaf: other for other in reversed(others)}
    mapping_name = as_text(entry.attribute("grid_mapping")).lower()
    holders = [by_name[name] for name in (mapping_name, "spatial_ref", "crs") if name in by_name]
    holders.append(entry)
    crs_names = ("crs_wkt", "spatial_ref", "_crs", "crs", "epsg_code", "epsg")
    crs = next(filter(None, (_wkt(holder.attribute(*crs_names)) for holder in holders)), None)
    for name in ("epsg_code", "coordinate_system_string"):
        if not crs and name in by_name:
            crs = _wkt(by_name[name].values())
    if "map_info" in by_name:
        return _from_map_info(as_text(by_name["map_info"].values()), crs)

    numbers = (holder.attribute("geotransform") for holder in holders)
    stated = next((Georeference.from_gdal(crs, n) for n in numbers if n is not None), None)
    across, down = _spacing(by_name.get(x_dim.lower())), _spacing(by_name.get(y_dim.lower()))
    if not (across and down) or (stated and stated.rotated):
        return stated
    if not crs and x_dim.lower().startswith("lon") and y_dim.lower().startswith("lat"):
        crs = _wkt("EPSG:4326")
    # Slicing in xarray updates the coordinates and leaves a stated transform stale.
    measured = Georeference(crs, tuple(map(float, (across[0], 0, across[1], 0, *down))))
    return stated if stated and stated.same_grid(measured, (size["y"], size["x"])) else measured
