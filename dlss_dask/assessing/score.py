"""`score`: a store's maps against a truth, or against the answers for a validation sample."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dlss_dask.active.class_names import class_number, clean_label
from dlss_dask.arguments import Address, Source, StorageOptions, StoreLike
from dlss_dask.assessing.scored_classes import TAUGHT, pair_classes
from dlss_dask.assessing.validation import sheet_scores, validation_scores, validation_state
from dlss_dask.errors import InputError
from dlss_dask.evaluation.confusion import accuracy_report, confusion_matrix
from dlss_dask.evaluation.metrics import hungarian_matching, pair_counts, scores_of
from dlss_dask.evaluation.pairing import BY_MATCH, Category, Pairing, quoted_list
from dlss_dask.labels.class_raster import ZERO
from dlss_dask.labels.files.label_files import read_records
from dlss_dask.labels.files.legend_file import read_legend
from dlss_dask.labels.label_rules import LabelReader, LabelRules
from dlss_dask.labels.layers import VectorRaster, class_names, class_raster, layer_of
from dlss_dask.labels.picture_positions import SceneFrame
from dlss_dask.readers.cube import Cube
from dlss_dask.storage.location import Location
from dlss_dask.store.answers.answer_log import AnswerLog, warn_if_behind
from dlss_dask.store.answers.validation_log import ValidationLog
from dlss_dask.store.result import Result
from dlss_dask.tables import Scores

_TILES = "tile_labels"
_UNMATCHED = 0
"""Stands for the classes of a tile that its truth has no partner for."""


def _number(value: int) -> int:
    return 0 if value == ZERO else value


class _TruthClasses:
    """A layer's classes. Values that share a name are one class, under the lowest."""

    def __init__(self, layer: Cube, legend: Mapping[int, str], rules: LabelRules) -> None:
        own = class_names(layer, rules)
        # A vector file's names are given values by us, and those are no class numbers.
        made_up = {
            v for v in own if isinstance(layer.raster, VectorRaster) and not class_number(own[v])
        }
        self._names = own | {value: name for value, name in legend.items() if value not in made_up}
        self._made_up, self._has_legend = made_up, bool(legend)
        first: dict[str, int] = {}
        self._merged = {
            value: lowest
            for value, name in sorted(self._names.items())
            if (lowest := first.setdefault(name.casefold(), value)) != value
        }

    def merged(self, classes: np.ndarray) -> np.ndarray:
        for value, lowest in self._merged.items():
            classes[classes == value] = lowest
        return classes

    def category(self, value: int) -> Category:
        numbers = {value, *(other for other, lowest in self._merged.items() if lowest == value)}
        name = self._names.get(value, str(_number(value)))
        return Category(name, frozenset(map(_number, numbers - self._made_up)))

    def notes(self, values: list[int]) -> list[str]:
        unnamed = [str(_number(value)) for value in values if value not in self._names]
        missing = f"The legend has no name for the truth's {quoted_list(unnamed)}."
        return [missing] if unnamed and self._has_legend else []


class _PairCounts:
    """A sparse confusion matrix: pixels by map value and truth value."""

    def __init__(self) -> None:
        self._counts: Counter[tuple[int, int]] = Counter()
        self.left_out = {"taught": 0, "nodata": 0}

    def add(self, counted: np.ndarray, renamed: Mapping[int, int] | None = None) -> None:
        for label, truth, count in counted.tolist():
            value = label if renamed is None else renamed.get(label, _UNMATCHED)
            self._counts[value, truth] += count

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        pairs = np.array(list(self._counts), np.int64).reshape(-1, 2)
        return pairs, np.array(list(self._counts.values()), np.int64)


