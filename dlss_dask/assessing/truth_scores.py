"""A store's maps against a truth layer, block by block."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from dlss_dask.active.class_names import class_number
from dlss_dask.assessing.scored_classes import TAUGHT, paired
from dlss_dask.errors import InputError
from dlss_dask.evaluation.confusion import figures, tabulated
from dlss_dask.evaluation.metrics import matching, pair_counts, scores_of
from dlss_dask.evaluation.pairing import BY_MATCH, Category, Pairing, listed
from dlss_dask.labels.layers import class_names, read_classes
from dlss_dask.labels.vector_layer import VectorRaster
from dlss_dask.readers.cube import Cube
from dlss_dask.store.answers.answer_log import AnswerLog
from dlss_dask.store.result import Result

_TILES = "tile_labels"
_UNMATCHED = 0
"""Stands for the classes of a tile that its truth has no partner for."""


class _Truth:
    """A layer's classes. Values that share a name are one class, under the lowest."""

    def __init__(self, layer: Cube, legend: Mapping[int, str]) -> None:
        own = {value: " ".join(name.split()) for value, name in class_names(layer).items()}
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
        return Category(self._names.get(value, str(value)), frozenset(numbers - self._made_up))

    def notes(self, values: list[int]) -> list[str]:
        unnamed = [str(value) for value in values if value not in self._names]
        missing = f"The legend has no name for the truth's {listed(unnamed)}."
        return [missing] if unnamed and self._has_legend else []


class _Tally:
    """Pixels by map value and truth value."""

    def __init__(self) -> None:
        self._counts: Counter[tuple[int, int]] = Counter()
        self.left_out = {"taught": 0, "nodata": 0}

    def add(self, counted: np.ndarray, renamed: Mapping[int, int] | None = None) -> None:
        for label, truth, count in counted.tolist():
            self._counts[label if renamed is None else renamed.get(label, _UNMATCHED), truth] += (
                count
            )

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        pairs = np.array(list(self._counts), np.int64).reshape(-1, 2)
        return pairs, np.array(list(self._counts.values()), np.int64)


def _tile_entry(
    tally: _Tally, truth: Mapping[int, Category], tiles: list[dict[str, Any]]
) -> dict[str, Any]:
    """The matrix is the sum of the tiles', each after its own matching."""
    pairs, counts = tally.arrays()
    spare = {_UNMATCHED: Category("unmatched")} if _UNMATCHED in pairs[:, 0] else {}
    pairing = Pairing(BY_MATCH, {**truth, **spare}, truth, {value: value for value in truth})
    weights = [tile["pixels"] for tile in tiles]
    return figures(pairing, tabulated(pairing, pairs, counts)) | {
        **{
            figure: float(np.average([tile[figure] for tile in tiles], weights=weights))
            for figure in ("oa", "aa", "kappa")
        },
        "matching": pairing.described() | {"by": f"{BY_MATCH} per tile", "pairs": []},
        "tiles": sorted(tiles, key=lambda tile: tile["tile"]),
    }


def truth_scores(
    result: Result, layer: Cube, legend: Mapping[int, str]
) -> dict[str, dict[str, Any]]:
    """Each map's entry in `score`."""
    truth, answers, tiles = _Truth(layer, legend), AnswerLog(result).read(), result.tiles
    tallies = {name: _Tally() for name in result.maps()}
    per_tile: list[dict[str, Any]] = []
    for block in result.blocks:
        if not (classes := truth.merged(read_classes(layer, block))).any():
            continue
        for name, tally in tallies.items():
            labels = result.store.read(name, block)
            tally.left_out["nodata"] += int(np.count_nonzero(classes[labels == 0]))
            if name == TAUGHT:
                taught = (answers.drawn(block) > 0) & (labels > 0)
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
                    tally.add(counted, matching(counted))
    if not (values := np.unique(tallies["labels"].arrays()[0][:, 1]).tolist()):
        raise InputError(
            f"The truth ({layer.name}) labels no valid pixel of the scene. Classes are numbers "
            "above 0."
        )
    categories, report = {value: truth.category(value) for value in values}, {}
    for name, tally in tallies.items():
        if name == _TILES:
            entry = _tile_entry(tally, categories, per_tile)
        else:
            pairing = paired(result, name, answers, categories, *tally.arrays())
            entry = figures(pairing, tabulated(pairing, *tally.arrays()))
        if not entry["pixels"]:
            entry["notes"] = [
                f"There is no score: of the truth's pixels, {tally.left_out['taught']:,} were "
                "taught and none is left. Give a truth that was not taught, or draw a sample with "
                "`ask --strategy validation`."
            ]
        elif name == TAUGHT:
            entry["notes"] += truth.notes(values)
        report[name] = entry | {"left_out": tally.left_out}
    return report
