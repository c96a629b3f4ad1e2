"""Truths and masks: rasters, vector files and sheets as single layers on a scene's grid."""

import hashlib
import logging
import os
from dataclasses import dataclass, field, replace

import numpy as np

from dlss_dask.active.class_names import class_number, class_values
from dlss_dask.arguments import Source, StorageOptions
from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.labels.class_raster import ZERO, ClassRaster, whole_classes
from dlss_dask.labels.files.categories import Category
from dlss_dask.labels.files.label_files import read_records
from dlss_dask.labels.files.records import FIELD_FLAG, Records
from dlss_dask.labels.label_rules import LabelReader, LabelRules, is_missing_word
from dlss_dask.labels.labelled_pixels import LabelledPixels
from dlss_dask.labels.painted_masks import PaintedRaster, as_painted
from dlss_dask.labels.picture_positions import SceneFrame
from dlss_dask.labels.rasterize import subtract_area
from dlss_dask.labels.reprojection import MapToPixel
from dlss_dask.readers.cube import Cube, Origin
from dlss_dask.readers.detect import read_any
from dlss_dask.readers.rasters import HeldArray
from dlss_dask.readers.request import Request
from dlss_dask.readers.stacks_and_mosaics import Piece, PiecewiseRaster
from dlss_dask.storage.location import Location
from dlss_dask.store.answers.areas import Area
from dlss_dask.store.result import Result
from dlss_dask.tiling import Grid, Shape, Window

log = logging.getLogger("dlss_dask")

LABEL_RASTER = "label raster"
"""The role of a layer that is taught."""
_STRIP_PIXELS = 2**20
"""Read at once, in whole rows so that no run is cut. Each takes some tens of bytes meanwhile."""
_STEP = (256, 256)
"""The pixels that are projected at once. Each takes about a hundred bytes meanwhile."""
_MAX_VALUES = 2**22
"""The most that are read at once, however much finer the layer is than the scene."""


@dataclass(frozen=True, eq=False)
class VectorRaster:
    """A rasterised vector file, run-length encoded. Workers get the runs, and need no file."""

    runs: np.ndarray = field(repr=False)
    """(run, 4): row, first column, length and value, in order of row and not overlapping."""
    names: dict[int, str]

    def read(self, window: Window) -> np.ndarray:
        first, last = np.searchsorted(self.runs[:, 0], [window.row, window.row + window.height])
        rows, cols, lengths, values = self.runs[first:last].T
        steps = np.zeros((window.height, window.width + 1), np.int32)
        for edge, step in ((cols, values), (cols + lengths, -values)):
            np.add.at(steps, (rows - window.row, (edge - window.col).clip(0, window.width)), step)
        return steps.cumsum(axis=1, dtype=np.int32)[:, :-1, None]


def _rasterize_labels(labelled: LabelledPixels) -> VectorRaster:
    """Names are numbered in alphabetical order. A point wins over an area."""
    points = {pixel: label for pixel, label in labelled.points.items() if label}
    labels = [*points.values(), *(label for label, _ in labelled.areas)]
    values = class_values(sorted(labels, key=str.casefold))
    numbered = {
        label: labelled.numbers.get(label.casefold(), 0) or class_number(label) for label in values
    }
    if labelled.numbers and len({*numbered.values()} - {None}) == len(values):
        values = {label: number or 0 for label, number in numbered.items()}  # a style named them
    if "0" in values:
        values["0"] = ZERO
    value_of = {label.casefold(): value for label, value in values.items()}
    dots = [(*pixel, 1, value_of[label.casefold()]) for pixel, label in points.items()]
    parts = [np.array(dots, np.int64).reshape(-1, 4)]
    areas = labelled.by_class()
    kept = subtract_area(list(areas.values()), Area.of_pixels(parts[0][:, :2]))
    for label, area in zip(areas, kept, strict=True):
        parts.append(np.insert(area.runs, 3, value_of[label], axis=1))
    runs = np.concatenate(parts).astype(np.int32)
    names = {value: label for label, value in values.items() if value != ZERO}
    named = any(label != str(value) for value, label in names.items())
    return VectorRaster(runs[np.lexsort((runs[:, 1], runs[:, 0]))], names if named else {})


def vector_layer(
    source: Records, role: str, georef: Georeference | None, frame: SceneFrame
) -> Cube:
    """Class values for a truth. A mask is 1 under every feature, unless a column is named."""
    shape = frame.window.shape
    column = source.class_column() if role == "truth" or source.field else None
    if role != "truth":
        source = replace(source, rules=LabelRules(stated=True))
    labelled = LabelledPixels(source, column, georef, shape, strict=False, frame=frame)
    raster = _rasterize_labels(labelled.validate())
    if not len(raster.runs) and (role != "exclude" or source.records):
        raise InputError(
            f"The {role} ({source.name}) labels no valid pixel of the scene. Check that it is for "
            "this scene" + (f", and that its column {column} is filled in." if column else ".")
        )
    facts = (hashlib.sha256(raster.runs.tobytes()).hexdigest(), repr((column, raster.names)))
    return Cube(
        raster,
        source.name,
        (*shape, 1),
        np.dtype(np.int32),
        files=source.files,
        origin=Origin(incidental=source.files, facts=facts),
        stored_georeference=georef,
    )


