"""`exclude` and `exclude_clouds`: finds quality layers, and turns their flags into nodata."""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from dlss_dask.arguments import StorageOptions
from dlss_dask.errors import InputError
from dlss_dask.inputs.quality_layers import (
    as_series,
    has_layer,
    is_quality_name,
    named_bands,
    names_of,
    own_layers,
    quality_bands,
)
from dlss_dask.labels.class_raster import ZERO
from dlss_dask.labels.layers import (
    VectorRaster,
    align_layer,
    class_names,
    computed,
    read_layer,
    strips,
)
from dlss_dask.readers.cube import Cube, Flag, Origin, QualityLayer
from dlss_dask.readers.detect import read_location
from dlss_dask.readers.metadata.flags import FILL, SCHEMES, Scheme, is_spoilt, stated_flags
from dlss_dask.readers.request import Request, names_text
from dlss_dask.readers.stacks_and_mosaics import Piece, PiecewiseRaster, Stack, short_name
from dlss_dask.storage.location import Location
from dlss_dask.tiling import Window

log = logging.getLogger("dlss_dask")

_WHOLE_VALUES = 2**22
"""A layer of up to so many values is looked at whole, and a larger one in patches."""
_PATCH, _PATCHES_A_SIDE = 64, 4
_NEARLY_ALL, _MOST_LISTED = 0.9, 12
_TINY = float(np.finfo(np.float32).tiny)
_NOT_ZERO = (Flag("not 0", -math.inf, -_TINY), Flag("not 0", _TINY, math.inf))
_CLEAR = re.compile(r"(?i)clear|valid|good")


@dataclass(frozen=True)
class FlagRaster(PiecewiseRaster):
    """1 where any of its layers has one of that layer's flags set."""

    flags: tuple[tuple[Flag, ...], ...]
    dates: tuple[int, ...] = ()
    """If it has a band for each date: that of each band that the scene reads."""

    def read_into(self, window: Window, values: np.ndarray) -> None:
        values[:] = 0
        for piece, flags in zip(self.pieces, self.flags, strict=True):
            stored = piece.cube.read(window)
            dated = stored.shape[2] == self.count > 1
            for date, flag in product(range(self.count), flags):
                values[flag.is_set(stored[..., date, None] if dated else stored), date] = 1


class _Decoded(NamedTuple):
    """A layer on the scene's grid. Without flags, every value but 0 removes a pixel."""

    layer: Cube
    flags: tuple[Flag, ...]
    note: str
    dates: int = 1
    """More if its bands are the dates that the scene stacks."""


def _is_small(layer: Cube) -> bool:
    return math.prod(layer.shape) * layer.bands.size <= _WHOLE_VALUES


def _sample(layer: Cube) -> np.ndarray:
    """Pixels of a layer as (pixel, 1, band)."""
    windows = [layer.whole]
    if not _is_small(layer):
        height, width = (min(_PATCH, side) for side in layer.shape)
        places = (np.arange(_PATCHES_A_SIDE) + 0.5) / _PATCHES_A_SIDE
        rows, cols = places * (layer.shape[0] - height), places * (layer.shape[1] - width)
        windows = [Window(int(row), int(col), height, width) for row in rows for col in cols]
    with Location(layer.name, layer.files[0].options if layer.files else {}).reading():
        return np.concatenate([layer.read(at).reshape(-1, 1, layer.bands.size) for at in windows])


def _distinct(sample: np.ndarray) -> np.ndarray:
    return np.unique(sample[np.isfinite(sample)])


def _telling_values(layer: Cube) -> np.ndarray:
    """Some of its values but 255, a common nodata. If patches show only fill, it is searched."""
    values = _distinct(_sample(layer))
    for strip in [] if _is_small(layer) else strips(layer):
        if not (values.size < 2 and np.isin(values, (0, 1, 255)).all()):
            break
        values = np.union1d(values, _distinct(layer.read(strip)))
    return values[values != 255]


