"""Decides whether several inputs are bands, tiles, both or neither."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace

from dlss_dask.errors import InputError
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.fill import footprint
from dlss_dask.readers.joining.mosaic import mosaicked
from dlss_dask.readers.joining.pieces import extent_gap, listed, pixel_size, short_name
from dlss_dask.readers.joining.stack import stacked
from dlss_dask.readers.products import landsat
from dlss_dask.readers.request import Request

_BAND = re.compile(r"(?<![a-z0-9])(?:b|band[_ -]?)0*(\d{1,3}a?(?:_vcid_\d)?)(?![a-z0-9])")
_NEARLY_A_PIXEL = 0.99
"""Bands of one scene end within a pixel of the coarser one, as Landsat's panchromatic does."""


def band_named(name: str) -> str | None:
    """The band that a file's name gives, such as "8a"."""
    found = _BAND.findall(name.lower())
    return found[-1] if found else None


def _address(name: str) -> str:
    return name if "://" in name else os.path.realpath(name)


def _check_distinct(cubes: Sequence[Cube]) -> None:
    seen = set()
    for cube in cubes:
        for own in cube.parts or (cube,):
            supplied = own.origin.supplied
            key = (id(own.held) if supplied else _address(own.name), own.variable)
            if key in seen:
                raise InputError(
                    f"{own.name} is given twice, perhaps once by its header or metadata. "
                    "Give each input once."
                )
            seen.add(key)


def _check_unplaced(cubes: Sequence[Cube], loose: Cube) -> None:
    """Without a georeference, inputs can only be different bands of the same pixels."""
    for cube in cubes:
        if cube.shape != loose.shape:
            raise InputError(
                f"{loose.name} has no georeference, and its {loose.shape[0]}×{loose.shape[1]} "
                f"pixels are not the {cube.shape[0]}×{cube.shape[1]} of {cube.name}, so they "
                "cannot be lined up. Georeference them, or segment them separately."
            )
    spectra = [tuple(c.stored_wavelengths) for c in cubes if c.stored_wavelengths is not None]
    if len(set(spectra)) < len(spectra):
        raise InputError(
            f"{loose.name} has no georeference, and the inputs repeat the same wavelengths, so "
            "they are separate scenes that cannot be placed in a mosaic. Georeference them, or "
            "segment them separately."
        )


def _check_crs(cubes: Sequence[Cube]) -> None:
    grids = {grid.crs: (cube, grid) for cube in cubes if (grid := cube.georeference) and grid.crs}
    for cube, grid in list(grids.values())[1:]:
        first, model = next(iter(grids.values()))
        if not model.same_grid(replace(grid, transform=model.transform), (1, 1)):
            raise InputError(
                f"{first.name} and {cube.name} differ in CRS: {model.describe()['crs']:.60} and "
                f"{grid.describe()['crs']:.60}. Reproject them to one, as gdalwarp -t_srs does."
            )


def _same_extent(one: Cube, other: Cube) -> bool:
    if not (one.georeference and other.georeference):
        return True
    fine, coarse = sorted((one, other), key=pixel_size)
    return extent_gap(coarse, fine) < _NEARLY_A_PIXEL


def by_extent(cubes: Sequence[Cube]) -> list[list[Cube]]:
    """The cubes in order, with those that cover the same ground together."""
    groups: list[list[Cube]] = []
    for cube in cubes:
        if group := next((group for group in groups if _same_extent(group[0], cube)), None):
            group.append(cube)
        else:
            groups.append([cube])
    return groups


def _check_band_names(groups: list[list[Cube]]) -> None:
    """Band files seldom hold wavelengths, so only their names show that they differ."""
    named = {
        tuple(band_named(short_name(cube)) for cube in group): group
        for group in groups
        if all(cube.stored_shape[2] == 1 and band_named(short_name(cube)) for cube in group)
    }
    if len(named) > 1:
        one, other, *_ = (listed([short_name(c) for c in group]) for group in named.values())
        raise InputError(
            f"The inputs cover different ground, and by their names differ in bands: one extent "
            f"has {one}, and another {other}. Give the same bands in the same order for each."
        )


def _as_bands(cubes: Sequence[Cube]) -> Cube:
    if len(cubes) == 1:
        return cubes[0]
    names = listed([short_name(cube) for cube in cubes])
    return stacked(cubes).noting(f"{len(cubes)} inputs are stacked as bands: {names}.")


def joined(cubes: Sequence[Cube], request: Request) -> Cube:
    """One cube: inputs of one extent are bands, and different extents are a mosaic."""
    _check_distinct(cubes)
    if request.guess and (scenes := landsat.from_band_files(cubes, request)):
        if len(scenes) == 1:
            return scenes[0]
        cubes = scenes
    _check_crs(cubes)
    loose = next((cube for cube in cubes if not cube.georeference), None)
    if loose:
        _check_unplaced(cubes, loose)
    groups = by_extent([cube for cube in cubes if cube.georeference])
    if loose and len(groups) > 1:
        raise InputError(f"{loose.name} has no georeference, so it has no place in a mosaic.")
    if loose:
        return _as_bands(cubes).noting(
            f"{short_name(loose)} has no georeference; the inputs are assumed to line up."
        )
    if len(groups) == 1:
        return _as_bands(cubes)
    _check_band_names(groups)
    parts = [_as_bands(group) for group in groups]
    return mosaicked([footprint.without_fill(part) for part in parts] if request.guess else parts)
