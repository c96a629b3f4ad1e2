"""Sentinel-2 SAFE, Level 1C or 2A: the 10 m and 20 m bands on the 10 m grid."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from xml.etree.ElementTree import Element

from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.readers import by_content
from dlss_dask.readers.cube import Cube, Missing, QualityLayer
from dlss_dask.readers.products.file_names import find_path, find_sibling, folder_of, name_key
from dlss_dask.readers.products.provider_xml import parse_number, parse_xml
from dlss_dask.readers.request import Request
from dlss_dask.readers.stacks_and_mosaics import extent_gap, short_name, stack_cubes
from dlss_dask.storage.location import Location

_ROOT = re.compile(rb"<(\w+:)?Level-(1C|2A)_User_Product")
_METADATA = ("MTD_MSIL2A.xml", "MTD_MSIL1C.xml")
_BANDS = {
    "B01": (0, 60, 442.7),
    "B02": (1, 10, 492.4),
    "B03": (2, 10, 559.8),
    "B04": (3, 10, 664.6),
    "B05": (4, 20, 704.1),
    "B06": (5, 20, 740.5),
    "B07": (6, 20, 782.8),
    "B08": (7, 10, 832.8),
    "B8A": (8, 20, 864.7),
    "B09": (9, 60, 945.1),
    "B10": (10, 60, 1373.5),
    "B11": (11, 20, 1613.7),
    "B12": (12, 20, 2202.4),
}
"""Each band's number in the metadata, its resolution, and its centre on Sentinel-2A."""
CENTRES = {band: centre for band, (_, _, centre) in _BANDS.items()}
ATMOSPHERIC = [band for band, (_, metres, _) in _BANDS.items() if metres == 60]
_SURFACE = [band for band in _BANDS if band not in ATMOSPHERIC]
_MEMBER = re.compile(r"(?:.*_)?(b\d[\da]|aot|wvp|tci|scl)(?:_([126]0)m)?_(?:jp2|tiff?)")
"""For the `name_key` of an image."""
_DEPTH = 5
"""Of an image in a product, as in GRANULE/tile/IMG_DATA/R10m/image."""
_QUANTIFICATION, _OFFSET, _FIRST_BASELINE_WITH_OFFSET = 10_000, -1000, 400
VALID_COUNTS = Missing(least=(1,), most=(65_534,))
"""0 means no data and 65,535 saturated, band by band: the bands' swaths end at different places."""


def usual_gain(text: str) -> tuple[float, float]:
    """The scale and offset of the first baseline that `text` names, as in ``_N05.09_``."""
    baseline = re.search(r"_N(\d{4})_", text.replace(".", ""))
    shifted = baseline and int(baseline[1]) >= _FIRST_BASELINE_WITH_OFFSET
    return 1 / _QUANTIFICATION, _OFFSET / _QUANTIFICATION if shifted else 0.0


def _image_paths(root: Element) -> list[str]:
    return [(e.text or "").strip() for e in root.iter() if e.tag.startswith("IMAGE_FILE")]


def _file(root: Element, metadata: Location, band: str, metres: int) -> Location:
    """The band at its own resolution, which Level 2A repeats coarser."""
    paths = _image_paths(root)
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
        if file := find_path(metadata.sibling(stem + suffix)):
            return file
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


def _gains(
    root: Element, metadata: Location, bands: Iterable[str]
) -> tuple[float, list[float], list[str]]:
    """The divisor, each band's offset in stored units, and what had to be assumed."""
    notes, numbers = [], {band: str(_BANDS[band][0]) for band in bands}
    named = (e for e in root.iter() if re.fullmatch(r"((L2A_)?BOA_)?QUANTIFICATION_VALUE", e.tag))
    divisor = next((parse_number(e.text, e.tag, metadata) for e in named), 0)
    if divisor <= 0:
        divisor = _QUANTIFICATION
        notes.append(f"The metadata has no quantification value; {divisor:,} is assumed.")
    tags = ("BOA_ADD_OFFSET", "RADIO_ADD_OFFSET")
    if stated := {e.get("band_id"): e.text for tag in tags for e in root.iter(tag)}:
        texts = {band: stated.get(number) for band, number in numbers.items()}
        offsets = [parse_number(t, f"{b}'s offset", metadata) for b, t in texts.items()]
        return divisor, offsets, notes
    said = f"_N{root.findtext('.//PROCESSING_BASELINE')}_ {root.findtext('.//PRODUCT_URI')}"
    if not usual_gain(said)[1]:
        return divisor, [0] * len(numbers), notes
    notes.append(f"The metadata has no offsets; {_OFFSET} is assumed, as from baseline 04.00 on.")
    return divisor, [_OFFSET] * len(numbers), notes


