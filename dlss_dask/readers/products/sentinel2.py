"""Sentinel-2 SAFE, Level 1C or 2A: the 10 m and 20 m bands on the 10 m grid."""

import re
from dataclasses import replace
from xml.etree.ElementTree import Element

from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.readers import by_content
from dlss_dask.readers.cube import Cube, Missing
from dlss_dask.readers.products.provider_xml import parse_number, parse_xml
from dlss_dask.readers.request import Request
from dlss_dask.readers.stacks_and_mosaics import extent_gap, stack_cubes
from dlss_dask.storage.location import Location

_ROOT = re.compile(rb"<(\w+:)?Level-(1C|2A)_User_Product")
_METADATA = ("MTD_MSIL2A.xml", "MTD_MSIL1C.xml")
_BANDS = {
    "B02": (1, 10, 492.4),
    "B03": (2, 10, 559.8),
    "B04": (3, 10, 664.6),
    "B05": (4, 20, 704.1),
    "B06": (5, 20, 740.5),
    "B07": (6, 20, 782.8),
    "B08": (7, 10, 832.8),
    "B8A": (8, 20, 864.7),
    "B11": (11, 20, 1613.7),
    "B12": (12, 20, 2202.4),
}
"""Each band's number in the metadata, its resolution, and its centre on Sentinel-2A."""
_QUANTIFICATION, _OFFSET, _FIRST_BASELINE_WITH_OFFSET = 10_000, -1000, 400
_VALID = (1, 65_534)
"""0 means no data and 65,535 saturated, band by band: the bands' swaths end at different places."""


def _file(root: Element, metadata: Location, band: str, metres: int) -> tuple[Location, Location]:
    """The band at its own resolution, which Level 2A repeats coarser, and its tile's metadata."""
    paths = [(e.text or "").strip() for e in root.iter() if e.tag.startswith("IMAGE_FILE")]
    own = [path for path in paths if re.search(rf"_{band}(_{metres}m)?(\.jp2)?$", path)]
    if not paths or len(own) > 1:
        raise InputError(
            f"{metadata} has the layout from before December 2016, with several tiles. Download "
            "the reprocessed product, or give one tile's band files as inputs."
        )
    if not own or ".." in own[0].split("/"):
        raise InputError(f"{metadata} names no file for {band} at {metres} m. Copy it again.")
    stem = own[0].removesuffix(".jp2")
    for suffix in (".jp2", ".tif"):
        if (file := metadata.sibling(stem + suffix)).is_visible():
            return file, metadata.sibling(f"{stem.partition('IMG_DATA')[0]}MTD_TL.xml")
    raise InputError(
        f"The Sentinel-2 product lacks band {band}: {metadata.sibling(stem + '.jp2')} is missing. "
        "Copy it there, or give the band files that you have as inputs."
    )


def _with_georeference(cube: Cube, tile: Location, metres: int) -> Cube:
    """The band, with the tile's georeference if its file has none."""
    if cube.georeference and cube.georeference.crs:
        return cube
    from rasterio.crs import CRS

    root = parse_xml(tile) if tile.is_visible() else Element("")
    if (place := root.find(f".//Geoposition[@resolution='{metres}']")) is None:
        raise InputError(
            f"Neither {cube.name} nor {tile.name} has a georeference. Copy them again."
        )
    x, y, dx, dy = (
        parse_number(place.findtext(k), k, tile) for k in ("ULX", "ULY", "XDIM", "YDIM")
    )
    crs = CRS.from_string(root.findtext(".//HORIZONTAL_CS_CODE", "")).to_wkt()
    grid = Georeference(crs, (dx, 0, x, 0, dy, y))
    return replace(cube, stored_georeference=grid).with_files([tile])


def _gains(root: Element, metadata: Location) -> tuple[float, list[float], list[str]]:
    """The divisor, each band's offset in stored units, and what had to be assumed."""
    notes = []
    named = (e for e in root.iter() if re.fullmatch(r"((L2A_)?BOA_)?QUANTIFICATION_VALUE", e.tag))
    divisor = next((parse_number(e.text, e.tag, metadata) for e in named), 0)
    if divisor <= 0:
        divisor = _QUANTIFICATION
        notes.append(f"The metadata has no quantification value; {divisor:,} is assumed.")
    tags = ("BOA_ADD_OFFSET", "RADIO_ADD_OFFSET")
    if stated := {e.get("band_id"): e.text for tag in tags for e in root.iter(tag)}:
        texts = {band: stated.get(str(index)) for band, (index, _, _) in _BANDS.items()}
        offsets = [parse_number(t, f"{b}'s offset", metadata) for b, t in texts.items()]
        return divisor, offsets, notes
    said = f"_N{root.findtext('.//PROCESSING_BASELINE')}_ {root.findtext('.//PRODUCT_URI')}"
    baseline = re.search(r"_N(\d{4})_", said.replace(".", ""))
    if not baseline or int(baseline[1]) < _FIRST_BASELINE_WITH_OFFSET:
        return divisor, [0] * len(_BANDS), notes
    notes.append(f"The metadata has no offsets; {_OFFSET} is assumed, as from baseline 04.00 on.")
    return divisor, [_OFFSET] * len(_BANDS), notes


def _read_product(metadata: Location, request: Request) -> Cube:
    root = parse_xml(metadata)
    divisor, offsets, notes = _gains(root, metadata)
    parts = []
    for (band, (index, metres, usual)), offset in zip(_BANDS.items(), offsets, strict=True):
        file, tile = _file(root, metadata, band, metres)
        with file.reading():
            part = _with_georeference(by_content.read_file(file, request), tile, metres)
        centre = root.findtext(f".//Spectral_Information[@bandId='{index}']//CENTRAL")
        parts.append(
            replace(
                part,
                missing=Missing(least=(_VALID[0],), most=(_VALID[1],)),
                scale=(1 / divisor,),
                offset=(offset / divisor,),
                stored_wavelengths=(
                    parse_number(centre, "CENTRAL", metadata) if centre else usual,
                ),
            )
        )
    for part in parts:
        if part.stored_shape[2] != 1 or extent_gap(part, parts[0]) > 1:
            raise InputError(f"{part.name} is not a band of the same tile as {parts[0].name}.")
    if root.find(".//Spectral_Information") is None:
        notes.append("The metadata has no wavelengths; those of Sentinel-2A are assumed.")
    cube = stack_cubes(parts, smooth=True).with_files([metadata])
    return replace(
        cube, name=str(metadata), product=f"Sentinel-2 {'L1C' if '1C' in root.tag else 'L2A'}"
    ).with_notes(
        f"{', '.join(_BANDS)} are read as reflectance. The 60 m bands measure the atmosphere, and "
        "are left out. A pixel that any band flags as missing or saturated is nodata.",
        *notes,
    )


def read(location: Location, start: bytes, request: Request) -> Cube | None:
    if start and (location.name in _METADATA or _ROOT.search(start)):
        return None if request.variable else _read_product(location, request)  # a GDAL subdataset
    if start and location.name != "manifest.safe":
        return None
    places = (location.sibling(name) if start else location / name for name in _METADATA)
    metadata = next((place for place in places if place.is_visible()), None)
    return _read_product(metadata, request) if metadata else None
