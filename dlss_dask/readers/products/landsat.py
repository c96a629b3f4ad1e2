"""Landsat: one file per band, and an MTL file that names them and holds their gains."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dlss_dask.errors import InputError
from dlss_dask.readers import by_content
from dlss_dask.readers.cube import Cube, QualityLayer
from dlss_dask.readers.metadata.wavelengths import THERMAL_NM
from dlss_dask.readers.products.file_names import find_sibling, name_key
from dlss_dask.readers.products.provider_xml import MAX_BYTES, parse_number, parse_xml
from dlss_dask.readers.request import Request, names_text
from dlss_dask.readers.stacks_and_mosaics import extent_gap, pixel_size, short_name, stack_cubes
from dlss_dask.storage.archives import open_gzip
from dlss_dask.storage.location import Location

_Item = tuple[str, str, str]
"""A group, a key and a value."""
_ROOT = re.compile(rb'(GROUP\s*=\s*|[<"])(L1|LANDSAT)_METADATA_FILE')
_MTL = re.compile(r"(.+)[-_ .]MTL\.(txt|xml|json)", re.IGNORECASE)
_MEMBER = re.compile(
    r"(?i)(L[-\w ]+?)[-_ ](B\d+|BQA|[SV][AZ]A|(B6|SR|ST|QA|pixel|radsat)[-_ ][-\w ]+)\.TIFF?"
)
_QUALITY = ("QA_PIXEL.TIF", "pixel_qa.tif", "BQA.TIF", "QA_RADSAT.TIF")
_TM = {"1": 485, "2": 560, "3": 660, "4": 830, "5": 1650, "6": 11450, "7": 2215}
_ETM = _TM | {"4": 835, "7": 2220, "6_VCID_1": 11450, "6_VCID_2": 11450, "8": 710}
_OLI = {"1": 443, "2": 482, "3": 561, "4": 655, "5": 865, "6": 1609, "7": 2201, "8": 590}
_OLI |= {"9": 1373, "10": 10895, "11": 12005}
_MSS = (550, 650, 750, 950)
"""The middles of the passbands, in nm. No MTL states them."""
_LEFT_OUT = ("8", "9", "6_VCID_2")
"""Panchromatic, cirrus, and the thermal band again at high gain."""
_OLD_REFLECTANCE_GAIN, _OLD_REFLECTANCE_FILL = 1e-4, -9999.0
"""Of Level 2 before Collection 2, which comes with the MTL of its Level 1."""


def _text_items(text: str) -> Iterator[_Item]:
    group = ""
    for line in text.splitlines():
        key, _, value = (part.strip(' \t"\0') for part in line.partition("="))
        if key == "GROUP":
            group = value
        elif value:
            yield group, key, value


def _json_items(group: str, content: dict[str, Any]) -> Iterator[_Item]:
    for key, value in content.items():
        yield from (
            _json_items(key, value) if isinstance(value, dict) else [(group, key, str(value))]
        )


def _mtl_items(location: Location) -> list[_Item]:
    text = location.read(MAX_BYTES).decode("utf-8-sig", "replace").lstrip()
    if text.startswith("<"):
        groups = parse_xml(location).iter()
        return [(g.tag, e.tag, (e.text or "").strip()) for g in groups for e in g]
    if not text.startswith("{"):
        return list(_text_items(text))
    try:
        return list(_json_items("", json.loads(text)))
    except (ValueError, RecursionError) as error:
        raise InputError(f"Cannot read the JSON in {location}: {error}. Copy it again.") from None


def mtl_fields(location: Location) -> dict[str, str]:
    """The values by today's keys. Level 2 repeats keys for the Level 1 that it was made from."""
    items = _mtl_items(location)
    levels = {value[:2] for _, key, value in items if key == "PROCESSING_LEVEL"}
    fields: dict[str, str] = {}
    for group, key, value in items:
        if not ("L2" in levels and group.startswith("LEVEL1")):
            key = re.sub(r"^BAND(\d+)_FILE_NAME$", r"FILE_NAME_BAND_\1", key)  # before 2012
            key = re.sub(r"^(L|QCAL)(MIN|MAX)_BAND(\d+)$", r"\1\2_BAND_\3", key)
            fields.setdefault(re.sub(r"_BAND_6([12])$", r"_BAND_6_VCID_\1", key), value)
    return fields


