"""Finds a scene's own quality layers: named by its reader, among its bands, or beside its file."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

from dlss_dask.readers.brightness_matching import unmatched
from dlss_dask.readers.cube import Cube, Missing, QualityLayer
from dlss_dask.readers.detect import read_any
from dlss_dask.readers.metadata.attributes import as_text
from dlss_dask.readers.metadata.flags import SCHEMES, is_spoilt, stated_flags
from dlss_dask.readers.products.file_names import find_path, name_key, names_beside
from dlss_dask.readers.rasters import ArrayRaster, HeldArray
from dlss_dask.readers.request import Request
from dlss_dask.readers.stacks_and_mosaics import Mosaic, short_name
from dlss_dask.storage.location import Location
from dlss_dask.tiling import Window

_IMAGE = re.compile(r"(?i).*\.(tiff?|jp2|img|bsq|bil|bip|dat|vrt)")
_AFTER_LAYER = re.compile(r"(_?\d|m|_clip)*_[^_]+")
"""What follows a layer's name in that of its own file, such as a date, to the extension."""


def is_quality_name(name: str) -> bool:
    return any(scheme.found_in(name) for scheme in SCHEMES)


def names_of(source: Any, layer: Cube) -> list[str]:
    """What a layer is called, the most telling first."""
    names = [layer.variable, *(layer.stored_band_names or ())[: layer.stored_shape[2] == 1]]
    if hasattr(source, "coords") and not hasattr(source, "data_vars"):
        band = source.coords.get("band")
        names = [source.name, band.values if band is not None and band.size == 1 else None]
        names += [source.attrs.get("long_name"), *(layer.stored_band_names or ())[:1]]
        names += [re.split(r"[/\\]", source.encoding.get("source", ""))[-1]]
    return [*filter(None, map(as_text, names)), short_name(layer)]


