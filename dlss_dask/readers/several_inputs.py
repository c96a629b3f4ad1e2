"""Several inputs, listed or in a folder, as one scene: bands, tiles, both or neither."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import PurePath

from dlss_dask.errors import InputError
from dlss_dask.readers import drone_files
from dlss_dask.readers.band_names import stated_names, telling_names
from dlss_dask.readers.containers.zarr_store import has_format_version
from dlss_dask.readers.cube import LEAST_IMAGE_BANDS, Cube
from dlss_dask.readers.mosaicking import mosaic_cubes
from dlss_dask.readers.products import enmap, from_band_files, landsat
from dlss_dask.readers.request import Request, names_text
from dlss_dask.readers.stacks_and_mosaics import (
    extent_gap,
    pixel_size,
    short_name,
    stack_cubes,
)
from dlss_dask.readers.untagged_fill import mask_untagged_fill
from dlss_dask.storage.location import Location

_BAND = re.compile(r"(?<![a-z0-9])(?:b|band[_ -]?)0*(\d{1,3}a?(?:_vcid_\d)?)(?![a-z0-9])")
_NEARLY_A_PIXEL = 0.99
"""Bands of one scene end within a pixel of the coarser one, as Landsat's panchromatic does."""
_MOST_ENTRIES = 5000
"""Each may cost several requests. It allows the most bands, each with a sidecar."""
_SIDECAR = re.compile(
    r"[._].*|.*\.(xml|xsd|txt|json|geojson|ya?ml|toml|ini|csv|md|pdf|docx?|xlsx?|html?|log|md5|"
    r"sha\d*|py|ipynb|aux|ovr|msk|rrd|prj|[tjpg]\ww|wld|sta|stx|enp|km[lz]|sh[px]|dbf|cpg|qml|"
    r"qgz|imd|rpb|til|gml|tooldes)",
    re.IGNORECASE,
)
_PICTURE = re.compile(r".*\.(png|jpe?g|bmp|gif|webp)", re.IGNORECASE)
_PICTURE_BANDS = 4
_RASTER = re.compile(
    r".*\.(g?tiff?|jp2|img|dat|raw|bsq|bil|bip|hdr|vrt|nc4?|h5|he5|hdf5?|mat|np[yz]|zip|gz|zarr|"
    r"safe)",
    re.IGNORECASE,
)
_AUXILIARY = re.compile(
    r"masks?|fmask|qa|bqa|quality|ql|quicklook|browse|thumb(nail)?|preview|overview|clouds?|udm|"
    r"(ground)?truth|gt|labels?|valid|glt|igm|loc|obs|scl|tci|pvi|aot|wvp|\w*uncert\w*"
)
"""Words in the names of layers that come with a scene."""
_COLOUR = r"coastal|blue|green|yellow|red_?edge|red|nir|swir|(?<![a-z])re(?![a-z])"
Read = Callable[[Location, Request], Cube]


def band_in_name(name: str) -> str | None:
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
            key = (id(own.array) if supplied else _address(own.name), own.variable)
            if key in seen:
                raise InputError(
                    f"{own.name} is given twice, perhaps once by its header or metadata. "
                    "Give each input once."
                )
            seen.add(key)


