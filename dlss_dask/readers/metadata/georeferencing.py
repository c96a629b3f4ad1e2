"""Finds where an array lies: on a grid, or as a swath.

A grid comes from CF's grid mapping and coordinates, HDF-EOS or ENVI's map info. A swath has a
lookup table (GLT) or latitudes and longitudes; these are not read yet, and odd ones count as none.
"""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from dlss_dask.georeference import Georeference
from dlss_dask.readers.geolocation import (
    BY_DEGREES,
    METADATA_ERRORS,
    WGS84,
    Geolocation,
    LookupTable,
    Positions,
)
from dlss_dask.readers.metadata.affine_attributes import corner_shift, stated_crs, stated_transform
from dlss_dask.readers.metadata.array_entries import (
    Entry,
    default_fill,
    unpacked_values,
    unsigned_type,
)
from dlss_dask.readers.metadata.attributes import as_text, get_attribute, numbers_in
from dlss_dask.readers.rasters import ArrayRaster
from dlss_dask.tiling import Shape, Window

_LONGITUDE = (r"(nav_|pixel_)?(lons?|long|longitudes?)(_vnir|_?2d)?", "longitude", "degrees?_?e")
_LATITUDE = (r"(nav_|pixel_)?(lats?|latitudes?)(_vnir|_?2d)?", "latitude", "degrees?_?n")
_WGS84_SPHERE = 12
_METRES = {r"km|kilomet(er|re)s?": 1e3, r"m|met(er|re)s?": 1.0}
_WGS84 = (6378137.0, 298.257223563)
"""Its semi-major axis and inverse flattening. That of GRS 80 differs by 1.5e-6."""
_FIGURES = {"semi_major_axis", "earth_radius", "reference_ellipsoid_name", "horizontal_datum_name"}
_EAST, _NORTH = r"degrees?_?e(ast)?", r"degrees?_?n(orth)?"


@dataclass(frozen=True)
class _EntryPlane:
    """An array of a container, decoded as CF says."""

    entry: Entry
    transposed: bool = False

    @property
    def shape(self) -> Shape:
        height, width = self.entry.extent[:: -1 if self.transposed else 1]
        return height, width

    def _numbers(self, *names: str) -> list[float]:
        return [number for name in names for number in numbers_in(self.entry.attribute(name))]

    def read(self, window: Window) -> np.ndarray:
        names = iter("xy" if self.transposed else "yx")
        axes = tuple(next(names) if length != 1 else "" for length in self.entry.shape)
        stored = ArrayRaster(self.entry.open, axes).read(window)[..., 0]
        values = np.ma.filled(stored.astype(float), np.nan)
        fills = self._numbers("_fillvalue", "missing_value", "nodata", "data_ignore_value")
        if stored.dtype.kind == "f":
            fills = np.array(fills).astype(stored.dtype).tolist()
        elif not fills and (default := default_fill(stored.dtype)):
            fills = [default]
        values[np.isin(values, fills)] = np.nan
        if unsigned_type(self.entry):
            values %= 2.0 ** (8 * stored.dtype.itemsize)
        else:
            low = [*self._numbers("valid_min", "valid_range"), -math.inf][0]
            high = [math.inf, *self._numbers("valid_range", "valid_max")][-1]
            values[(values < low) | (values > high)] = np.nan
        scale, offset = [*self._numbers("scale_factor"), 1][0], [*self._numbers("add_offset"), 0][0]
        return np.asarray(values * scale + offset)


def _shared_groups(one: Entry, other: Entry) -> int:
    return len(set(PurePosixPath(one.name).parents) & set(PurePosixPath(other.name).parents))


def _coordinate(
    entry: Entry, others: Sequence[Entry], axes: tuple[str, ...], signs: tuple[str, str, str]
) -> _EntryPlane | None:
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
            plane = _EntryPlane(other, turned != (axes[spatial[0]] == "x"))
            found.append(((other.leaf in listed, _shared_groups(entry, other), named), plane))
    return max(found, key=lambda pair: pair[0])[1] if found else None


def _lookup_table(
    others: Sequence[Entry], axes: tuple[str, ...], file_attrs: Mapping[str, Any]
) -> LookupTable | None:
    """EMIT's: the file's own attributes give the grid."""
    by_name = {other.leaf: other for other in reversed(others) if len(other.extent) == 2}
    with suppress(*METADATA_ERRORS):
        x, y, numbers = by_name["glt_x"], by_name["glt_y"], file_attrs["geotransform"]
        if isinstance(numbers, str | bytes):
            numbers = re.sub(r"[][(),]", " ", as_text(numbers))
        from rasterio.crs import CRS

        crs = CRS.from_user_input(as_text(file_attrs.get("spatial_ref")) or WGS84)
        grid = Georeference.from_gdal(crs.to_wkt(), numbers)
        a, b, _, d, e, _ = grid.transform
        if x.extent == y.extent and np.isfinite(grid.transform).all() and a * e != b * d:
            cols, rows = (x, y) if axes.index("y") < axes.index("x") else (y, x)
            return LookupTable(_EntryPlane(cols), _EntryPlane(rows), grid)
    return None