def _granule(root: Element) -> str:
    """The path of the tile's folder, with its last slash."""
    path = next(iter(_image_paths(root)), "")
    return "" if ".." in path.split("/") else path.rpartition("IMG_DATA")[0]


def _quality_layers(root: Element, metadata: Location, image: Location) -> tuple[QualityLayer, ...]:
    """Where the product keeps them, or beside an image that was copied out of it."""
    paths = sorted(p for p in _image_paths(root) if "_SCL" in p and ".." not in p.split("/"))
    paths = [path.removesuffix(".jp2") + end for path in paths for end in (".jp2", ".tif")]
    paths += [f"{_granule(root)}QI_DATA/MSK_{name}.jp2" for name in ("CLASSI_B00", "CLDPRB_20m")]
    files = [metadata.sibling(path) for path in paths]
    files += [image.sibling(file.name) for file in files]
    return tuple(QualityLayer(file.name, file) for file in files)


def _stack_product(root: Element, metadata: Location, cubes: Mapping[str, Cube]) -> Cube:
    divisor, offsets, notes = _gains(root, metadata, cubes)
    tile, parts = metadata.sibling(f"{_granule(root)}MTD_TL.xml"), []
    for (band, cube), offset in zip(cubes.items(), offsets, strict=True):
        index, metres, usual = _BANDS[band]
        named = _MEMBER.fullmatch(name_key(short_name(cube)))
        part = _with_georeference(cube, tile, int(named[2] or metres) if named else metres)
        centre = root.findtext(f".//Spectral_Information[@bandId='{index}']//CENTRAL")
        parts.append(
            replace(
                part,
                missing=VALID_COUNTS,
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
    left_out = " The 60 m bands measure the atmosphere, and are left out." * (
        list(cubes) == _SURFACE
    )
    return replace(
        cube,
        name=str(metadata) if left_out else cube.name,
        stored_band_names=tuple(cubes),
        product=f"Sentinel-2 {'L1C' if '1C' in root.tag else 'L2A'}",
        quality_layers=_quality_layers(root, metadata, parts[0].files[0]),
    ).with_notes(
        f"{', '.join(cubes)} are read as reflectance.{left_out} A pixel that any band flags as "
        "missing or saturated is nodata.",
        *notes,
    )


def _read_product(metadata: Location, request: Request) -> Cube:
    root, cubes = parse_xml(metadata), {}
    for band in _SURFACE:
        with (file := _file(root, metadata, band, _BANDS[band][1])).reading():
            cubes[band] = by_content.read_file(file, request)
    return _stack_product(root, metadata, cubes)


def _metadata_above(image: Location) -> Location | None:
    """The product's metadata, beside an image or where the product keeps it."""
    place = image
    for depth in range(_DEPTH if "img_data" in name_key(image.url) else 1):
        if depth not in (1, 2) and (found := find_sibling(place, *_METADATA)):
            return found
        place = folder_of(place)
    return None


def from_band_files(cubes: Sequence[Cube]) -> list[Cube] | None:
    """A cube per product, if all are images that its metadata lists. Other layers are left out."""
    names = [_MEMBER.fullmatch(name_key(short_name(cube))) for cube in cubes]
    if not all(names) or any(c.parts or not c.files or c.dtype.kind == "f" for c in cubes):
        return None
    folders = {folder_of(cube.files[0]).url: cube.files[0] for cube in cubes}
    above = {folder: _metadata_above(image) for folder, image in folders.items()}
    roots = {at.url: parse_xml(at) for at in above.values() if at}
    products: dict[str, tuple[Location, dict[str, Cube]]] = {}
    for cube, named in zip(cubes, filter(None, names), strict=True):
        if not (metadata := above[folder_of(cube.files[0]).url]):
            return None
        listed = (name_key(path.removesuffix(".jp2")) for path in _image_paths(roots[metadata.url]))
        if (band := named[1].upper()) in _BANDS:
            own = products.setdefault(metadata.url, (metadata, {}))[1]
            if not any(path.endswith(named[0].rpartition("_")[0]) for path in listed):
                return None
            if band not in own or cube.shape > own[band].shape:  # Level 2A repeats bands coarser
                own[band] = cube
    return [_stack_product(roots[url], *product) for url, product in products.items()]


def read(location: Location, start: bytes, request: Request) -> Cube | None:
    if start and (name_key(location.name) in map(name_key, _METADATA) or _ROOT.search(start)):
        return None if request.variable else _read_product(location, request)  # a GDAL subdataset
    if start and location.name.lower() != "manifest.safe":
        return None
    metadata = find_sibling(location if start else location / _METADATA[0], *_METADATA)
    return _read_product(metadata, request) if metadata else None