def _check_without_georeference(cubes: Sequence[Cube], unplaced: Cube) -> None:
    """Without a georeference, inputs can only be different bands of the same pixels."""
    for cube in cubes:
        if cube.shape != unplaced.shape:
            raise InputError(
                f"{unplaced.name} has no georeference, and its {unplaced.shape[0]}×"
                f"{unplaced.shape[1]} pixels are not the {cube.shape[0]}×{cube.shape[1]} of "
                f"{cube.name}, so they cannot be lined up. Georeference them, or segment them "
                "separately."
            )
    spectra = [tuple(c.stored_wavelengths) for c in cubes if c.stored_wavelengths is not None]
    if len(set(spectra)) < len(spectra):
        raise InputError(
            f"{unplaced.name} has no georeference, and the inputs repeat the same wavelengths, so "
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


def group_by_extent(cubes: Sequence[Cube]) -> list[list[Cube]]:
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
        tuple(band_in_name(short_name(cube)) for cube in group): group
        for group in groups
        if all(cube.stored_shape[2] == 1 and band_in_name(short_name(cube)) for cube in group)
    }
    if len(named) > 1:
        one, other, *_ = (names_text([short_name(c) for c in group]) for group in named.values())
        raise InputError(
            f"The inputs cover different ground, and by their names differ in bands: one extent "
            f"has {one}, and another {other}. Give the same bands in the same order for each."
        )


def _band_of(cube: Cube) -> str | None:
    """The band or colour in a file's name. The rest of the name says nothing of the band."""
    name = re.sub(r"red[ .-]edge", "red_edge", short_name(cube).lower())
    colours = re.findall(rf"(?<![a-z])(?:{_COLOUR})\d*(?![a-z])", name)
    return f"B{band.upper()}" if (band := band_in_name(name)) else (colours or [None])[-1]


def _images(cubes: Sequence[Cube]) -> tuple[range, ...]:
    """The bands that each input has in their stack, or each of its dates if it has several."""
    images, first = [], 0
    for cube in cubes:
        count = cube.stored_shape[2]
        own = cube.missing.image_slices(cube.bands) or [range(count)]
        images += [range(first + bands.start, first + bands.stop) for bands in own]
        first += count
    return tuple(images)


def _as_bands(cubes: Sequence[Cube]) -> Cube:
    if len(cubes) == 1:
        return cubes[0]
    names = names_text([short_name(cube) for cube in cubes])
    whole = stack_cubes(cubes)
    whole = replace(whole, missing=replace(whole.missing, images=_images(cubes)))
    if len(cubes) == whole.stored_shape[2]:
        by_file = replace(whole, stored_band_names=stated_names(map(_band_of, cubes), len(cubes)))
        whole = whole if telling_names(whole) else by_file
    whole = whole.with_notes(f"{len(cubes)} inputs are stacked as bands: {names}.")
    if any(0 in cube.nodata and cube.bands.size < LEAST_IMAGE_BANDS for cube in cubes):
        whole = whole.with_notes(
            "In an input of one or two bands, the nodata value 0 is data wherever another has a "
            "value, as over dark water. With --fill-gaps it is a gap, as at one date's border."
        )
    return whole


def join_cubes(cubes: Sequence[Cube], request: Request) -> Cube:
    """One cube: inputs of one extent are bands, and different extents are a mosaic."""
    _check_distinct(cubes)
    if request.guess and (scenes := from_band_files(cubes)):
        if len(scenes) == 1:
            return scenes[0]
        cubes = scenes
    _check_crs(cubes)
    unplaced = next((cube for cube in cubes if not cube.georeference), None)
    if unplaced:
        _check_without_georeference(cubes, unplaced)
    groups = group_by_extent([cube for cube in cubes if cube.georeference])
    if unplaced and len(groups) > 1:
        raise InputError(f"{unplaced.name} has no georeference, so it has no place in a mosaic.")
    if unplaced:
        note = f"{short_name(unplaced)} has no georeference; the inputs are assumed to line up."
        if captures := drone_files.several_captures([short_name(cube) for cube in cubes]):
            note += (
                f" By their names they are {len(captures):,} captures of a drone camera "
                f"({names_text(list(captures), 6)}), which line up only if it stood still."
            )
        return _as_bands(cubes).with_notes(note)
    if len(groups) == 1:
        return _as_bands(cubes)
    _check_band_names(groups)
    parts = [_as_bands(group) for group in groups]
    return mosaic_cubes(list(map(mask_untagged_fill, parts)) if request.guess else parts)