def find_geolocation(
    entry: Entry, others: Sequence[Entry], axes: tuple[str, ...], file_attrs: Mapping[str, Any]
) -> Geolocation | None:
    """What places `entry` among the other arrays of its container."""
    positions = None
    with suppress(*METADATA_ERRORS):
        x, y = (_coordinate(entry, others, axes, signs) for signs in (_LONGITUDE, _LATITUDE))
        positions = Positions(x, y) if x and y else None
    if table := _lookup_table(others, axes, file_attrs):
        return Geolocation("a lookup table", table, positions)
    return Geolocation(BY_DEGREES, positions=positions) if positions else None


def _unpack_degrees(packed: float) -> float:
    """From GCTP's DDDMMMSSS.SS."""
    size = abs(packed)
    return (size // 1e6 + size % 1e6 // 1e3 / 60 + size % 1e3 / 3600) * (-1 if packed < 0 else 1)


def _eos_grid(
    entry: Entry, others: Sequence[Entry], size: Mapping[str, int]
) -> tuple[int | None, tuple[float, ...]] | None:
    """The EPSG code, if it is known, and the transform of an array under HDFEOS/GRIDS."""
    grid = re.match(r"HDFEOS/GRIDS/([^/]+)/", entry.name)
    metadata = next((other for other in others if other.leaf == "structmetadata.0"), None)
    if not grid or not metadata:
        return None
    own = as_text(metadata.values()).partition(f'GridName="{grid[1]}"')[2].partition("GridName")[0]
    fields = dict(re.findall(r"^\s*(\w+)=(.*?)\s*$", own, re.MULTILINE))
    corners = numbers_in(f"{fields.get('UpperLeftPointMtrs')} {fields.get('LowerRightMtrs')}")
    sides = numbers_in(f"{fields.get('YDim')} {fields.get('XDim')}")
    upright = fields.get("GridOrigin", "UL").endswith("UL")
    if len(corners) != 4 or sides != [size["y"], size["x"]] or not upright:
        return None
    codes, projection = (
        numbers_in(get_attribute(entry.inherited, "epsg_code")),
        fields.get("Projection", ""),
    )
    zones = numbers_in(fields.get("ZoneCode"))
    if projection.endswith("_GEO"):
        codes = codes or [4326]
        corners = list(map(_unpack_degrees, corners)) if max(map(abs, corners)) > 360 else corners
    elif projection.endswith("_UTM") and numbers_in(fields.get("SphereCode")) == [_WGS84_SPHERE]:
        codes = codes or [(32600 if zone > 0 else 32700) + abs(zone) for zone in zones if zone]
    left, top, right, bottom = corners
    transform = ((right - left) / size["x"], 0.0, left, 0.0, (bottom - top) / size["y"], top)
    return (int(codes[0]) if codes else None, transform) if transform[0] and transform[4] else None


def _mapping_name(entry: Entry, y_dim: str, x_dim: str) -> str:
    """Also in the extended form, "crs: x y wgs84: lat lon", where the one for the axes counts."""
    text = as_text(entry.attribute("grid_mapping")).lower()
    first, *pairs = re.split(r"([^\s:]+)\s*:", text)
    own, listed = {y_dim.lower(), x_dim.lower()}, zip(pairs[::2], pairs[1::2], strict=True)
    names = [name for name, axes in listed if own <= set(axes.split())]
    return (names[0] if names else first.strip()).rpartition("/")[2]


def _parameter(value: Any) -> Any:
    if np.asarray(value).dtype.kind not in "iuf":
        return as_text(value)
    # As text, a float32 gives the 0.9996 that was meant.
    numbers = [float(str(number)) for number in np.ravel(value)]
    return numbers[0] if len(numbers) == 1 else numbers


def _crs_from_parameters(mapping: Entry, coordinate: Entry | None) -> tuple[str | None, str | None]:
    """The WKT of a grid mapping that states none, and a note on what is assumed or wrong."""
    from pyproj import CRS
    from pyproj.exceptions import ProjError

    stated = {str(key): _parameter(value) for key, value in mapping.attrs.items()}
    kind, note = stated.get("grid_mapping_name"), None
    if unit := _metres(coordinate):  # CF states these in the coordinates' units
        shifts = {"false_easting", "false_northing"} & stated.keys()
        stated |= {name: unit * shift for name in shifts for shift in numbers_in(stated[name])[:1]}
    figure = numbers_in([stated.get("semi_major_axis", 0), stated.get("inverse_flattening", 0)])
    if not _FIGURES & stated.keys():
        note = "The grid mapping names no ellipsoid, so WGS 84 is assumed."
    if note or np.allclose(figure, _WGS84, rtol=0, atol=1e-6):
        stated.setdefault("horizontal_datum_name", "World Geodetic System 1984")
    if "longitude_of_prime_meridian" not in stated:
        stated.setdefault("prime_meridian_name", "Greenwich")
    try:
        crs = CRS.from_cf(stated)
    except (ProjError, KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        return None, f"The map gets no CRS, since the grid mapping {kind} cannot be read: {cause}."
    code = crs.to_epsg()
    if crs.equals("OGC:CRS84", ignore_axis_order=True):
        code = 4326
    return (f"EPSG:{code}" if code else crs.to_wkt()), note


def _metres(coordinate: Entry | None) -> float | None:
    units = as_text(coordinate and coordinate.attribute("units")).strip().lower()
    return next((size for names, size in _METRES.items() if re.fullmatch(names, units)), None)


def _unit_factor(coordinate: Entry, crs: str | None, mapping: Entry | None) -> float:
    """What turns a coordinate's values into the units of the CRS."""
    height = numbers_in(mapping and mapping.attribute("perspective_point_height"))
    if height and as_text(coordinate.attribute("units")).startswith("rad"):
        return height[0]  # a geostationary imager's scan angles
    if not crs or (metres := _metres(coordinate)) in (None, 1.0):
        return 1.0
    from rasterio.crs import CRS

    known = CRS.from_wkt(crs)
    factor = metres / known.linear_units_factor[1] if known.is_projected else 1.0
    return 1.0 if math.isclose(factor, 1) else float(factor)


@dataclass(frozen=True)
class Placement:
    """The georeference that was found for an array, with notes on how."""

    georeference: Georeference | None
    decoded: bool = False
    """Whether it took more than a stated CRS and plain coordinates, all that version 0.1 read."""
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

    No grid is taken from file-wide attributes: in an EMIT granule they describe the
    orthorectified one, not the swath in which the pixels are stored.
    """
    if grid := _eos_grid(entry, others, size):
        return Placement(Georeference(wkt_of(grid[0]), grid[1]), decoded=True)
    by_name = {other.leaf: other for other in reversed(others)}
    name = _mapping_name(entry, y_dim, x_dim)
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
    shape, attrs = (size["y"], size["x"]), {**entry.inherited, **entry.attrs}
    if transform is None and not (_spacing(x, 1) and _spacing(y, 1)):
        affine = None if x or y else stated_transform(entry.attrs, shape)
        if not affine:
            return Placement(None)
        return Placement(Georeference(crs or wkt_of(stated_crs(attrs)), affine), decoded=True)
    geographic = x_dim.lower().startswith("lon") and y_dim.lower().startswith("lat")
    plain, note = crs or (wkt_of(4326) if geographic else None), None
    if not crs and mapping:
        crs = wkt_of(mapping.attribute("esri_pe_string", "proj4", "proj4text", "proj4_params"))
        if not crs and mapping.attribute("grid_mapping_name") is not None:
            found, note = _crs_from_parameters(mapping, x)
            crs = wkt_of(found)
    if not (crs or note) and (geographic or (_in_degrees(x, _EAST) and _in_degrees(y, _NORTH))):
        crs = wkt_of(4326)
    marked = "epsg" in by_name and not by_name["epsg"].shape
    if not (crs or note):
        crs = wkt_of(stated_crs(attrs) or (by_name["epsg"].values() if marked else None))
    decoded, notes = decoded or crs != plain, (note,) if note else ()

    stated = None if transform is None else Georeference.from_gdal(crs, transform)
    factors = [_unit_factor(axis, crs, mapping) if axis else 1.0 for axis in (x, y)]
    across, down = _spacing(x, factors[0]), _spacing(y, factors[1])
    if not (x and y and across and down) or (stated and stated.rotated):
        return Placement(stated, decoded, notes)
    packed = any(axis.attribute("scale_factor", "add_offset") is not None for axis in (x, y))
    shift, note = corner_shift(attrs, across, down, shape, marked and not stated)
    across, down = (across[0], across[1] + shift[0]), (down[0], down[1] + shift[1])
    decoded = decoded or packed or any(shift) or factors != [1, 1]
    # Slicing in xarray updates the coordinates and leaves a stated transform stale.
    measured = Georeference(crs, tuple(map(float, (across[0], 0, across[1], 0, *down))))
    same = stated and stated.same_grid(measured, shape)
    return Placement(stated if same else measured, decoded, notes + ((note,) if note else ()))
