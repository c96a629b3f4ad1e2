"""ENVI. GDAL interprets the header; the pixels are then read directly, which is faster."""

import math
from dataclasses import replace

from dlss_dask.errors import InputError
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.images import gdal, sidecars
from dlss_dask.readers.images.envi_header import fields_of, int_field, is_library
from dlss_dask.readers.metadata.attributes import numbers_in
from dlss_dask.readers.rasters import ArrayRaster
from dlss_dask.readers.raw import RawArray, check_size
from dlss_dask.readers.request import Request
from dlss_dask.readers.sniffing import TIFF
from dlss_dask.storage.archives import open_gzip
from dlss_dask.storage.location import Location

_AXES = {"bsq": ("band", "y", "x"), "bil": ("y", "band", "x"), "bip": ("y", "x", "band")}
_SIZES = {"y": "lines", "x": "samples", "band": "bands"}
_ITEM_BYTES = {1: 1, 2: 2, 3: 4, 4: 4, 5: 8, 6: 8, 9: 16, 12: 2, 13: 4, 14: 8, 15: 8}
_OWN_FORMATS = (
    *TIFF, b"\x89PNG", b"<VRTDataset", b"<?xml", b"EHFA_HEADER_TAG", b"\xff\xd8\xff\xe0",
    b"\xff\xd8\xff\xe1", b"\xff\xd8\xff\xdb", b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51", b"NITF0",
    b"GIF8", b"PCIDSK  ", b"SQLite format", b"HEAD74",
)  # fmt: skip
"""How files start that describe themselves, and may merely share a header's name."""
_GZIP = b"\x1f\x8b\x08"
_PADDING_BYTES, _PADDING_SHARE = 4096, 0.05
"""Up to a disk block, or this part of a larger file, may be padding or a trailer."""


def _check_trailing_bytes(
    data: Location, header: Location, lengths: list[int], described: int, offset: int, actual: int
) -> tuple[str, ...]:
    """A note on bytes after the pixels. Whole further lines, samples or bands are refused."""
    check_size(str(data), offset + described, actual)
    if not (extra := actual - offset - described):
        return ()
    if extra > max(_PADDING_BYTES, _PADDING_SHARE * described) or any(
        extra % (described // length) == 0 for length in lengths
    ):
        raise InputError(
            f"{data} has {actual:,} bytes, but its header describes {offset + described:,}. "
            f"Correct the samples, lines, bands, data type or header offset in {header.name}."
        )
    return (
        f"The {extra:,} trailing bytes of {data.name} are ignored. If they come before the pixels "
        f"instead, set `header offset = {offset + extra}` in {header.name}.",
    )


def read_envi(header: Location, data: Location, request: Request) -> Cube:
    """Describe an ENVI raster, or a file in a format of its own beside an ENVI header."""
    start, actual = data.read(64), data.size()
    foreign = start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(_OWN_FORMATS)
    fields = fields_of(header)
    if foreign and not any(numbers_in(fields.get("header offset"))):
        return gdal.read_image(data, start, request)
    if is_library(fields) and int_field(fields, "bands", header, 1) == 1:
        raise InputError(
            f"{data} is a spectral library, and no image. Segment a scene, and then teach it with "
            f"`dlss-dask teach STORE {data.name}`."
        )
    if request.variable or request.axes:
        raise InputError(
            f"{data} is one ENVI raster with its own axes. Leave out --variable and --axes."
        )
    lengths = {axis: int_field(fields, key, header) for axis, key in _SIZES.items()}
    if (kind := int_field(fields, "data type", header)) not in _ITEM_BYTES:
        raise InputError(f"ENVI has no 'data type' {kind}, which {header} gives. Correct it.")
    interleave = fields.get("interleave", "bsq").lower()
    if interleave not in _AXES:
        raise InputError(
            f"The interleave in {header} must be bsq, bil or bip; got {interleave!r:.80}."
        )
    for axis, length in lengths.items():
        if not length or (axis == "band" and length > 65_536):
            raise InputError(f"The header {header} claims {length:,} {_SIZES[axis]}. Correct it.")
    if any(any(numbers_in(fields.get(f"{k} frame offsets"))) for k in ("major", "minor")):
        raise InputError(
            f"{data} has bytes between its frames, which are not read. Save it as plain ENVI."
        )
    offset = int_field(fields, "header offset", header, 0)
    described, pixels = math.prod(lengths.values()) * _ITEM_BYTES[kind], data
    compressed = int_field(fields, "file compression", header, 0)
    if start.startswith(_GZIP) and (compressed or actual != offset + described):
        pixels = open_gzip(data)
        actual = pixels.size()
    elif foreign and actual != offset + described:
        return gdal.read_image(data, start, request)
    notes = _check_trailing_bytes(data, header, list(lengths.values()), described, offset, actual)
    cube = sidecars.header_cube(fields, lengths["band"], header, gdal.describe)
    dtype = cube.dtype.newbyteorder(">" if int_field(fields, "byte order", header, 0) else "<")
    shape = tuple(lengths[axis] for axis in _AXES[interleave])
    assumed = {"interleave": "bsq", "byte order": "0 (little-endian)"}
    cube = replace(
        cube,
        raster=ArrayRaster(RawArray(pixels, offset, shape, dtype), _AXES[interleave]),
        name=str(data),
        stored_shape=(lengths["y"], lengths["x"], lengths["band"]),
        files=(data, header),
    )
    return sidecars.with_aux_xml(cube, data).with_notes(
        *(f"The header has no {k}; {v} is assumed." for k, v in assumed.items() if k not in fields),
        *notes,
    )