class _NoScene(InputError):
    """The error of a folder with nothing to read, which a folder around it may pass over."""


class _Album(InputError):
    """The error of a folder of unrelated pictures, which counts only if there is nothing else."""


def _is_picture(cube: Cube) -> bool:
    names = (short_name(part) for part in cube.parts or (cube,))
    few = cube.stored_shape[2] <= _PICTURE_BANDS
    return few and not cube.georeference and all(map(_PICTURE.fullmatch, names))


def _natural_key(name: str) -> list[str | int]:
    """B2 sorts before B10, and B8 before B8A."""
    parts = re.split(r"(\d+)", re.sub(r"[._]", " ", name.lower()))
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def _without_paired_headers(names: list[str]) -> list[str]:
    """Without the headers whose data files are there."""
    data = [name for name in names if not name.lower().endswith(".hdr")]
    stems = {*data, *(PurePath(name).stem for name in data if not _PICTURE.fullmatch(name))}
    return [name for name in names if name in data or PurePath(name).stem not in stems]


def _without_auxiliary(names: list[str]) -> list[str]:
    """A word that all the names share, as in cloud_forest_B1, tells nothing."""
    words = {name: set(re.findall("[a-z]+", name.lower())) for name in names}
    rasters = [words[name] for name in names if _RASTER.fullmatch(name)] or list(words.values())
    shared = set.intersection(*rasters) if rasters else set()
    return [name for name in names if not any(map(_AUXILIARY.fullmatch, words[name] - shared))]


def _is_own_store(location: Location) -> bool:
    """Whether this is a store of ours, which may have been written beside its input."""
    plain = _RASTER.fullmatch(location.name) and not location.name.endswith(".zarr")
    return not plain and has_format_version(location)


def _scenes(folder: Location, names: list[str], request: Request, read: Read) -> dict[str, Cube]:
    """The cubes of the likeliest kind of entry: rasters, else folders, else pictures."""
    names = drone_files.without_copies(_without_auxiliary(_without_paired_headers(names)))
    folders = [name for name in names if not (folder / name).is_file()]
    pictures = [name for name in names if _PICTURE.fullmatch(name)]
    rasters = [n for n in names if _RASTER.fullmatch(n) or n not in (*folders, *pictures)]
    folders = [name for name in folders if name not in rasters]
    results = drone_files.result_folders(folder, folders)[:1]
    failures = []
    for kind in (rasters, results, [name for name in folders if name not in results], pictures):
        found, albums = {}, list[InputError]()
        for name in kind:
            try:
                with (folder / name).reading():
                    found[name] = read(folder / name, request)
            except _NoScene:
                continue
            except _Album as error:
                albums.append(error)
            except InputError as error:
                # To pass over a damaged band or tile would give a wrong map.
                headed = any(
                    (folder / f"{n}.hdr").is_visible() for n in (name, PurePath(name).stem)
                )
                if kind is not rasters or _RASTER.fullmatch(name) or headed:
                    raise
                failures.append(error)
        scenes = {name: cube for name, cube in found.items() if not _is_picture(cube)}
        if any(cube.stored_shape[2] > 1 for cube in scenes.values()):
            return scenes  # without the logos and previews that have folders of their own
        if albums:
            raise albums[0]
        if found:
            return found
    if failures:
        raise _NoScene(f"{folder} holds no scene that can be read. {failures[0]}")
    return {}


def _names_of_one_scene(cubes: dict[str, Cube]) -> list[str]:
    """The names that make one scene, or none if that is not clear."""
    deep = [name for name, cube in cubes.items() if cube.stored_shape[2] > 1]
    flat = [name for name in cubes if name not in deep]
    bands = [name for name in flat if band_in_name(name)]
    if deep:
        tiles = len(group_by_extent([cubes[name] for name in deep])) == len(deep)
        return deep if tiles and len(bands) < 2 else []
    if len(bands) > 1:
        places = {id(cubes[name]): band_in_name(name) for name in bands}
        groups = group_by_extent([cubes[name] for name in bands])
        once = all(len({places[id(cube)] for cube in group}) == len(group) for group in groups)
        return bands if once else []
    patterns = {re.sub(rf"(\d|\.(?=\d)|{_COLOUR})+", "#", name.lower()) for name in flat}
    return flat if len(patterns) == 1 else drone_files.colour_files(flat)


