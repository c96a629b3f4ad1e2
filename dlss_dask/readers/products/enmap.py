"""EnMAP: a spectral image, and the METADATA.XML that holds its wavelengths and gains."""

import re
from collections.abc import Sequence
from dataclasses import replace

from dlss_dask.errors import InputError
from dlss_dask.readers import by_content
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.metadata.attributes import numbers_in
from dlss_dask.readers.metadata.wavelengths import widths_of
from dlss_dask.readers.products.file_names import find_sibling
from dlss_dask.readers.products.provider_xml import parse_number, parse_xml
from dlss_dask.readers.request import Request
from dlss_dask.readers.sniffing import first_bytes
from dlss_dask.storage.location import Location

_ROOT = b"<level_X"
_METADATA = re.compile(r"(.*)METADATA\.XML", re.IGNORECASE)
_IMAGE = re.compile(
    r"(?i)(.*)SPECTRAL[-_ .]?IMAGE(?:[-_ .](VNIR|SWIR))?(?:[-_ .]COG)?"
    r"\.(?:TIFF?|BSQ|BIL|BIP|JP2|HDR)"
)
_SUFFIXES = (".TIF", "_COG.TIF", ".TIFF", "_COG.TIFF", ".BSQ", ".BIL", ".BIP", ".JP2")


def metadata_among(names: Sequence[str]) -> list[str]:
    """The file that stands for each product in a folder."""
    return [name for name in names if _METADATA.fullmatch(name) and name.upper()[:5] == "ENMAP"]


def _find_sibling(location: Location, stem: str, suffixes: Sequence[str]) -> Location | None:
    cased = (own for s in suffixes for own in (s, re.sub(r"\.\w+", lambda m: m[0].lower(), s)))
    return find_sibling(location, *(stem + own for own in cased))


def _image_of(metadata: Location) -> Location:
    named = _METADATA.fullmatch(metadata.name)
    stem = f"{named[1] if named else ''}SPECTRAL_IMAGE"
    if image := _find_sibling(metadata, stem, _SUFFIXES):
        return image
    if half := _find_sibling(metadata, f"{stem}_VNIR", _SUFFIXES):
        raise InputError(
            f"{metadata} is EnMAP L1B, whose VNIR and SWIR images do not show the same ground "
            f"pixel for pixel. Open one of them, such as {half.name}, or order L1C or L2A."
        )
    raise InputError(
        f"The EnMAP product lacks its image: {stem}.TIF (or .BSQ, .BIL, .BIP, .JP2) is not beside "
        f"{metadata}. Copy it there."
    )


def _read_product(image: Location, metadata: Location, half: str, request: Request) -> Cube:
    root = parse_xml(metadata)
    cube = by_content.read_file(image, request)
    bands, count = root.findall(".//bandCharacterisation/bandID"), cube.stored_shape[2]
    bands.sort(key=lambda band: parse_number(band.get("number"), "bandID", metadata))
    if half:  # the VNIR bands are listed first
        stated = root.findtext(f".//{half.lower()}ProductQuality/numChannelsExpected")
        own = int(parse_number(stated, "numChannelsExpected", metadata)) if stated else count
        bands = bands[:own] if half == "VNIR" else bands[-own:]
    if len(bands) != count:
        raise InputError(
            f"{metadata} describes {len(bands)} bands, but {image.name} has {count}. Use the files "
            "as delivered, or move the metadata away to read the image alone."
        )
    wavelengths, gains, offsets = (
        tuple(parse_number(band.findtext(key), key, metadata) for band in bands)
        for key in ("wavelengthCenterOfBand", "GainOfBand", "OffsetOfBand")
    )
    nodata = set(cube.nodata)
    if background := root.findtext("specific/backgroundValue"):
        nodata.add(parse_number(background, "backgroundValue", metadata))
    level = re.search("L1B|L1C|L2A", f"{root.findtext('base/level')} {metadata.name}")
    return replace(
        cube.with_files([metadata]),
        product=" ".join(filter(None, ("EnMAP", level and level[0], half))),
        stored_wavelengths=wavelengths,
        band_widths=widths_of(
            wavelengths, numbers_in([b.findtext("FWHMOfBand") or "" for b in bands])
        ),
        scale=gains,
        offset=offsets,
        nodata=tuple(sorted(nodata)),
        bad_bands=tuple(sorted({*cube.bad_bands, *(b for b in range(count) if not gains[b])})),
    ).with_notes(f"Wavelengths and gains are those of {metadata.name}.")


def read(location: Location, start: bytes, request: Request) -> Cube | None:
    """A folder is found by `metadata_among`, from the one listing that is made of it."""
    if start and (metadata_among([location.name]) or (_ROOT in start and b"\0" not in start)):
        return _read_product(_image_of(location), location, "", request)
    if not (start and request.guess and (named := _IMAGE.fullmatch(location.name))):
        return None
    metadata = _find_sibling(location, named[1], ["METADATA.XML"])
    if metadata and (metadata_among([metadata.name]) or _ROOT in first_bytes(metadata)):
        return _read_product(location, metadata, (named[2] or "").upper(), request)
    return None
