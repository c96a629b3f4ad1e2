"""DESIS: X-SPECTRAL_IMAGE.tif, with an ENVI header of that name and X-METADATA.xml beside it."""

import re
from dataclasses import replace

from dlss_dask.errors import InputError
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.metadata.attributes import numbers_in
from dlss_dask.readers.metadata.wavelengths import in_nanometres
from dlss_dask.readers.products.file_names import find_sibling
from dlss_dask.readers.products.provider_xml import parse_xml
from dlss_dask.readers.request import Request
from dlss_dask.storage.location import Location

_PART = re.compile(r"(?i)(DESIS.*?)[-_ .](?:SPECTRAL[-_ .]?IMAGE\.(tiff?|hdr)|(METADATA)\.xml)")


def _find_sibling(beside: Location, stem: str, *suffixes: str) -> Location | None:
    return find_sibling(beside, *(stem + case for end in suffixes for case in (end, end.upper())))


def _image_in(folder: Location) -> Location | None:
    matches = filter(None, map(_PART.fullmatch, folder.entries()))
    names = [match[0] for match in matches if (match[2] or "").lower().startswith("tif")]
    if len(names) > 1:
        raise InputError(f"{folder} holds several DESIS scenes: {', '.join(names)}. Name one.")
    return folder / names[0] if names else None


def _with_metadata(cube: Cube, file: Location) -> Cube:
    """The bands as the XML lists them, for an image that has lost its header."""
    nodes = list(parse_xml(file).iter())
    centres, gains, offsets = (
        tuple(n for node in nodes if node.tag.lower().endswith(tag) for n in numbers_in(node.text))
        for tag in ("wavelengthcenterofband", "gainofband", "offsetofband")
    )
    if {len(centres), len(gains), len(offsets)} != {cube.stored_shape[2]}:
        return cube.with_notes(f"{file.name} does not list the image's bands, and is ignored.")
    cube = replace(
        cube, stored_wavelengths=in_nanometres(centres, "nm"), scale=gains, offset=offsets
    )
    return cube.with_files([file]).with_notes(f"Taken from {file.name}: gains, wavelengths.")


def read(location: Location, start: bytes, request: Request) -> Cube | None:
    if not start:
        image = _image_in(location)
    elif not (part := _PART.fullmatch(location.name)) or not (request.guess or part[3]):
        return None
    elif (part[2] or "").lower().startswith("tif"):
        image = location
    else:
        image = _find_sibling(location, f"{part[1]}-SPECTRAL_IMAGE", ".tif", ".tiff")
        if image is None and part[3]:
            raise InputError(
                f"{location} has no {part[1]}-SPECTRAL_IMAGE.tif beside it. Copy the whole product."
            )
    if image is None:
        return None
    from dlss_dask.readers.images.gdal import read_gdal

    cube = replace(read_gdal(image, request), product="DESIS")
    if cube.stored_wavelengths:
        return cube
    if metadata := _find_sibling(image, _PART.sub(r"\1-METADATA", image.name), ".xml"):
        return _with_metadata(cube, metadata)
    return cube.with_notes(
        "No header or METADATA.xml beside the image gives wavelengths and gains."
    )