def _names_beside_picture(cubes: dict[str, Cube]) -> list[str]:
    """The names of a scene that lies beside an 8-bit colour picture of it, or none."""
    rest = {
        name: cube
        for name, cube in cubes.items()
        if cube.dtype != "uint8" or not 3 <= cube.stored_shape[2] <= _PICTURE_BANDS
    }
    alike = len({cube.stored_shape[2] for cube in cubes.values()}) == 1
    if len(rest) == len(cubes) or (alike and _names_of_one_scene(cubes)):  # tiles of a mosaic
        return []
    chosen = _names_of_one_scene(rest)
    count = max((rest[name].stored_shape[2] for name in chosen), default=0)
    if count == 1:  # a numbered series may as well be heights or indices
        count = len(chosen) if all(_band_of(rest[name]) for name in chosen) else 0
    finer = any(rest[name].dtype != "uint8" for name in chosen)
    return chosen if count > 3 or (count == 3 and finer) else []


def _unread_names(names: Sequence[str], cube: Cube, chosen: Sequence[str]) -> list[str]:
    used = {*chosen, *(file.name for file in cube.files)}
    return [name for name in _without_paired_headers(list(names)) if name not in used]


def read_folder(folder: Location, request: Request, read: Read) -> Cube:
    """The scene in a folder that is not itself a product. `read` describes an entry."""
    entries = folder.entries()
    if len(entries) > _MOST_ENTRIES:
        raise InputError(f"{folder} has {len(entries):,} entries. Name the files to read.")
    names = sorted((name for name in entries if not _SIDECAR.fullmatch(name)), key=_natural_key)
    names = [name for name in names if not _is_own_store(folder / name)]
    if captures := drone_files.several_captures(names):
        first = next(iter(captures.values()))
        if not read(folder / first[0], request).georeference:
            raise InputError(
                f"{folder} holds {len(captures):,} captures of a drone camera: "
                f"{names_text(list(captures), 6)}. Name the files of one, such as "
                f"{' '.join(first)}, or stitch them into an orthomosaic first."
            )
    if leads := enmap.metadata_among(entries) + landsat.metadata_among(entries):
        cubes = {name: read(folder / name, request) for name in leads}
    else:
        cubes = _scenes(folder, names, request, read)
    if not cubes:
        holds = f"only {names_text(entries)}" if entries else "nothing"
        raise _NoScene(f"{folder} is a folder with no scene: it holds {holds}. Name a scene.")
    chosen = _names_beside_picture(cubes) or _names_of_one_scene(cubes)
    album = all(map(_is_picture, cubes.values()))
    if not chosen or (album and len({cubes[name].shape for name in chosen}) > 1):
        found = [f"{name} ({'×'.join(map(str, c.stored_shape))})" for name, c in cubes.items()]
        raise (_Album if album else InputError)(
            f"{folder} holds more than one scene: {names_text(found)}. Name one, or name several "
            "to stack them as bands."
        )
    cube = join_cubes([cubes[name] for name in chosen], request) if chosen[1:] else cubes[chosen[0]]
    if others := _unread_names(names, cube, chosen):
        if cube.stored_shape[2] == 1 and not request.plane and any(map(_RASTER.fullmatch, others)):
            raise InputError(
                f"{folder} holds no clear scene: {names_text(chosen)} has one band, and there is "
                f"also {names_text(others)}. Name the files to read."
            )
        cube = cube.with_notes(f"Not read from {folder.name}: {names_text(others)}.")
    return cube