@dataclass(frozen=True)
class _Scene:
    """A Landsat scene as its MTL file describes it."""

    mtl: Location
    fields: Mapping[str, str]
    sensor: str
    centres: Mapping[str, int]
    files: Mapping[str, str]
    """The name of each band's file."""
    level: int
    absent: tuple[str, ...]
    """The bands that the sensor did not record."""
    old_reflectance: bool = False

    @property
    def stem(self) -> str:
        named = _MTL.fullmatch(self.mtl.name)
        return named[1] if named else self.mtl.name.rpartition("_")[0]

    def thermal(self, band: str) -> bool:
        return self.centres[band] > THERMAL_NM

    def has_reflectance(self, band: str) -> bool:
        return self.old_reflectance or f"REFLECTANCE_MULT_BAND_{band}" in self.fields

    @property
    def default_bands(self) -> list[str]:
        """Thermal bands are among them only as radiance, where all bands have one unit."""
        bands = [band for band in self.files if band not in _LEFT_OUT]
        reflective = [band for band in bands if not self.thermal(band)]
        return reflective if reflective and all(map(self.has_reflectance, reflective)) else bands

    def gain(self, band: str, quantity: str) -> tuple[float, float]:
        def value(key: str) -> float:
            key = f"{key}_BAND_{band}"
            return parse_number(self.fields.get(key), key, self.mtl)

        if self.old_reflectance:
            return _OLD_REFLECTANCE_GAIN, 0.0
        if f"LMAX_BAND_{band}" in self.fields:
            gain = (value("LMAX") - value("LMIN")) / ((value("QCALMAX") - value("QCALMIN")) or 1)
            return gain, value("LMIN") - gain * value("QCALMIN")
        quantity = "TEMPERATURE" if band.startswith("ST") else quantity
        return value(f"{quantity}_MULT"), value(f"{quantity}_ADD")


def _is_absent(fields: Mapping[str, str], band: str) -> bool:
    gains = (fields.get(f"{kind}_MULT_BAND_{band}") for kind in ("REFLECTANCE", "RADIANCE"))
    unknown = {gain.upper() for gain in gains if gain} in ({"NULL"}, {"NONE"})  # JSON's null
    return unknown or fields.get(f"PRESENT_BAND_{band}", "").upper() in ("N", "M")


def _scene(mtl: Location) -> _Scene:
    fields = mtl_fields(mtl)
    sensor = fields.get("SENSOR_ID", "").rstrip("+")
    first = 4 if fields.get("SPACECRAFT_ID", "")[-1:] in ("1", "2", "3") else 1
    mss = {str(band): centre for band, centre in enumerate(_MSS, first)}
    sensor = {"OLI_TIRS": "OLI", "TIRS": "OLI", "ETM": "ETM+"}.get(sensor, sensor)
    if not (centres := {"MSS": mss, "TM": _TM, "ETM+": _ETM, "OLI": _OLI}.get(sensor)):
        raise InputError(f"{mtl} names no Landsat sensor: SENSOR_ID is {sensor!r}. Copy it again.")
    centres = centres | {f"ST_B{b}": centres[b] for b in ("6", "10") if b in centres}
    bands = sorted(centres, key=lambda band: int(re.findall(r"\d+", band)[0]))
    files = {band: name for band in bands if (name := fields.get(f"FILE_NAME_BAND_{band}"))}
    absent = tuple(band for band in bands if _is_absent(fields, band))
    files = {band: name for band, name in files.items() if band not in absent}
    if not files or any("/" in name for name in files.values()):
        raise InputError(f"{mtl} names no band files beside it. Copy it again.")
    level = 2 if fields.get("PROCESSING_LEVEL", "").startswith("L2") else 1
    scene = _Scene(mtl, fields, sensor, centres, files, level, absent)
    stem = scene.stem
    if level == 1 and find_sibling(mtl, f"{stem}_sr_band2.tif"):
        files = {b: f"{stem}_sr_band{b}.tif" for b in scene.default_bands if not scene.thermal(b)}
        return replace(scene, files=files, level=2, old_reflectance=True)
    return scene


def _open_bands(scene: _Scene, request: Request) -> dict[str, Cube]:
    cubes, missing = {}, []
    for band in scene.default_bands:
        stem, dot, suffix = (name := scene.files[band]).rpartition(".")
        if file := find_sibling(scene.mtl, name, stem + dot + suffix.swapcase(), f"{name}.gz"):
            with file.reading():
                content = open_gzip(file) if file.name.lower().endswith(".gz") else file
                cubes[band] = by_content.read_file(content, request)
        else:
            missing.append(name)
    if missing:
        raise InputError(
            f"The Landsat product lacks {names_text(missing)}. Copy what is missing beside "
            f"{scene.mtl}, or give the band files that you have as inputs."
        )
    return cubes