def _scheme_of(layer: Cube, names: Sequence[str], own: bool) -> Scheme | None:
    """By its band names, or by a name if its values bear that out. `own` layers are no masks."""
    bands = [name.lower() for name in layer.stored_band_names or ()]
    for scheme in SCHEMES:
        if len(bands) == len(scheme.bands) > 0 and all(map(re.search, scheme.bands, bands)):
            return scheme
    named = [scheme for name in names for scheme in SCHEMES if scheme.found_in(name)]
    named = [scheme for scheme in named if len(scheme.bands) in (0, layer.bands.size)]
    if not named or not named[0].flags:
        return next(iter(named), None)
    values = _telling_values(layer)
    trusted = named[0] if own and np.isin(values, (0, 1)).all() else None
    return next((scheme for scheme in named if scheme.fits(values)), trusted)


def _flags_in_tags(raster: Any) -> tuple[Flag, ...]:
    """GDAL and rioxarray keep CF's attributes as the tags of a file or its band."""
    from dlss_dask.readers.images.gdal_access import open_dataset

    with raster.location.reading(), open_dataset(raster.location, raster.subdataset) as dataset:
        return stated_flags(dataset.tags() | dataset.tags(raster.indexes[0]))


def _stated_scheme(layer: Cube) -> Scheme | None:
    """By CF's attributes, or by class names among which are both cloud and clear."""
    flags, raster = layer.flags, layer.raster
    if hasattr(raster, "indexes"):
        flags = _flags_in_tags(raster)
    if not flags and layer.stored_shape[2] == 1:
        classes = {0 if v == ZERO else v: name for v, name in class_names(layer).items()}
        if any(_CLEAR.match(name) for name in classes.values()):
            flags = tuple(Flag(name, v, v) for v, name in classes.items())
    spoilt = tuple(flag for flag in flags if is_spoilt(flag.meaning))
    if not spoilt:
        return None
    # A mask of 0 and 1 that was made from a layer of class codes may have kept their names.
    foreign = all(flag.mask is None and not flag.least <= 1 <= flag.most for flag in flags)
    if foreign and set(_telling_values(layer).tolist()) == {0, 1}:
        return None
    return Scheme("the flags that it names", "", spoilt)


def _on_grid(layer: Cube, scene: Cube) -> Cube:
    """A provider's layer covers its scene, so a coarser one is placed without a georeference."""
    factor = scene.stored_shape[0] // layer.shape[0]
    coarser = factor > 1 and scene.stored_shape[:2] == tuple(side * factor for side in layer.shape)
    if not coarser or (layer.georeference and scene.georeference):
        return align_layer(layer, "exclude", scene)
    matrix = np.array([1, 0, scene.window.col, 0, 1, scene.window.row]) / factor
    piece = Piece(layer, tuple(range(layer.bands.size)), tuple(matrix.tolist()))
    return _derived(Stack((piece,), layer.bands.size, layer.float_type), scene, piece.matrix)


def _derived(raster: PiecewiseRaster, scene: Cube, facts: object) -> Cube:
    layers = [piece.cube for piece in raster.pieces]
    shape, origin = (*scene.shape, raster.count), Origin(facts=(repr(facts),))
    cube = Cube(raster, layers[0].name, shape, raster.dtype, origin=origin)
    return cube.with_files((file for layer in layers for file in layer.files), incidental=True)


def _values_text(sample: np.ndarray) -> str:
    """The commonest values, in rising order."""
    values, counts = np.unique(sample[np.isfinite(sample)], return_counts=True)
    common = np.sort(values[np.argsort(-counts, kind="stable")[:_MOST_LISTED]])
    more = f" and {values.size - common.size:,} more" * (values.size > common.size)
    return ", ".join(f"{value:.7g}" for value in common) + more


def _percent(removed: np.ndarray, layer: Cube) -> str:
    return f"{'' if _is_small(layer) else 'about '}{removed.mean():.1%}"


