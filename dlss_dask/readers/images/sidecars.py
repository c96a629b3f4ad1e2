"""What the files beside a raster say of it, where GDAL does not read them."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import PurePath
from typing import Any
from xml.etree import ElementTree

import numpy as np
from rasterio.errors import RasterioError
from rasterio.io import MemoryFile

from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.readers.band_names import stated_names
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.images import band_tags, envi_header
from dlss_dask.readers.images.gdal_access import open_dataset
from dlss_dask.readers.metadata.attributes import numbers_in, texts_in
from dlss_dask.readers.metadata.wavelengths import widths_of
from dlss_dask.readers.xml_documents import xml_root
from dlss_dask.storage.location import Location

Describe = Callable[[Any, Location], Cube]

_GAINS = ("data gain values", "data offset values")
_LATITUDE_BANDS = "CDEFGHJKLMNPQRSTUVWX"
"""Of UTM, each 8° high, from 80° south."""
_BAND_S_NORTHINGS = (3_540_000, 4_435_000)


def _with_hemisphere(fields: dict[str, str]) -> tuple[dict[str, str], list[str]]:
    """`map info` with North or South, and any note. GDAL takes every other word for north."""
    items = [item.strip() for item in fields.get("map info", "").strip("{} ").split(",")]
    if len(items) < 8 or items[0].upper() != "UTM":
        return fields, []
    if joined := re.fullmatch(r"(\d+) ?([A-Za-z]+)", items[7]):
        items[7:8] = joined.groups()
    word = "".join(items[8:9]).upper()
    if word not in (*_LATITUDE_BANDS, "NORTH", "SOUTH"):
        return fields, []
    south, notes = word == "SOUTH" or word < "N", []
    if word == "S":  # south, unless the northing lies in band S; as south it would be 50° to 58°
        low, high = _BAND_S_NORTHINGS
        south = not any(low <= northing <= high for northing in numbers_in(items[4]))
        if not (south or "coordinate system string" in fields):
            notes.append(
                "The S in the header's map info is read as the latitude band from 32° to 40° "
                "north. If it means the southern hemisphere, write South there."
            )
    items[8] = "South" if south else "North"
    return fields | {"map info": f"{{{', '.join(items)}}}"}, notes


def header_cube(fields: dict[str, str], count: int, header: Location, describe: Describe) -> Cube:
    """What an ENVI header means. GDAL is shown one pixel, so a false size allocates nothing."""
    fields, notes = _with_hemisphere(fields)
    tidy = fields | {
        "samples": "1",
        "lines": "1",
        "bands": str(count),
        "header offset": "0",
        "file type": "ENVI Standard",
        "file compression": "0",
    }
    # GDAL reads at most 10,000 characters of a line, and follows a stray brace past later keys.
    values = (v if "}" in v else v.replace("{", "") for v in tidy.values())
    lines = (f"{k} = {re.sub(', ?', ',' + chr(10), v)}" for k, v in zip(tidy, values, strict=True))
    text = "\n".join(["ENVI", *lines, ""])
    with MemoryFile(bytes(16 * count), filename="scene.img") as pixels:
        folder = pixels.name.split("/")[2]
        try:
            with (
                MemoryFile(text.encode(), dirname=folder, filename="scene.hdr"),
                open_dataset(Location(pixels.name)) as dataset,
            ):
                cube = describe(dataset, header)
        except (RasterioError, ValueError) as error:
            cause = str(error).rstrip(".")
            raise InputError(f"The header {header} is not valid: {cause}. Correct it.") from None
    good = numbers_in(fields.get("bbl"))
    if good and len(good) != count:
        raise InputError(f"The bbl in {header} lists {len(good)} bands of {count}. Correct it.")
    (divisor,) = numbers_in(fields.get("reflectance scale factor"))[:1] or [1.0]
    wavelengths = band_tags.from_common_tags(band_tags.normalise_keys(fields), count)
    lists = {key: len(numbers_in(fields.get(key))) for key in ("wavelength", *_GAINS)}
    return replace(
        cube,
        scale=tuple(scale / (divisor or 1) for scale in cube.scale),
        offset=tuple(shift / (divisor or 1) for shift in cube.offset),
        stored_band_names=stated_names(texts_in(fields.get("band names")), count),
        bad_bands=tuple(np.flatnonzero(np.equal(good, 0)).tolist()),
        band_widths=widths_of(wavelengths, numbers_in(fields.get("fwhm"))),
        stored_wavelengths=wavelengths
        or band_tags.from_common_tags({"band_names": fields.get("band names", "")}, count),
    ).with_notes(
        *notes,
        *(
            f"The header's {key!r} lists {length} bands of {count}, and is ignored."
            for key, length in lists.items()
            if length not in (0, count)
        ),
    )


def _merge_metadata(cube: Cube, stated: Cube, file: Location) -> Cube:
    """The cube with what only `stated` knows. A file that adds nothing is not counted."""
    cube = replace(cube, stored_band_names=cube.stored_band_names or stated.stored_band_names)
    cube = replace(cube, band_widths=cube.band_widths or stated.band_widths)
    added: dict[str, Any] = {}
    words = []
    scaled = [set(one.scale) != {1} or set(one.offset) != {0} for one in (cube, stated)]
    if scaled == [False, True]:
        added |= {"scale": stated.scale, "offset": stated.offset}
        words.append("gains")
    for name, word in (
        ("stored_wavelengths", "wavelengths"),
        ("bad_bands", "bad bands"),
        ("nodata", "nodata"),
        ("stored_georeference", "georeference"),
    ):
        if getattr(stated, name) and not getattr(cube, name):
            added[name] = getattr(stated, name)
            words.append(word)
    if not added:
        return cube
    placed = "placed" if "stored_georeference" in added else None
    cube = replace(cube, **added).with_files([file])
    return cube.with_notes(f"Taken from {file.name}: {', '.join(words)}.", revised=placed)


def _with_envi_header(cube: Cube, data: Location, header: Location, describe: Describe) -> Cube:
    fields = envi_header.fields_of(header)
    others = (at for at in envi_header.sibling_files(header) if at.name != data.name)
    if not envi_header.names_tiff(fields) and any(others):
        return cube  # it is another file's, from which this one may have been made
    sizes = [numbers_in(fields.get(key)) for key in ("lines", "samples", "bands")]
    if any(size not in ([], [own]) for size, own in zip(sizes, cube.stored_shape, strict=True)):
        return cube.with_notes(f"{header.name} describes a raster of another size, and is ignored.")
    stated = header_cube({"data type": "4"} | fields, cube.stored_shape[2], header, describe)
    return _merge_metadata(cube.with_notes(*stated.notes), stated, header)


def with_header(cube: Cube, data: Location, describe: Describe) -> Cube:
    """The cube with what a .hdr beside it adds: ENVI's, or ESRI's with a list of wavelengths."""
    header = next((at for at in envi_header.headers_beside(data) if at.is_visible()), None)
    if header is None:
        return cube
    if envi_header.is_header(header.read(64)):
        return _with_envi_header(cube, data, header, describe)
    text = envi_header.text_of(header)
    numbers = re.search(r"(?im)^[ \t]*wavelengths?\b([-+\s\d.,={}]*)", text)
    units = re.search(r"(?im)^[ \t]*wavelength[_ ]units?[ \t=]+(\S+)", text)
    tags = {
        "wavelength": numbers[1] if numbers else "",
        "wavelength_units": units[1] if units else "",
    }
    found = band_tags.from_common_tags(tags, cube.stored_shape[2])
    return _merge_metadata(cube, replace(cube, stored_wavelengths=found), header)


def with_aux_xml(cube: Cube, data: Location) -> Cube:
    """The cube with the wavelengths and bad bands of an .aux.xml, if it has no wavelengths."""
    file, count = data.sibling(f"{data.name}.aux.xml"), cube.stored_shape[2]
    if cube.stored_wavelengths or count == 1 or not file.is_visible():
        return cube
    if isinstance(root := xml_root(file.read(), str(file)), str):
        return cube.with_notes(f"{file.name} is not valid XML, and is ignored.")

    def tags(node: ElementTree.Element) -> dict[str, str]:
        items = node.findall("Metadata/MDI")
        return band_tags.normalise_keys({item.get("key", ""): item.text or "" for item in items})

    nodes = {node.get("band"): node for node in root.findall("PAMRasterBand")}
    bands = [nodes.get(str(band + 1), ElementTree.Element("none")) for band in range(count)]
    own = [tags(band) for band in bands]
    found = (
        band_tags.from_band_tags(own, tags(root))
        or band_tags.from_common_tags(tags(root), count)
        or band_tags.from_labels([band.findtext("Description") for band in bands])
    )
    bad = tuple(band for band in range(count) if numbers_in(own[band].get("bbl")) == [0])
    names = stated_names((band.findtext("Description") for band in bands), count)
    stated = replace(cube, stored_wavelengths=found, stored_band_names=names, bad_bands=bad)
    return _merge_metadata(cube, stated, file)


def with_world_file(cube: Cube, data: Location) -> Cube:
    """The cube on the grid of a world file, if it has none. GDAL finds only local ones."""
    known = cube.stored_georeference
    if data.local or (known and known.transform != (1, 0, 0, 0, 1, 0)):
        return cube
    path = PurePath(data.name)
    suffixes = (f"{path.suffix[:2]}{path.suffix[-1:]}w", f"{path.suffix}w", ".wld")
    names = (path.stem + case for s in suffixes for case in (s.lower(), s.upper()))
    if not (file := next((at for at in map(data.sibling, names) if at.is_visible()), None)):
        return cube
    numbers = numbers_in(envi_header.text_of(file).replace(",", "."))
    if len(numbers) < 6 or numbers[0] * numbers[3] == numbers[1] * numbers[2]:
        return cube.with_notes(
            f"{file.name} does not hold the six numbers of a grid, and is ignored."
        )
    a, d, b, e, x, y = numbers[:6]  # x and y are the first pixel's centre
    grid = Georeference(
        known.crs if known else None, (a, b, x - (a + b) / 2, d, e, y - (d + e) / 2)
    )
    return replace(cube, stored_georeference=grid).with_files([file]).with_notes(revised="placed")