def _tile_entry(
    tally: _PairCounts, truth: Mapping[int, Category], tiles: list[dict[str, Any]]
) -> dict[str, Any]:
    """The matrix is the sum of the tiles', each after its own matching."""
    pairs, counts = tally.arrays()
    spare = {_UNMATCHED: Category("unmatched")} if _UNMATCHED in pairs[:, 0] else {}
    pairing = Pairing(BY_MATCH, {**truth, **spare}, truth, {value: value for value in truth})
    weights = [tile["pixels"] for tile in tiles]
    entry = accuracy_report(pairing, confusion_matrix(pairing, pairs, counts))
    for metric in ("oa", "aa", "kappa"):
        entry[metric] = float(np.average([tile[metric] for tile in tiles], weights=weights))
    return entry | {
        "matching": pairing.to_dict() | {"by": f"{BY_MATCH} per tile", "pairs": []},
        "tiles": sorted(tiles, key=lambda tile: tile["tile"]),
    }


def truth_scores(
    result: Result, layer: Cube, legend: Mapping[int, str], rules: LabelRules
) -> dict[str, dict[str, Any]]:
    """Each map's entry in `score`."""
    truth, answers, tiles = (
        _TruthClasses(layer, legend, rules),
        AnswerLog(result).read(),
        result.tiles,
    )
    raster = class_raster(layer, "truth", rules)
    tallies = {name: _PairCounts() for name in result.maps()}
    per_tile: list[dict[str, Any]] = []
    for block in result.blocks:
        if not (classes := truth.merged(raster.read(block))).any():
            continue
        for name, tally in tallies.items():
            labels = result.store.read(name, block)
            tally.left_out["nodata"] += int(np.count_nonzero(classes[labels == 0]))
            if name == TAUGHT:
                taught = (answers.to_raster(block) > 0) & (labels > 0)
                tally.left_out["taught"] += int(np.count_nonzero(classes[taught]))
                labels = np.where(taught, 0, labels)
            if name != _TILES:
                tally.add(pair_counts(labels, classes))
                continue
            for tile in tiles.touching(block):
                inside = tiles[tile].within(block)
                if len(counted := pair_counts(labels[inside], classes[inside])):
                    scores = scores_of(counted)._asdict()
                    per_tile.append({"tile": tile, **tiles[tile]._asdict(), **scores})
                    tally.add(counted, hungarian_matching(counted))
    if not (values := np.unique(tallies["labels"].arrays()[0][:, 1]).tolist()):
        raise InputError(
            f"The truth ({layer.name}) labels no valid pixel of the scene. Classes are numbers "
            "above 0, unless --unlabelled is given."
        )
    notes = raster.log_notes()
    categories, report = {value: truth.category(value) for value in values}, {}
    for name, tally in tallies.items():
        if name == _TILES:
            entry = _tile_entry(tally, categories, per_tile)
        else:
            pairing = pair_classes(result, name, answers, categories, *tally.arrays())
            entry = accuracy_report(pairing, confusion_matrix(pairing, *tally.arrays()))
        for pair in entry["matching"]["pairs"]:
            pair["truth_values"] = list(map(_number, pair["truth_values"]))
        if not entry["pixels"]:
            entry["notes"] = [
                f"There is no score: of the truth's pixels, {tally.left_out['taught']:,} were "
                "taught and none is left. Give a truth that was not taught, or draw a sample with "
                "`ask --strategy validation`."
            ]
        elif name == TAUGHT:
            entry["notes"] += truth.notes(values)
        report[name] = entry | {"left_out": tally.left_out, "notes": entry["notes"] + notes}
    return report


def legend_names(
    legend: Address | Mapping[int, str] | None, storage_options: StorageOptions, rules: LabelRules
) -> dict[int, str]:
    """The name of each value in a legend file or dict. That of a class 0 is under `ZERO`."""
    zero = rules.unlabelled != 0 or (not rules.stated and "0" in rules.classes)
    entries: list[tuple[str, object, object]]
    if legend is None:
        return {}
    if isinstance(legend, Mapping):
        entries = [("The legend", value, name) for value, name in legend.items()]
    elif isinstance(legend, str | os.PathLike):
        file = Location.of(legend, storage_options)
        rows = read_legend(file, [*rules.classes, *["0"] * zero])
        if not (rows := [row for row in rows if row.name]):
            raise InputError(f"{file} names no class. Give it the columns value and name.")
        entries = [(f"{file}, {row.place},", row.value, row.name) for row in rows]
    else:
        raise InputError("legend must be the path of a CSV of value and name, or such a dict.")
    names: dict[int, str] = {}
    reader = LabelReader(rules)
    for place, value, given in entries:
        if value in (0, "0") and not zero:
            continue
        number = ZERO if value in (0, "0") else class_number(clean_label(value))
        name = reader.spelled(clean_label(given))
        if not (number and name):
            raise InputError(
                f"{place} gives the value {value!r:.40} the name {given!r:.40}. Each class needs "
                "its number in the truth, and a name."
            )
        if names.setdefault(number, name).casefold() != name.casefold():
            raise InputError(f"{place} names {value} {name!r}, after {names[number]!r}. Keep one.")
    return names