def _unknown(layer: Cube, name: str) -> _Decoded:
    """Every value but 0 removes a pixel, which is seldom meant if that leaves none."""
    if isinstance(layer.raster, VectorRaster):
        return _Decoded(layer, (), f"Pixels under the features of {name} are excluded.")
    sample = _sample(layer)
    removed, values = np.nan_to_num(sample).any(axis=2), _distinct(sample)
    listed = _values_text(sample)
    note = f"{name} excludes {_percent(removed, layer)} of the pixels: those where it is not 0."
    if removed.mean() < _NEARLY_ALL:
        return _Decoded(layer, (), note + f" Its values are {listed}." * (values.size > 2))
    problem = (
        f"{note} Its values are {listed}, and it is no quality layer that is known. If it is a "
        "provider's, keep the provider's name in its own, such as QA_PIXEL or SCL. Otherwise give "
        "a layer that is 0 where pixels are good, or use --mask if it is 0 where they are bad."
    )
    if removed.all() and _is_small(layer) and not np.isin(values, (0, 1)).all():
        raise InputError(problem)
    log.warning("%s", problem)
    return _Decoded(layer, (), note)


def _decode(layer: Cube, names: Sequence[str], scene: Cube, *, own: bool = False) -> _Decoded:
    name = short_name(layer)
    if names and names[0] not in name and is_quality_name(names[0]):
        name = f"{names[0].rpartition('/')[2]} in {name}"
    if isinstance(layer.raster, VectorRaster):
        return _unknown(layer, name)
    layer = computed(layer)
    compared = layer.dtype.kind == "b" and not own  # `scl == 9` keeps scl's name and attributes
    if compared or not (scheme := _stated_scheme(layer) or _scheme_of(layer, names, own)):
        return _unknown(align_layer(layer, "exclude", scene), name)
    fill = [flag.least for flag in scheme.flags if flag.meaning == FILL]
    layer = replace(layer, nodata=tuple(value for value in layer.nodata if value not in fill))
    sample = _sample(layer := _on_grid(layer, scene))
    found: dict[str, np.ndarray] = {}
    removed = np.zeros(sample.shape[:2], bool)
    for flag in scheme.flags or _NOT_ZERO:
        meaning, new = scheme.other or flag.meaning, flag.is_set(sample) & ~removed
        found[meaning], removed = found.get(meaning, False) | new, removed | new
    shares = ", ".join(f"{meaning} {at.mean():.1%}" for meaning, at in found.items() if at.any())
    share = _percent(removed, layer)
    note = f"{name} is read as {scheme.title}, and excludes {share} of the pixels"
    note += f": {shares}." if shares else f". It can flag: {', '.join(found)}."
    if removed.mean() >= _NEARLY_ALL:
        log.warning("%s Its values are %s.", note, _values_text(sample))
    return _Decoded(layer, scheme.flags, note)


def _band_dates(cube: Cube) -> np.ndarray:
    """The time step of each stored band, or -1 unless it is from a stack of steps."""
    count = cube.stored_shape[2]
    dates = np.arange(count) * cube.steps // count if cube.steps > 1 else np.full(count, -1)
    for piece in getattr(cube.raster, "pieces", ()):
        dates[list(piece.bands)] = _band_dates(piece.cube)[piece.cube.bands]
    return dates


def _decode_own(layer: QualityLayer, scene: Cube, request: Request, own: bool = True) -> _Decoded:
    source = layer.source
    if isinstance(source, Location):
        plane = Request(layer.variable, plane=True, option="exclude_variable", time=request.time)
        with source.reading():
            source = read_location(source, plane)
    decoded, dates = _decode(source, [layer.name], scene, own=own), _band_dates(scene)
    paired = dates.max() + 1 == source.steps and dates[scene.bands].min() >= 0
    whole = source.steps == source.bands.size and all(f.band is None for f in decoded.flags)
    return decoded._replace(dates=source.steps) if paired and whole else decoded


def _with_layers(cube: Cube, decoded: Sequence[_Decoded]) -> Cube:
    layer, count = decoded[0].layer, max(one.dates for one in decoded)
    if any(one.layer.bands.size == count != one.dates for one in decoded):
        count = 1  # another layer's bands would pass for dates
    if decoded[0].flags or len(decoded) > 1 or count > 1:
        pieces = tuple(Piece(one.layer, (0,)) for one in decoded)
        flags = tuple(one.flags or _NOT_ZERO for one in decoded)
        tests = [[flag[1:] for flag in own] for own in flags]  # a digest holds no wording
        dates = tuple(_band_dates(cube)[cube.bands].tolist()) if count > 1 else ()
        layer = _derived(FlagRaster(pieces, count, np.dtype(np.float32), flags, dates), cube, tests)
    cube = replace(cube, exclude=layer).with_files(layer.files, incidental=True)
    by_date = ["That counts a flag on any date, but each date loses only its own."] * (count > 1)
    return cube.with_notes(*dict.fromkeys(one.note for one in decoded), *by_date)


