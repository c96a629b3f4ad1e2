"""Finds an array's CRS and transform in the metadata around it."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlss_dask.georeference import Georeference
from dlss_dask.readers.containers.container import Entry
from dlss_dask.readers.metadata.attributes import as_text
from dlss_dask.readers.metadata.eos_grids import eos_grid
from dlss_dask.readers.metadata.grid_mappings import crs_from_parameters, mapping_name, unit_factor
from dlss_dask.readers.metadata.packing import unpacked_values

_EAST, _NORTH = r"degrees?_?e(ast)?", r"degrees?_?n(orth)?"


@dataclass(frozen=True)
class Placement:
    georeference: Georeference | None
    decoded: bool = False
    """Whether it took more than a stated CRS and plain coordinates, which release 1 stopped at."""
    notes: tuple[str, ...] = ()


def wkt_of(value: Any) -> str | None:
    """The WKT of an attribute that holds WKT, an EPSG code or a PROJ string."""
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


def _spacing(coordinate: Entry | None, factor: float) -> tuple[float, float] | None:
    """The step and outer edge of evenly spaced pixel centres."""
    if coordinate is None or not coordinate.numeric or not coordinate.extent:
        return None
    centres = unpacked_values(coordinate).ravel() * factor
    step = (centres[-1] - centres[0]) / (centres.size - 1)
    even = step and np.abs(centres - np.linspace(centres[0], centres[-1], centres.size)).max()
    counting = centres[0] == 0 and step == 1
    return (step, centres[0] - step / 2) if step and even < abs(step) / 4 and not counting else None


def _in_degrees(coordinate: Entry | None, pattern: str) -> bool:
    units = as_text(coordinate and coordinate.attribute("units"))
    return bool(re.fullmatch(pattern, units.lower()))


def find_georeference(
    entry: Entry, others: Sequence[Entry], y_dim: str, x_dim: str, size: Mapping[str, int]
) -> Placement:
    """The georeference of `entry`, whose spatial axes have these names and sizes.

    File-wide attributes are not consulted: in an EMIT granule they describe the orthorectified
    grid, not the swath in which the pixels are stored.
    """
    if grid := eos_grid(entry, others, size):
        return Placement(Georeference(wkt_of(grid[0]), grid[1]), decoded=True)
    by_name = {other.leaf: other for other in reversed(others)}
    name = mapping_name(entry, y_dim, x_dim)
    holders = [by_name[name] for name in (name, "spatial_ref", "crs") if name in by_name]
    mapping = holders[0] if holders else None
    plainly = (as_text(entry.attribute("grid_mapping")).lower(), "spatial_ref", "crs")
    decoded = name in by_name and name not in plainly
    holders.append(entry)
    crs_names = ("crs_wkt", "spatial_ref", "_crs", "crs", "epsg_code", "epsg")
    crs = next(filter(None, (wkt_of(holder.attribute(*crs_names)) for holder in holders)), None)
    for name in ("epsg_code", "coordinate_system_string"):
        if not crs and name in by_name:
            crs = wkt_of(by_name[name].values())
    if "map_info" in by_name:
        return Placement(_from_map_info(as_text(by_name["map_info"].values()), crs))

    numbers = (holder.attribute("geotransform") for holder in holders)
    transform = next(
        (as_text(n) if isinstance(n, bytes) else n for n in numbers if n is not None), None
    )
    x, y = by_name.get(x_dim.lower()), by_name.get(y_dim.lower())
    if transform is None and not (_spacing(x, 1) and _spacing(y, 1)):
        return Placement(None)
    geographic = x_dim.lower().startswith("lon") and y_dim.lower().startswith("lat")
    plain, note = crs or (wkt_of(4326) if geographic else None), None
    if not crs and mapping:
        crs = wkt_of(mapping.attribute("esri_pe_string", "proj4", "proj4text", "proj4_params"))
        if not crs and mapping.attribute("grid_mapping_name") is not None:
            found, note = crs_from_parameters(mapping, x)
            crs = wkt_of(found)
    if not (crs or note) and (geographic or (_in_degrees(x, _EAST) and _in_degrees(y, _NORTH))):
        crs = wkt_of(4326)
    decoded, notes = decoded or crs != plain, (note,) if note else ()

    stated = None if transform is None else Georeference.from_gdal(crs, transform)
    factors = [unit_factor(axis, crs, mapping) if axis else 1.0 for axis in (x, y)]
    across, down = _spacing(x, factors[0]), _spacing(y, factors[1])
    if not (x and y and across and down) or (stated and stated.rotated):
        return Placement(stated, decoded, notes)
    packed = any(axis.attribute("scale_factor", "add_offset") is not None for axis in (x, y))
    # Slicing in xarray updates the coordinates and leaves a stated transform stale.
    measured = Georeference(crs, tuple(map(float, (across[0], 0, across[1], 0, *down))))
    same = stated and stated.same_grid(measured, (size["y"], size["x"]))
    return Placement(stated if same else measured, decoded or packed or factors != [1, 1], notes)