def _own_sample_scores(result: Result) -> dict[str, dict[str, Any]]:
    if found := validation_scores(result):
        return found
    if validation_state(result):
        cause = "The validation sample has no answers in the store. Answer it in the workbench"
    elif ValidationLog(result).ids():
        cause = "The store's validation samples are of other maps. Draw a new one in the workbench"
    else:
        cause = "The store has no validation sample. Draw and answer one in the workbench"
    raise InputError(
        f"{cause} (`label`), or give --truth: ground truth, or the filled sheet of "
        "`ask --strategy validation`."
    )


def score(
    store: StoreLike,
    truth: Source | None = None,
    *,
    truth_variable: str | None = None,
    field: str | None = None,
    legend: Address | Mapping[int, str] | None = None,
    unlabelled: int | str | None = "auto",
    storage_options: StorageOptions = None,
) -> dict[str, dict[str, Any]]:
    """The accuracy of each map in a store, over the pixels that the truth labels.

    The classes of ``taught_labels`` are compared by name, or else by number. Clusters, and classes
    that share neither with the truth, are first matched to it by the Hungarian method. Nodata is
    left out, and for ``taught_labels`` so are the pixels that were taught.

    Parameters
    ----------
    store : path, URL or the Dataset that `segment` returned
    truth : path, URL or array, optional
        A raster of class numbers; a vector file or sheet; or the filled sheet of
        ``ask(strategy="validation")``, which gives estimates weighted by area. By default, the
        store's latest validation sample that was answered in the workbench.
    truth_variable : str, optional
        The array to read where the truth file holds several.
    field : str, optional
        The class column of a vector file or sheet.
    legend : path, URL or dict, optional
        The name of each of the truth's values, as a CSV of value and name or as a dict.
    unlabelled
        As for `teach`.
    storage_options : dict, optional
        Passed to fsspec for URLs.

    Returns
    -------
    dict
        Under each map's name: ``oa``, ``aa``, ``kappa``, ``pixels``, ``matched``, ``confusion``,
        ``per_class``, ``matching``, ``left_out`` and ``notes``. A figure that no pixel defines is
        None. ``tile_labels`` is matched within each tile: ``tiles`` lists those scores, and its
        own are their mean, weighted by labelled pixels. A validation sample adds ``oa_interval``
        as (low, high), ``sample``, and intervals and areas in ``per_class``.
    """
    result = Result.open(store, "segment", storage_options)
    warn_if_behind(result)
    rules = LabelRules.of(AnswerLog(result).read(), unlabelled)
    if truth is None:
        if rules.stated or any(one is not None for one in (truth_variable, field, legend)):
            raise InputError(
                "--truth-variable, --field, --legend and --unlabelled describe a truth. Give "
                "--truth, or leave them out to score the store's own validation sample."
            )
        return Scores(_own_sample_scores(result))
    names = legend_names(legend, storage_options, rules)
    if isinstance(truth, str | os.PathLike) and not truth_variable:
        file = Location.of(truth, result.store.location.options)
        records = read_records(file, field, SceneFrame.of(result).name)
        if records and (estimates := sheet_scores(result, replace(records, rules=rules), names)):
            return Scores(estimates)
    layer = layer_of(result, truth, "truth", truth_variable, field=field, rules=rules)
    return Scores(truth_scores(result, layer, names, rules))