@dataclass(frozen=True)
class ResampledRaster(PiecewiseRaster):
    """A layer resampled lazily to the scene's grid by nearest neighbour; NaN beyond its edge."""

    georef: Georeference
    to_source: MapToPixel

    @property
    def source(self) -> Cube:
        return self.pieces[0].cube

    def read_into(self, window: Window, values: np.ndarray) -> None:
        for part in Grid.of_tiles(window.shape, _STEP):
            rows, cols = np.mgrid[part.shifted(window.row, window.col).slices]
            spots = self.to_source.pixels(np.stack(self.georef.centre(rows, cols), axis=-1))
            if (inside := self.to_source.inside(spots)).any():
                pixels = spots[inside].astype(np.int64)[:, ::-1]
                values[part.slices][inside] = self._values_at(pixels)

    def _values_at(self, pixels: np.ndarray) -> np.ndarray:
        """The source's values at rows of (row, col)."""
        corner, sides = pixels.min(axis=0), np.ptp(pixels, axis=0) + 1
        if sides.prod() * self.source.stored_shape[2] <= _MAX_VALUES:
            box = Window(*corner.tolist(), *sides.tolist())
            return self.source.read(box)[tuple((pixels - corner).T)]
        axis = sides.argmax()
        near = pixels[:, axis] < corner[axis] + sides[axis] // 2
        values = np.empty((len(pixels), self.count), self.dtype)
        values[near], values[~near] = self._values_at(pixels[near]), self._values_at(pixels[~near])
        return values


def resample_nearest(
    layer: Cube, role: str, own: Georeference, georef: Georeference, shape: Shape
) -> Cube:
    """The layer, which lies at `own`, for a scene of this georeference and shape."""
    import shapely

    to_source = MapToPixel(own, layer.shape, georef.crs)
    spots = to_source.pixels(MapToPixel(georef, shape).sample_coordinates())
    outline = shapely.MultiPoint(spots[np.isfinite(spots).all(axis=1)]).convex_hull
    if not outline.intersection(shapely.box(0, 0, *layer.shape[::-1])).area:
        raise InputError(
            f"The {role} ({layer.name}) lies on another grid, which does not overlap the scene: "
            f"{own.describe()} against {georef.describe()}. Check that it is for this scene, and "
            "that its CRS is right."
        )
    count, dtype = layer.bands.size, layer.float_type
    return Cube(
        ResampledRaster((Piece(layer, tuple(range(count))),), count, dtype, georef, to_source),
        layer.name,
        (*shape, count),
        dtype,
        files=layer.files,
        origin=Origin(incidental=layer.files, facts=(repr((own, georef)),)),
        stored_georeference=georef,
    )


def _align_to_grid(
    layer: Cube, role: str, window: Window, stored_shape: Shape, georef: Georeference | None
) -> Cube:
    """A raster that covers the window or the whole scene, or any other if both are placed."""
    part = replace(layer, selected_window=window) if layer.shape == tuple(stored_shape) else layer
    own, fits = layer.georeference, part.shape == window.shape
    if own and georef and not (fits and georef.same_grid(part.georeference or own, part.shape)):
        layer = resample_nearest(layer, role, own, georef, window.shape)
        log.info("The %s (%s) is resampled to the scene by nearest neighbour.", role, layer.name)
        if not (own.crs and georef.crs):
            log.warning("The %s or the scene has no CRS, so they are taken to share one.", role)
        return layer
    if not fits:
        turned = " Its axes may be swapped." if layer.shape[::-1] == window.shape else ""
        raise InputError(
            f"The {role} ({layer.name}) has shape {layer.shape[0]}×{layer.shape[1]}, but the scene "
            f"has {window.height}×{window.width}.{turned} Give a {role} on the scene's grid; "
            "another grid needs a georeference in both."
        )
    return part


def read_layer(
    source: Source,
    role: str,
    scene: Result | Cube,
    variable: str | None = None,
    storage_options: StorageOptions = None,
    *,
    field: str | None = None,
    rules: LabelRules | None = None,
) -> Cube:
    """A raster on its own grid, or a vector file or sheet on the scene's."""
    frame = SceneFrame.of(scene)
    if isinstance(source, str | os.PathLike) and (
        records := read_records(Location.of(source, storage_options), field, frame.name)
    ):
        if variable:
            raise InputError(f"{records.name} has columns, not variables. Use {FIELD_FLAG}.")
        records = replace(records, rules=rules or LabelRules())
        return vector_layer(records, role, scene.georeference, frame)
    by_field = role == LABEL_RASTER or (field and not variable)
    request = Request(
        variable or field, plane=True, option="field" if by_field else f"{role}_variable"
    )
    layer = as_painted(read_any(source, request, storage_options), role, rules or LabelRules())
    if layer.stored_shape[2] != 1 and role != "exclude":
        raise InputError(
            f"The {role} must have one band; {layer.name} has {layer.stored_shape[2]}."
        )
    return layer