def _with_own_layers(
    cube: Cube,
    names: Sequence[str | None],
    request: Request,
    given: Sequence[_Decoded] = (),
    whole: bool = True,
) -> Cube:
    """The cube without what `given` and its `own_layers` flag, or else those of each part."""
    found = {name: own_layers(cube, name) for name in names}
    if lacking := [name for name in names if not found[name]]:
        cube = _by_part(cube, lacking, request)
    own: list[QualityLayer] = []
    for layers in found.values():
        own += [layer for layer in layers if all(layer.name != known.name for known in own)]
    decoded = [*given, *(_decode_own(layer, cube, request) for layer in own)]
    if whole and (names or any(one.flags for one in given)) and quality_bands(cube):
        cube = _without_quality_bands(cube)
    return _with_layers(cube, decoded) if decoded else cube


def _by_part(cube: Cube, names: Sequence[str | None], request: Request) -> Cube:
    """Each date or tile loses its own clouds, so that in a mosaic another part fills them."""
    if cube.quality_layers or not isinstance(cube.raster, PiecewiseRaster):
        raise InputError(
            f"--exclude found no {names[0]} in or beside {cube.name}, though other inputs have "
            "theirs. Put it there, or give one layer for the whole scene."
            if names[0]
            else f"--exclude-clouds found no cloud layer in or beside {cube.name}. Put the "
            "product's own there under its own name, such as QA_PIXEL, SCL or udm2, or name a "
            "layer with --exclude."
        )
    parts = [_with_own_layers(part, names, request, whole=False) for part in cube.parts]
    pairs = zip(cube.parts, parts, strict=True)
    notes = dict.fromkeys(note for old, new in pairs for note in new.notes[len(old.notes) :])
    cube = replace(cube, raster=cube.raster.with_parts(parts)).with_notes(*notes)
    return cube.with_files((file for part in parts for file in part.files), incidental=True)


def _decode_given(source: Any, scene: Cube, credentials: StorageOptions) -> Iterator[_Decoded]:
    layer = read_layer(source, "exclude", scene, None, credentials)
    names = names_of(source, layer)
    bands = named_bands(layer) if layer.stored_shape[2] > 1 and not layer.product else []
    whole = any(len(scheme.bands) == layer.stored_shape[2] for scheme in SCHEMES)
    if not bands or (whole and _scheme_of(layer, names, own=False)):
        yield _decode(layer, names, scene)
        return
    for band in bands:
        assert isinstance(band.source, Cube)
        yield _decode(band.source, [band.name], scene)


def with_exclusions(
    cube: Cube, exclude: Any, clouds: bool, request: Request, credentials: StorageOptions
) -> Cube:
    """The cube without the pixels that a given layer flags, and with `clouds` its product's own."""
    names: list[str | None] = [None] * clouds
    given: list[_Decoded] = []
    word = isinstance(exclude, str) and not re.search(r"[./\\]", exclude)
    if word and not Location.of(exclude).exists() and has_layer(cube, exclude):
        names.append(exclude)
    elif request.time is not None and (series := as_series(exclude, request)):
        given.append(_decode_own(series, cube, request, own=False))
    elif exclude is not None:
        given += _decode_given(exclude, cube, credentials)
    return _with_own_layers(cube, names, request, given)


def _without_quality_bands(cube: Cube) -> Cube:
    """Flags that were exported among a scene's bands are no measurements."""
    bands = quality_bands(cube)
    names = list(dict.fromkeys(bands.values()))
    if not set(cube.bands.tolist()) - set(bands):
        raise InputError(f"{cube.name} has no bands besides {names_text(names)}. Select more.")
    cube = replace(cube, bad_bands=tuple(sorted({*cube.bad_bands, *bands})))
    return cube.with_notes(f"Quality layers are left out of the bands: {names_text(names)}.")