def _band_as_layer(cube: Cube, band: int) -> Cube:
    """One band as stored, at every step. Where the format allows it, no other is read."""
    bands = tuple(range(band, cube.stored_shape[2], cube.stored_shape[2] // cube.steps))
    cube = unmatched(cube)  # a gain would turn its codes into others
    plain = replace(cube, selected_window=None, bad_bands=(), mask=None, calibration=None)
    plain = replace(plain, missing=Missing(), nodata=(), stored_band_names=None, quality_layers=())
    plain = replace(plain, step_band_names=None)
    raster: Any = cube.raster
    if cube.array is not None:
        values = raster.window_of(Window(0, 0, *cube.stored_shape[:2]))[..., list(bands)]
        raster = ArrayRaster(HeldArray(values), ("y", "x", "band"))
    elif hasattr(raster, "indexes"):
        raster = replace(raster, indexes=(raster.indexes[band],), own_masks=())
    else:
        alone = [p.cube for p in getattr(raster, "pieces", ()) if p.bands == (band,)]
        unscaled = replace(plain, selected_bands=bands, scale=(1.0,), offset=(0.0,))
        return alone[0] if len(alone) == 1 else unscaled
    return replace(
        plain,
        raster=raster,
        stored_shape=(*cube.stored_shape[:2], len(bands)),
        selected_bands=None,
        scale=(1.0,),
        offset=(0.0,),
        origin=replace(cube.origin, facts=(*cube.origin.facts, f"band {band}")),
    )


def _is_layer_file(cube: Cube) -> bool:
    """Whether it is a provider's layer by its file's name, as one of `*.tif` may be."""
    alike = (scheme for scheme in SCHEMES if (len(scheme.bands) or 1) == cube.stored_shape[2])
    matches = filter(None, (scheme.found_in(short_name(cube)) for scheme in alike))
    return any(_AFTER_LAYER.fullmatch(match.string, match.end()) for match in matches)


def _quality_names(cube: Cube) -> dict[int, str]:
    """The bands of a step whose names are a quality layer's."""
    names = enumerate(cube.stored_band_names or cube.step_band_names or ())
    return {at: name for at, name in names if is_quality_name(name)}


def named_bands(cube: Cube) -> list[QualityLayer]:
    """The bands that are quality layers by their names, or all as one by their file's."""
    if _is_layer_file(cube):
        return [QualityLayer(short_name(cube), cube)]
    return [QualityLayer(n, _band_as_layer(cube, at)) for at, n in _quality_names(cube).items()]


def quality_bands(cube: Cube) -> dict[int, str]:
    """The names of the stored bands that hold flags, also where only a part names its bands."""
    found, count = dict[int, str](), cube.stored_shape[2]
    if _is_layer_file(cube):
        return dict.fromkeys(range(count), short_name(cube))
    for piece in getattr(cube.raster, "pieces", ()):
        places = dict(zip(piece.cube.bands.tolist(), piece.bands, strict=True))
        found |= {places[at]: n for at, n in quality_bands(piece.cube).items() if at in places}
    for first, name in _quality_names(cube).items():
        found |= dict.fromkeys(range(first, count, count // cube.steps), name)
    return found


def with_variables(cube: Cube, source: Any, request: Request) -> Cube:
    """The cube of an xarray object, with the variables and coordinates that hold flags."""
    if not hasattr(source, "coords"):
        return cube
    own = Request(plane=True, option="exclude_variable", time=request.time)
    arrays = {**source.coords, **getattr(source, "data_vars", {})}
    layers = tuple(
        QualityLayer(str(name), read_any(array.drop_vars(name, errors="ignore"), own))
        for name, array in arrays.items()
        if array.ndim > 1 and (is_quality_name(str(name)) or stated_flags(array.attrs))
    )
    return replace(cube, quality_layers=layers or cube.quality_layers)


def as_series(source: Any, request: Request) -> QualityLayer | None:
    """A DataArray that is a layer at several times, at the step that the scene takes."""
    if getattr(source, "ndim", 0) != 3 or getattr(source, "sizes", {}).get("time", 1) < 2:
        return None
    layer = read_any(source, Request(plane=True, option="exclude_variable", time=request.time))
    return QualityLayer(next(filter(is_quality_name, names_of(source, layer)), "flags"), layer)


def _beside(cube: Cube) -> list[list[QualityLayer]]:
    """The files whose names are the start of the scene's, followed by a layer's name.

    They are grouped by that start, the longest first. In a group, the likeliest by the rest of its
    name comes first, as SCL_2021 does for S2_2021.
    """
    groups: dict[int, list[QualityLayer]] = {}
    for file in cube.files[:1]:
        scene = f"{name_key(file.name)}_"
        names, words = filter(_IMAGE.fullmatch, names_beside(file)), set(scene.split("_"))
        for name in sorted(names, key=lambda name: len(words - set(name_key(name).split("_")))):
            found = next(filter(None, (scheme.found_in(name) for scheme in SCHEMES)), None)
            if found and name != file.name and scene.startswith(found.string[: found.start()]):
                groups.setdefault(found.start(), []).append(QualityLayer(name, file.sibling(name)))
    return [groups[start] for start in sorted(groups, reverse=True)]


def _present(layer: QualityLayer) -> QualityLayer | None:
    if isinstance(layer.source, Cube) or layer.variable or layer.source.exists():
        return layer
    found = find_path(layer.source)
    return replace(layer, source=found) if found else None


def _chosen(
    layers: Sequence[QualityLayer], name: str | None, every: bool = False
) -> list[QualityLayer]:
    """The layer of this name. Else those of the first scheme that has any, or those with CF flags.

    Layers of one kind are copies, of which the first serves, unless `every` is set.
    """
    if name:
        named = (one for one in layers if f"_{name_key(name)}_" in f"_{name_key(one.name)}_")
        return list(islice(filter(None, map(_present, named)), None if every else 1))
    for scheme in SCHEMES:
        kinds: dict[object, QualityLayer] = {}
        for number, layer in enumerate(layers if scheme.clouds else ()):
            found = scheme.found_in(layer.name)
            if found and found[0] not in kinds and (present := _present(layer)):
                kinds[number if every else found[0]] = present
        if kinds:
            return list(kinds.values())
    return [
        layer
        for layer in layers
        if any(
            is_spoilt(flag.meaning) and "cloud" in flag.meaning.lower()
            for flag in (layer.source.flags if isinstance(layer.source, Cube) else layer.flags)
        )
    ]


def own_layers(cube: Cube, name: str | None) -> list[QualityLayer]:
    """The layers of all of a scene that have a name such as "SCL", or for None flag its clouds.

    There are none if its parts have different ones. Bands of one name are those of several dates.
    """
    if found := _chosen(cube.quality_layers, name):
        return found
    bands = _chosen(named_bands(cube), name, every=True)
    if not cube.parts:
        return bands or next(filter(None, (_chosen(group, name) for group in _beside(cube))), [])
    having = [part for part in cube.parts if has_layer(part, name)]
    all_have = len(having) == len(cube.parts)
    if isinstance(cube.raster, Mosaic):
        return [] if all_have and not cube.quality_layers else bands
    each = [own_layers(part, name) for part in having]
    if any(map(quality_bands, having)):
        # If a part such as the heights has none, the others' layers serve the whole scene.
        return [] if all_have or not all(each) else [layer for own in each for layer in own]
    if bands or not (name or all_have):  # not every part need have what the user names
        return bands
    first, *others = each or [[]]
    files = all(isinstance(layer.source, Location) for layer in first)
    return first if files and all(other == first for other in others) else []


def has_layer(cube: Cube, name: str | None) -> bool:
    """Whether the scene, or any part of it, has a layer, asset, variable or band of this name."""
    return bool(own_layers(cube, name)) or any(has_layer(part, name) for part in cube.parts)