def _stack_product(scene: _Scene, cubes: Mapping[str, Cube]) -> Cube:
    reflective = scene.level == 2 or all(map(scene.has_reflectance, cubes))
    quantity, parts = "REFLECTANCE" if reflective else "RADIANCE", []
    finest = min(cubes.values(), key=pixel_size)
    for band, cube in cubes.items():
        placed = finest.georeference and cube.georeference
        fits = extent_gap(cube, finest) <= 1 if placed else cube.shape == finest.shape
        if cube.stored_shape[2] != 1 or not fits:
            raise InputError(
                f"{cube.name} is not one band on the same ground as {finest.name}. Use the files "
                "as delivered, or clip them all alike."
            )
        gain, offset = scene.gain(band, quantity)
        # Measurements start at 1. The bands end at different places, so each has its own fill.
        least = _OLD_REFLECTANCE_FILL + 1 if scene.old_reflectance else 1.0
        own = replace(cube, missing=replace(cube.missing, least=(least,)))
        if cube.dtype.kind == "f":
            raise InputError(
                f"{cube.name} holds floats, not the counts that the gains in {scene.mtl.name} are "
                "for. Move that file away to stack the bands as they are."
            )
        centre = (float(scene.centres[band]),)
        parts.append(replace(own, scale=(gain,), offset=(offset,), stored_wavelengths=centre))
    whole = stack_cubes(parts).with_files([scene.mtl])
    unit = "surface reflectance" if scene.level == 2 else f"top-of-atmosphere {quantity.lower()}"
    others = [band for band in scene.files if band not in cubes]
    return replace(
        whole,
        name=str(scene.mtl),
        stored_band_names=tuple(b if b.startswith("ST") else f"B{b}" for b in cubes),
        product=f"Landsat {scene.sensor} Level {scene.level} {quantity.lower()}",
        bad_bands=tuple(band for band, gain in enumerate(whole.scale) if not gain),
        quality_layers=tuple(
            QualityLayer(name, scene.mtl.sibling(f"{scene.stem}_{name}")) for name in _QUALITY
        ),
    ).with_notes(
        f"Bands {', '.join(cubes)} are read as {unit}, at their nominal wavelengths. Fill in any "
        f"band is nodata. Left out: {''.join(f'band {b}, ' for b in others)}the quality layers.",
        *(f"Band {band} was not recorded, as {scene.mtl.name} says." for band in scene.absent),
    )


def metadata_among(names: Sequence[str]) -> list[str]:
    """The file that stands for each product in a folder: its text MTL, if it has one."""
    found = sorted(filter(None, map(_MTL.fullmatch, names)), key=lambda m: m[2].lower() == "txt")
    return sorted({match[1]: match[0] for match in found}.values())


def from_band_files(cubes: Sequence[Cube]) -> list[Cube] | None:
    """A cube per scene, if all are band files beside their MTL. All bands make the product."""
    members: dict[str, tuple[Location, list[Cube]]] = {}
    for cube in cubes:
        if cube.parts or not cube.files or not (named := _MEMBER.fullmatch(short_name(cube))):
            return None
        stem = cube.files[0].sibling(named[1])
        members.setdefault(stem.url, (stem, []))[1].append(cube)
    scenes = []
    for stem, own in members.values():
        names = (f"{stem.name}_MTL.{suffix}" for suffix in ("txt", "TXT", "xml", "json"))
        if not (mtl := find_sibling(stem, *names)):
            return None
        scene = _scene(mtl)
        bands = {name_key(name): band for band, name in scene.files.items()}
        given = {bands[name]: cube for cube in own if (name := name_key(short_name(cube))) in bands}
        if not given or any(cube.dtype.kind == "f" for cube in given.values()):
            return None
        if given.keys() >= set(scene.default_bands):
            given = {band: given[band] for band in scene.default_bands}
        scenes.append(_stack_product(scene, given))
    return scenes


def read(location: Location, start: bytes, request: Request) -> Cube | None:
    """A folder is found by `metadata_among`, from the one listing that is made of it."""
    if not (start and (_MTL.fullmatch(location.name) or _ROOT.search(start[:200]))):
        return None
    scene = _scene(location)
    return _stack_product(scene, _open_bands(scene, request))