def computed(layer: Cube) -> Cube:
    """The layer in memory, if Dask holds it."""
    if not layer.is_dask:
        return layer
    return replace(layer, raster=replace(layer.raster, open=HeldArray(layer.array.compute())))  # type: ignore[type-var]


def align_layer(layer: Cube, role: str, scene: Result | Cube) -> Cube:
    """A layer from `read_layer` on the scene's grid."""
    if isinstance(layer.raster, VectorRaster):
        return layer
    window, georeference = scene.window, scene.georeference
    swath = scene.geolocation if isinstance(scene, Cube) else scene.attrs.get("geolocation")
    if swath and not georeference and layer.georeference and layer.georeference.crs:
        raise InputError(
            f"The {role} ({layer.name}) is on a map grid, and the scene is in sensor geometry. "
            f"Give a {role} with the scene's rows and columns and no CRS, as `export` writes "
            "without --ortho."
        )
    return _align_to_grid(layer, role, window, SceneFrame.of(scene).whole, georeference)


def open_layer(
    source: Source,
    role: str,
    scene: Result | Cube,
    variable: str | None = None,
    storage_options: StorageOptions = None,
    *,
    field: str | None = None,
    rules: LabelRules | None = None,
) -> Cube:
    """A raster, vector file or sheet as a truth or mask for a cube, or for a store's maps.

    `field` names the class column. For a raster it stands in for `variable`.
    """
    layer = read_layer(source, role, scene, variable, storage_options, field=field, rules=rules)
    return align_layer(computed(layer), role, scene)


def open_truth(
    source: Source,
    cube: Cube,
    variable: str | None,
    storage_options: StorageOptions,
    *,
    field: str | None = None,
) -> Cube:
    """The truth for a cube, with a note if its 0 looks like a class."""
    layer = open_layer(source, "truth", cube, variable, storage_options, field=field)
    classes = class_raster(layer, "truth", LabelRules())
    for strip in strips(layer):
        classes.read(strip)
    classes.log_notes()
    return layer


def layer_of(
    result: Result,
    source: Source,
    role: str,
    variable: str | None = None,
    *,
    field: str | None = None,
    rules: LabelRules | None = None,
) -> Cube:
    """A truth or mask for the maps of a store."""
    options = result.store.location.options
    return open_layer(source, role, result, variable, options, field=field, rules=rules)


def strips(layer: Cube) -> list[Window]:
    """Windows of whole rows that cover a layer."""
    height, width = layer.shape
    step = max(1, _STRIP_PIXELS // width)
    return [Window(top, 0, min(step, height - top), width) for top in range(0, height, step)]


def _before_resampling(layer: Cube) -> Cube:
    return layer.raster.source if isinstance(layer.raster, ResampledRaster) else layer


def categories(layer: Cube) -> dict[int, Category]:
    """The names and colours that a layer's files give to its values."""
    stored = _before_resampling(layer)
    if isinstance(stored.raster, VectorRaster):
        return {value: Category(name) for value, name in stored.raster.names.items()}
    if isinstance(stored.raster, PaintedRaster) and stored.raster.colors:
        return {
            value: Category(color, color) for value, color in enumerate(stored.raster.colors, 1)
        }
    from dlss_dask.labels.files.category_names import raster_categories

    return raster_categories(stored)


def _stated_names(layer: Cube) -> dict[int, str]:
    return {value: one.name for value, one in categories(layer).items() if one.name}


def _rules_for(layer: Cube, rules: LabelRules) -> LabelRules:
    """Where we numbered the classes, what is unlabelled has been left out already."""
    raster = _before_resampling(layer).raster
    ours = isinstance(raster, VectorRaster) or (isinstance(raster, PaintedRaster) and raster.colors)
    return replace(rules, unlabelled=0, stated=True) if ours else rules


def class_names(layer: Cube, rules: LabelRules | None = None) -> dict[int, str]:
    """The names of a truth's values; empty if its classes are just numbers."""
    rules = _rules_for(layer, rules or LabelRules())
    reader = LabelReader(rules)
    return {
        value or ZERO: reader.spelled(" ".join(name.split()))
        for value, name in _stated_names(layer).items()
        if value != rules.unlabelled and (name in rules.classes or not is_missing_word(name))
    }


def class_raster(layer: Cube, role: str, rules: LabelRules) -> ClassRaster:
    """The reader of a layer's classes."""
    rules = _rules_for(layer, rules)
    name_of_zero = _stated_names(layer).get(0, "")
    return ClassRaster(layer, _before_resampling(layer), role, rules, name_of_zero)


def read_classes(layer: Cube, window: Window) -> np.ndarray:
    """A window of a truth as integers. Nodata and negative values are unlabelled, which is 0."""
    return whole_classes(layer.read(window)[..., 0], "truth", layer.name)
