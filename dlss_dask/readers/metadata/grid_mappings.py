"""A CF grid mapping's CRS, and the units of the coordinates that go with it."""

import math
import re
from typing import Any

import numpy as np

from dlss_dask.readers.containers.container import Entry
from dlss_dask.readers.metadata.attributes import as_text, numbers_in

_METRES = {r"km|kilomet(er|re)s?": 1e3, r"m|met(er|re)s?": 1.0}
_WGS84 = (6378137.0, 298.257223563)
"""Its semi-major axis and inverse flattening. That of GRS 80 differs by 1.5e-6."""
_FIGURES = {"semi_major_axis", "earth_radius", "reference_ellipsoid_name", "horizontal_datum_name"}


def mapping_name(entry: Entry, y_dim: str, x_dim: str) -> str:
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


def crs_from_parameters(mapping: Entry, coordinate: Entry | None) -> tuple[str | None, str | None]:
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


def unit_factor(coordinate: Entry, crs: str | None, mapping: Entry | None) -> float:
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
