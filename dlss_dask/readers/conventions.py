"""Reads the metadata conventions (CF, GDAL, ENVI, EMIT, NEON) around an array into a cube."""

import base64
import math
import re
import struct
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.readers import geolocation
from dlss_dask.readers.axes import find_axes
from dlss_dask.readers.container import Entry, Request, choose
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.loading import check_fits
from dlss_dask.readers.placement import as_text, find_georeference
from dlss_dask.readers.rasters import ArrayRaster, Loaded
from dlss_dask.store.location import Location

_WAVELENGTHS = r"(central_|center_)?wavelengths?(_3d|_nm)?|wl|wvl|lambda|band_?cent(er|re)s?"


def in_nanometres(values: Any, units: str | None) -> tuple[float, ...] | None:
    """Wavelengths in nm. Without units, values below 100 can only be micrometres."""
    numbers = np.ravel(values).astype(float)
    unit = (units or "").strip().lower()
    if not np.isfinite(numbers).all() or numbers.min() <= 0 or unit == "index":
        return None
    if unit in ("wavenumber", "cm-1", "1/cm"):
        return tuple((1e7 / numbers).tolist())
    factors = {"m": 1e9, "meters": 1e9, "mm": 1e6, "millimeters": 1e6}
    factor = factors.get(unit, 1e3 if numbers.max() < 100 else 1.0)
    return tuple(np.round(numbers * factor, 6).tolist())


def numbers_in(value: Any) -> list[float]:
    """The numbers of an attribute: a scalar, an array, or text such as "{1, 2}"."""
    if isinstance(value, str | bytes):
        found = re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", as_text(value))
        return [float(number) for number in found]
    return [] if value is None else np.ravel(value).astype(float).tolist()


def _nodata(entry: Entry) -> list[float]:
    found = []
    for name in ("_fillvalue", "missing_value", "nodata", "nodatavals", "data_ignore_value"):
        value = entry.attribute(name)
        if isinstance(value, str) and len(value) == 12 and value.endswith("="):
            value = struct.unpack("<d", base64.b64decode(value))  # xarray's form in zarr v3
        found += [number for number in numbers_in(value) if np.isfinite(number)]
    return found


def _scale(entry: Entry) -> list[float]:
    """CF's `scale_factor` multiplies. NEON's `Scale_Factor` and ENVI's factor divide."""
    divisor = entry.attrs.get("Scale_Factor", entry.attribute("reflectance_scale_factor"))
    if numbers := numbers_in(divisor):
        return [1 / number if number > 1 else number or 1.0 for number in numbers]
    return numbers_in(entry.attribute("scale_factor")) or [1.0]


def _per_band(entries: Sequence[Entry], pattern: str, count: int) -> Entry | None:
    fitting = (e for e in entries if e.numeric and e.extent == (count,))
    return next((entry for entry in fitting if re.fullmatch(pattern, entry.leaf)), None)


def _wavelengths(
    parts: Sequence[Entry], others: Sequence[Entry], band_dim: str, count: int
) -> tuple[float, ...] | None:
    listed = _per_band(others, _WAVELENGTHS, count)
    along = _per_band(others, re.escape(band_dim.lower()), count)
    if not listed and along and along.attribute("units"):
        listed = along
    if listed:
        return in_nanometres(listed.values(), as_text(listed.attribute("units")))
    names = ("wavelength", "wavelengths", "central_wavelength")
    numbers = [number for part in parts for number in numbers_in(part.attribute(*names))]
    units = as_text(parts[0].attribute("wavelength_units"))
    return in_nanometres(numbers, units) if len(numbers) == count else None


def _bad_bands(entry: Entry, others: Sequence[Entry], count: int) -> tuple[int, ...]:
    listed = _per_band(others, "good_wavelengths|good_bands|bbl", count)
    good = numbers_in(listed.values() if listed else entry.attribute("bbl"))
    return tuple(band for band, flag in enumerate(good) if not flag) if len(good) == count else ()


def cube_from(
    entries: Sequence[Entry],
    source: str,
    request: Request,
    files: tuple[Location, ...] = (),
    file_attrs: Mapping[str, Any] | None = None,
) -> Cube:
    """The cube, or single layer, that `request` means among a container's arrays."""
    choice = choose(entries, source, request)
    entry, parts = choice.entry, choice.parts
    if isinstance(entry.open, Loaded):
        check_fits(f"{entry} in {source}", math.prod(entry.shape) * entry.dtype.itemsize)
        entry = replace(entry, dtype=entry.open().dtype)  # MATLAB keeps doubles as small integers
    if not entry.numeric:
        raise InputError(f"{source} must hold real numbers; {entry} has dtype {entry.dtype}.")
    others = [other for other in entries if other.name not in {part.name for part in parts}]
    group = entry.name.rpartition("/")[0]
    others.sort(key=lambda other: not other.name.startswith(group))  # its own group comes first
    axes, note = find_axes(entry, others, source, request)
    size = dict(zip(axes, entry.shape, strict=True))
    dims = dict(zip(axes, entry.dims or axes, strict=True))
    chunks = dict(zip(axes, entry.chunks or [1] * len(axes), strict=True))
    count = size.get("band", 1)
    scale = [number for part in parts for number in _scale(part)]
    offset = [n for part in parts for n in numbers_in(part.attribute("add_offset")) or [0.0]]
    if {len(scale), len(offset)} - {1, count}:
        raise InputError(f"{entry} in {source} needs one scale and offset, or one per band.")
    return Cube(
        ArrayRaster(entry.open, axes),
        source,
        (size["y"], size["x"], count),
        entry.dtype.newbyteorder("="),
        chunks=(chunks["y"], chunks["x"]),
        chunk_bands=chunks.get("band", 1),
        files=files,
        variable=entry.name or None,
        nodata=tuple(sorted({number for part in parts for number in _nodata(part)})),
        scale=scale,
        offset=offset,
        stored_wavelengths=_wavelengths(parts, others, dims.get("band", ""), count),
        bad_bands=_bad_bands(entry, others, count),
        stored_georeference=find_georeference(entry, others, dims["y"], dims["x"], size),
        geolocation=geolocation.beside(entry, others, axes, file_attrs or {}),
        notes=(note,) if note else (),
    )
