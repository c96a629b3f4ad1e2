"""EO-1 Hyperion L1T and L1GST: a file for each of 242 bands, and an MTL file with two gains."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.readers import by_content
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.products.file_names import find_sibling
from dlss_dask.readers.products.landsat import mtl_fields
from dlss_dask.readers.products.provider_xml import parse_number
from dlss_dask.readers.request import Request, names_text
from dlss_dask.readers.stacks_and_mosaics import short_name, stack_cubes
from dlss_dask.storage.location import Location

_MTL = re.compile(r"(?i)(EO1H\w+?)[-_ .]MTL(?:[-_ .](L1[A-Z]+))?(?:\.TXT)?")
_MEMBER = re.compile(r"(?i)(EO1H\w+?)[-_ .]B(\d{3})(?:[-_ .](L1[A-Z]+))?\.TIFF?")
_CALIBRATED = (*range(8, 58), *range(77, 225))
_LAST_VNIR, _USUAL_DIVISORS = 70, {"VNIR": "40", "SWIR": "80"}
_CENTRES = {1: 355.59, 70: 1057.68, 71: 851.92, 242: 2577.08}
"""In nm. Each detector's bands are evenly spaced, to 0.1 nm."""


def _stack_product(cubes: Mapping[int, Cube], mtl: Location | None) -> Cube:
    fields, parts = mtl_fields(mtl) if mtl else {}, []
    first = next(iter(cubes.values()))
    for band, cube in cubes.items():
        if cube.stored_shape != (*first.shape, 1) or cube.dtype.kind == "f":
            raise InputError(
                f"{cube.name} is not one band of counts of the size of {first.name}. Use the files "
                "as delivered, or stack them as they are with --no-guess."
            )
        detector = "VNIR" if band <= _LAST_VNIR else "SWIR"
        key = f"SCALING_FACTOR_{detector}"
        usual = _USUAL_DIVISORS[detector]
        divisor = parse_number(fields.get(key, usual), key, mtl) if mtl else float(usual)
        centre = round(float(np.interp(band, list(_CENTRES), list(_CENTRES.values()))), 2)
        scale = 1 / (divisor or float(usual))
        parts.append(replace(cube, scale=(scale,), nodata=(0.0,), stored_wavelengths=(centre,)))
    whole = stack_cubes(parts).with_files([mtl] if mtl else [])
    gains = f"the gains in {mtl.name}" if mtl else "the usual gains, as there is no MTL file"
    return replace(
        whole,
        name=str(mtl or whole.name),
        product="Hyperion radiance",
        stored_band_names=tuple(f"B{band}" for band in cubes),
    ).with_notes(
        f"{len(cubes)} calibrated bands are read as radiance at their nominal wavelengths, with "
        f"{gains}. Bands 1-7, 58-76 and 225-242 are not calibrated, and are left out."
    )


def from_band_files(cubes: Sequence[Cube]) -> list[Cube] | None:
    """A cube per scene, if all are band files under their own names."""
    scenes: dict[str, dict[int, Cube]] = {}
    for cube in cubes:
        named = _MEMBER.fullmatch(short_name(cube))
        if not (named and cube.files) or cube.dtype.kind == "f":
            return None
        if int(named[2]) in _CALIBRATED:
            scenes.setdefault(named[1], {})[int(named[2])] = cube
    found = []
    for stem, own in scenes.items():
        names = [f"{stem}_MTL{end}" for end in ("_L1T.TXT", "_L1GST.TXT", ".L1T", ".L1G", ".TXT")]
        found.append(_stack_product(own, find_sibling(next(iter(own.values())).files[0], *names)))
    return found


def read(location: Location, start: bytes, request: Request) -> Cube | None:
    """The MTL file. A folder is read by `from_band_files`."""
    if not (start and (named := _MTL.fullmatch(location.name))):
        return None
    ends = dict.fromkeys([f"_{named[2] or 'L1T'}.TIF", "_L1T.TIF", "_L1GST.TIF", ".TIF"])
    cubes, missing = {}, []
    for band in _CALIBRATED:
        if file := find_sibling(location, *(f"{named[1]}_B{band:03}{end}" for end in ends)):
            with file.reading():
                cubes[band] = by_content.read_file(file, request)
        else:
            missing.append(band)
    if missing:
        raise InputError(
            f"The Hyperion product lacks the files of bands {names_text(missing)}. Copy them "
            f"beside {location}, or give the band files that you have as inputs."
        )
    return _stack_product(cubes, location)
