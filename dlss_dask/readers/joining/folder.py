"""Finds the scene in a folder: one file or product, band files, or tiles."""

import re
from collections.abc import Callable, Sequence
from pathlib import PurePath

from dlss_dask.errors import InputError
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.joining.pieces import listed
from dlss_dask.readers.joining.several import band_named, by_extent, joined
from dlss_dask.readers.products import enmap, landsat
from dlss_dask.readers.request import Request
from dlss_dask.storage.location import Location
from dlss_dask.store.formats import VERSION_KEY

_MOST_ENTRIES = 5000
"""Each may cost several requests. It allows the most bands, each with a sidecar."""
_SIDECAR = re.compile(
    r"[._].*|.*\.(xml|xsd|txt|json|geojson|ya?ml|toml|ini|csv|md|pdf|docx?|xlsx?|html?|log|md5|"
    r"sha\d*|py|ipynb|aux|ovr|msk|rrd|prj|[tjpg]\ww|wld|sta|stx|enp|km[lz]|sh[px]|dbf|cpg|qml|"
    r"qgz|imd|rpb|til|gml)",
    re.IGNORECASE,
)
_PICTURE = re.compile(r".*\.(png|jpe?g|bmp|gif|webp)", re.IGNORECASE)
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


class _NoScene(InputError):
    """A folder holds nothing to read, so a folder around it may pass it over."""


def _natural(name: str) -> list[str | int]:
    """B2 sorts before B10, and B8 before B8A."""
    parts = re.split(r"(\d+)", re.sub(r"[._]", " ", name.lower()))
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def _without_twins(names: list[str]) -> list[str]:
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


def _is_result(location: Location) -> bool:
    """Whether this is a store of ours, which may have been written beside its input."""
    marker = location / ".zattrs"
    plain = _RASTER.fullmatch(location.name) and not location.name.endswith(".zarr")
    return not plain and marker.is_offered() and VERSION_KEY.encode() in marker.read()


def _scenes(folder: Location, names: list[str], request: Request, read: Read) -> dict[str, Cube]:
    """The cubes of the likeliest kind of entry: rasters, else folders, else pictures."""
    names = _without_auxiliary(_without_twins(names))
    folders = [name for name in names if not (folder / name).is_file()]
    pictures = [name for name in names if _PICTURE.fullmatch(name)]
    rasters = [n for n in names if _RASTER.fullmatch(n) or n not in (*folders, *pictures)]
    failures = []
    for kind in (rasters, [name for name in folders if name not in rasters], pictures):
        found = {}
        for name in kind:
            try:
                with (folder / name).reading():
                    found[name] = read(folder / name, request)
            except _NoScene:
                continue
            except InputError as error:
                # To pass over a damaged band or tile would give a wrong map.
                headed = any(
                    (folder / f"{n}.hdr").is_offered() for n in (name, PurePath(name).stem)
                )
                if kind is not rasters or _RASTER.fullmatch(name) or headed:
                    raise
                failures.append(error)
        if found:
            return found
    if failures:
        raise _NoScene(f"{folder} holds no scene that can be read. {failures[0]}")
    return {}


def _belonging(cubes: dict[str, Cube]) -> list[str]:
    """The names that make one scene, or none if that is not clear."""
    deep = [name for name, cube in cubes.items() if cube.stored_shape[2] > 1]
    flat = [name for name in cubes if name not in deep]
    bands = [name for name in flat if band_named(name)]
    if deep:
        tiles = len(by_extent([cubes[name] for name in deep])) == len(deep)
        return deep if tiles and len(bands) < 2 else []
    if len(bands) > 1:
        places = {id(cubes[name]): band_named(name) for name in bands}
        groups = by_extent([cubes[name] for name in bands])
        once = all(len({places[id(cube)] for cube in group}) == len(group) for group in groups)
        return bands if once else []
    patterns = {re.sub(rf"(\d|\.(?=\d)|{_COLOUR})+", "#", name.lower()) for name in flat}
    return flat if len(patterns) == 1 else []


def _passed_over(names: Sequence[str], cube: Cube, chosen: Sequence[str]) -> list[str]:
    used = {*chosen, *(file.name for file in cube.files)}
    return [name for name in _without_twins(list(names)) if name not in used]


def read_folder(folder: Location, request: Request, read: Read) -> Cube:
    """The scene in a folder that is not itself a product. `read` describes an entry."""
    entries = folder.entries()
    if len(entries) > _MOST_ENTRIES:
        raise InputError(f"{folder} has {len(entries):,} entries. Name the files to read.")
    names = sorted((name for name in entries if not _SIDECAR.fullmatch(name)), key=_natural)
    names = [name for name in names if not _is_result(folder / name)]
    if leads := enmap.metadata_among(entries) + landsat.metadata_among(entries):
        cubes = {name: read(folder / name, request) for name in leads}
    else:
        cubes = _scenes(folder, names, request, read)
    if not cubes:
        holds = f"only {listed(entries)}" if entries else "nothing"
        raise _NoScene(f"{folder} is a folder with no scene: it holds {holds}. Name a scene.")
    if not (chosen := _belonging(cubes)):
        found = [f"{name} ({'×'.join(map(str, c.stored_shape))})" for name, c in cubes.items()]
        raise InputError(
            f"{folder} holds more than one scene: {listed(found)}. Name one, or name several to "
            "stack them as bands."
        )
    cube = joined([cubes[name] for name in chosen], request) if chosen[1:] else cubes[chosen[0]]
    if others := _passed_over(names, cube, chosen):
        if cube.stored_shape[2] == 1 and not request.plane and any(map(_RASTER.fullmatch, others)):
            raise InputError(
                f"{folder} holds no clear scene: {listed(chosen)} has one band, and there is also "
                f"{listed(others)}. Name the files to read."
            )
        cube = cube.noting(f"Not read from {folder.name}: {listed(others)}.")
    return cube
