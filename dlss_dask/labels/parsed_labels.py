"""Reads and checks whatever `teach` is given, before any of it is stored."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dlss_dask.active.class_names import clean_label
from dlss_dask.arguments import Source, StorageOptions
from dlss_dask.diffusion.settings import MAX_CLASSES
from dlss_dask.errors import InputError
from dlss_dask.labels.class_raster import ZERO
from dlss_dask.labels.files.categories import distinct_colors
from dlss_dask.labels.files.label_files import read_records
from dlss_dask.labels.files.records import Record, Records, cell_text, column_name
from dlss_dask.labels.label_rules import LabelRules
from dlss_dask.labels.labelled_pixels import LabelledPixels
from dlss_dask.labels.layers import (
    LABEL_RASTER,
    categories,
    class_names,
    class_raster,
    layer_of,
    strips,
)
from dlss_dask.labels.picture_positions import SceneFrame
from dlss_dask.labels.rasterize import check_runs
from dlss_dask.storage.location import Location
from dlss_dask.store.answers.answer_log import AnswerLog
from dlss_dask.store.answers.areas import Area
from dlss_dask.store.answers.replay import Pixel
from dlss_dask.store.result import Result

_TRIPLE = ("row", "col", "label")


def _runs(classes: np.ndarray, top: int) -> np.ndarray:
    """(run, 4): row, first column, length and class."""
    starts = np.flatnonzero(np.diff(classes, axis=1, prepend=-1))
    rows, cols = np.divmod(starts, classes.shape[1])
    values = classes[rows, cols]
    lengths = np.diff(starts, append=classes.size)
    return np.column_stack([rows + top, cols, lengths, values])[values > 0]


def raster_areas(
    source: Source, result: Result, field: str | None, rules: LabelRules
) -> tuple[list[tuple[str, Area]], dict[str, str]]:
    """Each class's name, or else its number, with its pixels in the store's maps; and colours."""
    layer = layer_of(result, source, LABEL_RASTER, field=field, rules=rules)
    classes, parts, count = class_raster(layer, LABEL_RASTER, rules), [], 0
    with Location(layer.name, result.store.location.options).reading():
        for strip in strips(layer):
            parts.append(_runs(classes.read(strip), strip.row))
            check_runs(count := count + len(parts[-1]), layer.name)
    runs = np.concatenate(parts)
    values, names = np.unique(runs[:, 3]).tolist(), class_names(layer, rules)
    if not 0 < len(values) <= MAX_CLASSES:
        raise InputError(
            f"The {LABEL_RASTER} ({layer.name}) has {len(values):,} classes in the scene, and must "
            f"have 1 to {MAX_CLASSES}. Classes are numbers above 0, unless --unlabelled is given."
        )
    classes.log_notes()
    if rules.unlabelled != 0:
        names.setdefault(ZERO, "0")
    given = {value: names.get(value, str(value)) for value in values}
    labels = {v: n if n in ("0", *rules.classes) else clean_label(n) for v, n in given.items()}
    areas = [(label, Area(runs[runs[:, 3] == v, :3])) for v, label in labels.items() if label]
    stated = {value or ZERO: one.color for value, one in categories(layer).items()}
    return areas, distinct_colors(
        {label: stated.get(v, "") for v, label in labels.items() if label}
    )


@dataclass(frozen=True)
class ParsedLabels:
    """Checked training labels, in the rows and columns of a store's maps."""

    points: dict[Pixel, str]
    """The cleaned label by pixel; "" is a skip."""
    areas: list[tuple[str, Area]]
    """One per line or polygon, or per class of a raster. They may cover nodata."""
    clusters: dict[int, str]
    """The labels for classes of `labels`. Blank ones are left out."""
    source: str
    """The file's name without folder or credentials, or ""."""
    validation: bool
    """Whether any entry has the id of a validation sample."""
    query_sheet: bool = False
    """Whether it has only points, in the columns that `ask` writes."""
    layer: str = ""
    """The layer that was chosen among several in the file."""
    colors: Mapping[str, str] = dataclasses.field(default_factory=dict)
    """#rrggbb by label, where the file gives a class a colour of its own."""


