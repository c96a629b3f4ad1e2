"""ENVI. GDAL interprets the header; the pixels are then read directly, which is faster."""

import re
from dataclasses import replace
from pathlib import PurePath

import numpy as np
from rasterio.io import MemoryFile

from dlss_dask.errors import InputError
from dlss_dask.readers import gdal
from dlss_dask.readers.container import Request
from dlss_dask.readers.conventions import numbers_in
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.decoding import decode
from dlss_dask.readers.gdal_access import opened
from dlss_dask.readers.rasters import ArrayRaster
from dlss_dask.readers.raw import RawArray, check_size
from dlss_dask.store.location import Location

_DATA_SUFFIXES = ("", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", ".envi", ".cube")
_AXES = {"bsq": ("band", "y", "x"), "bil": ("y", "band", "x"), "bip": ("y", "x", "band")}
_MAX_HEADER_BYTES = 4 * 2**20


def is_header(start: bytes) -> bool:
    return (
        start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").upper().startswith(b"ENVI")
    )


def header_of(data: Location) -> Location | None:
    """The header beside a data file, if it has one."""
    stems = dict.fromkeys([data.name, PurePath(data.name).stem])
    beside = (data.sibling(stem + suffix) for stem in stems for suffix in (".hdr", ".HDR"))
    return next((at for at in beside if at.is_offered() and is_header(at.read(64))), None)


def data_of(header: Location) -> Location:
    """The data file beside a header."""
    stem = PurePath(header.name).stem
    names = dict.fromkeys(stem + case for s in _DATA_SUFFIXES for case in (s, s.upper()))
    found = [at for at in map(header.sibling, names) if at.is_offered() and at != header]
    if not found and header.local:  # an extension of the instrument's own
        others = (n for n in header.sibling("").entries() if PurePath(n).stem == stem)
        found = [header.sibling(n) for n in others if n != header.name and not n.endswith(".xml")]
    if len(found) != 1:
        problem = (
            f"could describe {' or '.join(at.name for at in found)}"
            if found
            else "has no data file"
        )
        raise InputError(f"The header {header} {problem} beside it. Name the data file instead.")
    return found[0]


def _fields(header: Location) -> dict[str, str]:
    """The header's keys in lower case, and their values on one line, without comments."""
    text = decode(header.read(_MAX_HEADER_BYTES), header, quiet=True)
    text = "\n".join(line for line in text.splitlines() if not line.lstrip().startswith(";"))
    pairs = re.findall(r"^([^=\n{}]+)=[ \t]*(\s*\{[^}]*\}|[^\n;]*)", text, re.MULTILINE)
    return {" ".join(key.lower().split()): " ".join(value.split()) for key, value in pairs}


def _integer(fields: dict[str, str], key: str, header: Location, default: int | None = None) -> int:
    text = fields.get(key) or str(default)
    if not re.fullmatch(r"\+?\d+(\.0*)?", text):
        raise InputError(
            f"The header {header} needs a whole number for {key!r}; got {fields.get(key)!r}."
        )
    return int(text.partition(".")[0])


def _interpreted(fields: dict[str, str], count: int, header: Location) -> Cube:
    """What GDAL makes of the header. It is shown one pixel, so a false size allocates nothing."""
    tidy = fields | {
        "samples": "1",
        "lines": "1",
        "header offset": "0",
        "file type": "ENVI Standard",
    }
    # GDAL reads at most 10,000 characters of a line.
    text = "ENVI\n" + "".join(f"{k} = {v.replace(', ', ',' + chr(10))}\n" for k, v in tidy.items())
    with MemoryFile(bytes(16 * count), filename="scene.img") as pixels:
        folder = pixels.name.split("/")[2]
        with (
            MemoryFile(text.encode(), dirname=folder, filename="scene.hdr"),
            opened(Location(pixels.name)) as dataset,
        ):
            return gdal.describe(dataset, header)


def read_envi(header: Location, data: Location, request: Request) -> Cube:
    """Describe an ENVI raster."""
    if request.variable or request.axes:
        raise InputError(
            f"{data} is one ENVI raster with its own axes. Leave out --variable and --axes."
        )
    fields = _fields(header)
    size = {"y": "lines", "x": "samples", "band": "bands"}
    lengths = {axis: _integer(fields, key, header) for axis, key in size.items()}
    _integer(fields, "data type", header)
    interleave = fields.get("interleave", "bsq").lower()
    if interleave not in _AXES:
        raise InputError(f"The interleave in {header} must be bsq, bil or bip; got {interleave!r}.")
    if not 0 < lengths["band"] <= 65_536:
        raise InputError(f"The header {header} claims {lengths['band']:,} bands. Correct it.")
    cube = _interpreted(fields, lengths["band"], header)
    offset, count = _integer(fields, "header offset", header, 0), lengths["band"]
    shape = tuple(lengths[axis] for axis in _AXES[interleave])
    described, actual = (
        offset + lengths["y"] * lengths["x"] * count * cube.dtype.itemsize,
        data.size(),
    )
    if _integer(fields, "file compression", header, 0):
        raise InputError(
            f"{data} is compressed with gzip. Unpack it, and set `file compression = 0`."
        )
    check_size(str(data), described, actual)
    if actual > described:
        raise InputError(
            f"{data} has {actual:,} bytes, but its header describes {described:,}. Correct the "
            f"samples, lines, bands, data type or header offset in {header.name}."
        )
    dtype = cube.dtype.newbyteorder(">" if _integer(fields, "byte order", header, 0) else "<")
    good = numbers_in(fields.get("bbl"))
    if good and len(good) != count:
        raise InputError(f"The bbl in {header} lists {len(good)} bands of {count}. Correct it.")
    (divisor,) = numbers_in(fields.get("reflectance scale factor"))[:1] or [1.0]
    assumed = {"interleave": "bsq", "byte order": "0 (little-endian)"}
    return replace(
        cube,
        raster=ArrayRaster(RawArray(data, offset, shape, dtype), _AXES[interleave]),
        name=str(data),
        stored_shape=(lengths["y"], lengths["x"], count),
        files=(data, header),
        scale=tuple(scale / (divisor or 1) for scale in cube.scale),
        offset=tuple(shift / (divisor or 1) for shift in cube.offset),
        bad_bands=tuple(np.flatnonzero(np.equal(good, 0)).tolist()),
        notes=tuple(
            f"The header has no {k}; {v} is assumed." for k, v in assumed.items() if k not in fields
        ),
    )