def draw_ids(records: Records) -> list[str]:
    """The validation samples that the column `draw` names. Other text there is the user's own."""
    texts = {cell_text(record.cells.get("draw")).casefold() for record in records.records}
    return sorted(text for text in texts if text.startswith("draw-"))


def _is_label_array(answers: Any, result: Result) -> bool:
    """An array of three columns holds triples, unless that is the scene's shape."""
    if hasattr(answers, "columns") or getattr(answers, "ndim", 0) < 2:
        return hasattr(answers, "data_vars")
    shapes = (result.shape, tuple(result.attrs["input_shape"][:2]))
    return tuple(answers.shape) in shapes or answers.shape[1:] != (3,)


def _records(answers: Any, field: str | None) -> Records:
    """The entries of a dict, a table, or (row, col, label) triples."""
    try:
        if hasattr(answers, "columns"):
            columns, rows = list(map(str, answers.columns)), answers.to_dict("records")
            entries = [{column_name(name): cell for name, cell in row.items()} for row in rows]
        else:
            pairs = answers.items() if isinstance(answers, Mapping) else None
            triples = answers if pairs is None else [(*pixel, label) for pixel, label in pairs]
            columns = list(_TRIPLE)
            entries = [dict(zip(_TRIPLE, one, strict=True)) for one in triples]
    except (TypeError, ValueError, AttributeError):
        raise InputError(
            "answers must be a sheet's path, a {(row, col): label} dict, (row, col, label) "
            "triples or a function of row and col; or else a vector file, a table or a label array."
        ) from None
    records = [Record(f"entry {number}", cells) for number, cells in enumerate(entries, 1)]
    return Records("the answers", columns, records, field=field)


def parse_labels(
    answers: Any,
    result: Result,
    valid: Callable[[np.ndarray], np.ndarray],
    field: str | None = None,
    storage_options: StorageOptions = None,
    rules: LabelRules | None = None,
) -> ParsedLabels:
    """The labels in a file, dict, table, label array or triples. Any bad entry refuses them all.

    `valid` says which of (n, 2) pixels have data. `field` names the class column, or the array
    where a raster's file holds several.
    """
    rules = rules or LabelRules.of(AnswerLog(result).read())
    if isinstance(answers, str | os.PathLike):
        file = Location.of(answers, storage_options or result.store.location.options)
        source = Location(str(file)).name
        records = read_records(file, field, SceneFrame.of(result).name)
    else:
        source, records = "", None if _is_label_array(answers, result) else _records(answers, field)
    if records is None:
        areas, colors = raster_areas(answers, result, field, rules)
        return ParsedLabels({}, areas, {}, source, False, layer=field or "", colors=colors)
    parsed = parse_records(records, result, valid, source, rules)
    return replace(parsed, layer=(field or "").rpartition(":")[0])


def parse_records(
    records: Records,
    result: Result,
    valid: Callable[[np.ndarray], np.ndarray],
    source: str = "",
    rules: LabelRules | None = None,
) -> ParsedLabels:
    """The labels in these lines or features, whichever scene they say they are for."""
    sound = any(not record.problem for record in records.records)
    found = LabelledPixels(
        replace(records, rules=rules or LabelRules.of(AnswerLog(result).read())),
        records.class_column() if sound else None,
        result.georeference,
        result.shape,
        strict=True,
        known_clusters=lambda: [one.value for one in result.classes("labels")],
        frame=SceneFrame.of(result),
    ).validate(valid)
    asked = records.has(*_TRIPLE) and not (found.areas or found.clusters)
    validation = bool(draw_ids(records))
    parsed = ParsedLabels(found.points, found.areas, found.clusters, source, validation, asked)
    return replace(parsed, colors=distinct_colors(found.colors))
