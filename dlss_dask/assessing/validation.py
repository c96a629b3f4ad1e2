"""Draws a stratified validation sample, keeps its answers apart from teaching, and scores it."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import count as naturals
from typing import Any, NamedTuple

import numpy as np

from dlss_dask.active.class_names import clean_label
from dlss_dask.arguments import Address, Source, StorageOptions
from dlss_dask.assessing.sampling_frame import (
    check_frame,
    describe_frame,
    flat_indices,
    frame_mismatch,
    row_areas,
    taught_pixel_counts,
)
from dlss_dask.assessing.validation_estimates import estimate_scores
from dlss_dask.errors import InputError, check_integer
from dlss_dask.evaluation.pairing import HOW_TO_NAME, quoted_list
from dlss_dask.evaluation.stratified import MIN_PER_STRATUM, StratifiedSampler, allocate_sample
from dlss_dask.labels.files.query_sheets import SheetFiles
from dlss_dask.labels.files.records import PIXEL, Records, cell_text
from dlss_dask.labels.labelled_pixels import LabelledPixels
from dlss_dask.labels.layers import layer_of
from dlss_dask.labels.parsed_labels import draw_ids
from dlss_dask.readers.cube import Cube
from dlss_dask.storage.location import Location
from dlss_dask.store.answers.answer_log import AnswerLog, warn_if_behind
from dlss_dask.store.answers.replay import Answers, Pixel
from dlss_dask.store.answers.validation_log import ValidationLog, ValidationSample
from dlss_dask.store.result import Result
from dlss_dask.tiling import Window

log = logging.getLogger("dlss_dask")

_MIN_OVERLAP = 0.5
"""A sheet without ids is a draw's if more than this of its lines are pixels of that draw."""


def _named_draw(samples: ValidationLog, sheet: Records) -> ValidationSample | None:
    if len(ids := draw_ids(sheet)) > 1:
        raise InputError(
            f"{sheet.name} mixes the validation samples {quoted_list(ids)}, whose pixels have "
            "different weights. Score each from its own sheet."
        )
    return samples.draw(ids[0]) if ids else None


def _likely_draw(samples: ValidationLog, sheet: Records) -> ValidationSample | None:
    """Scored as a plain truth, a sheet that lost its ids would overweigh the rare classes."""
    if not (sheet.has(*PIXEL) and (ids := samples.ids())):
        return None
    lines = [
        tuple(cell_text(record.cells.get(name)).removesuffix(".0") for name in PIXEL)
        for record in sheet.records
    ]

    def shared(draw: ValidationSample) -> int:
        return len({(str(row), str(col)) for row, col in draw.pixels}.intersection(lines))

    best = max(map(samples.draw, reversed(ids)), key=lambda draw: (shared(draw), -len(draw.sample)))
    return best if shared(best) > _MIN_OVERLAP * len(lines) else None


def sheet_scores(
    result: Result, sheet: Records, legend: Mapping[int, str]
) -> dict[str, dict[str, Any]] | None:
    """The estimates from a validation sheet; None for any other sheet or vector file."""
    samples = ValidationLog(result)
    named = _named_draw(samples, sheet)
    if not (draw := named or _likely_draw(samples, sheet)):
        return None
    check_frame(result, draw)
    column = sheet.class_column()
    labelled = LabelledPixels(sheet, column, result.georeference, result.shape, strict=False)
    drawn, points = set(draw.pixels), labelled.validate().points
    labels = {pixel: label for pixel, label in points.items() if pixel in drawn}
    added = len(labelled.areas) + sum(bool(points[at]) for at in points.keys() - drawn)
    found = estimate_scores(result, draw, labels, legend)
    for entry in found.values():
        entry["left_out"]["not_drawn"], notes = added, entry["notes"]
        if added:
            notes.append(
                f"{added:,} answer(s) are for places that were not drawn, as when a line is added "
                "or a point is moved. They were left out."
            )
        if not named:
            notes.append(f"The sheet names no draw, but its pixels are those of {draw.id}.")
    return found


class ValidationState(NamedTuple):
    """The state of a validation sample: its answers so far, and the pixels that are left."""

    draw_id: str
    pixels: list[Pixel]
    """Those without an answer or a skip, in the order in which to ask them."""
    answers: dict[Pixel, str]
    """An empty label is a skip."""
    total: int


def _blocks(
    result: Result, name: str, answers: Answers, mask: Cube | None
) -> Iterator[tuple[Window, np.ndarray, np.ndarray, np.ndarray]]:
    """Each block, its map, its taught classes, and which pixels have data and are not masked."""
    for block in result.blocks:
        labels = result.store.read(name, block)
        inside = (labels if name == "labels" else result.store.read("labels", block)) > 0
        if mask is not None:
            inside &= np.nan_to_num(mask.read(block)[..., 0]) != 0
        yield block, labels, answers.to_raster(block), inside


class _ClassAreas:
    """The pixel count and the ground area of each class."""

    def __init__(self, areas: np.ndarray | None) -> None:
        self._areas = areas
        self._pixels: Counter[int] = Counter()
        self._ground: dict[int, float] = {}

    def add(self, block: Window, values: np.ndarray, chosen: np.ndarray) -> None:
        for value in np.unique(values[chosen]).tolist():
            by_row = (chosen & (values == value)).sum(axis=1)
            self._pixels[value] += int(by_row.sum())
            if self._areas is not None:
                ground = float(by_row @ self._areas[block.slices[0]])
                self._ground[value] = self._ground.get(value, 0) + ground

    def records(self, names: dict[int, str]) -> list[dict[str, Any]]:
        return [
            {
                "value": value,
                "name": names.get(value, "no class"),
                "pixels": pixels,
                "square_metres": self._ground.get(value),
            }
            for value, pixels in sorted(self._pixels.items())
        ]


def _draw_sample(result: Result, count: int, seed: int, mask: Cube | None) -> ValidationSample:
    name, answers, areas = next(result.maps()), AnswerLog(result).read(), row_areas(result)
    free, known = _ClassAreas(areas), _ClassAreas(areas)
    for block, labels, taught, inside in _blocks(result, name, answers, mask):
        free.add(block, labels, inside & (taught == 0))
        known.add(block, taught, inside & (taught > 0))
    if not (strata := free.records({one.value: one.name for one in result.classes(name)})):
        raise InputError("No pixel is left to draw: all are taught, masked or nodata.")
    values, sizes = [one["value"] for one in strata], np.array([one["pixels"] for one in strata])
    if count < (least := int(np.minimum(sizes, MIN_PER_STRATUM).sum())):
        raise InputError(
            f"A validation sample needs {MIN_PER_STRATUM} pixels in each of the map's "
            f"{len(strata)} classes. Give a count of at least {least}; some hundreds make a useful "
            "interval."
        )
    wanted = dict(zip(values, allocate_sample(sizes, count).tolist(), strict=True))
    sampler = StratifiedSampler(wanted, seed)
    for block, labels, taught, inside in _blocks(result, name, answers, mask):
        chosen = inside & (taught == 0)
        sampler.add(flat_indices(result, block, chosen), labels[chosen])
    keys = {one.value: one.key for one in answers.registry}
    taught_classes = known.records({one.value: one.name for one in answers.registry})
    return ValidationSample(
        seed=seed,
        map=name,
        mask=None if mask is None else Location(mask.name).name,
        scene=describe_frame(result),
        strata=strata,
        taught=[one | {"key": keys[one["value"]]} for one in taught_classes],
        lessons=taught_pixel_counts(answers),
        sample=[[*divmod(at, result.shape[1]), values.index(v)] for at, v in sampler.sample()],
    )


def draw_validation(
    result: Result,
    count: int,
    seed: int | None = None,
    mask: Source | None = None,
    sheet: Address | None = None,
    storage_options: StorageOptions = None,
) -> list[Pixel]:
    """Draw untaught pixels at random within each class of the present map, and keep the draw.

    Without a `seed`, the lowest that no draw of this store has used is taken.
    """
    samples = ValidationLog(result)
    if seed is None:
        used = {samples.draw(draw_id).seed for draw_id in samples.ids()}
        seed = next(free for free in naturals() if free not in used)
    count, seed = check_integer("count", count, 1), check_integer("seed", seed, 0)
    warn_if_behind(result)
    layer = None if mask is None else layer_of(result, mask, "mask")
    draw = _draw_sample(result, count, seed, layer)
    if len(draw.sample) < count:
        log.warning("Only %d pixels are left to draw.", len(draw.sample))
    samples.add(draw)  # first, so that no sheet names a draw that the store lacks
    if sheet is not None:
        SheetFiles.named(Location.of(sheet, storage_options), result).write(draw.pixels, draw.id)
    return draw.pixels


def _current_draws(result: Result) -> Iterator[ValidationSample]:
    """The draws that are samples of the present maps, the latest first."""
    samples = ValidationLog(result)
    draws = map(samples.draw, reversed(samples.ids()))
    return (draw for draw in draws if not frame_mismatch(result, draw))


def validation_pixels(result: Result) -> set[Pixel]:
    """The pixels of all draws, which should not be asked about for teaching."""
    return {pixel for draw in _current_draws(result) for pixel in draw.pixels}


def validation_state(result: Result) -> ValidationState | None:
    """The state of the latest draw; None if there is none for these maps."""
    if not (draw := next(_current_draws(result), None)):
        return None
    answers = ValidationLog(result).answers(draw.id)
    left = [pixel for pixel in draw.pixels if pixel not in answers]
    return ValidationState(draw.id, left, answers, len(draw.sample))


def record_validation(result: Result, draw_id: str, pixel: Pixel, label: str | int | None) -> None:
    """Keep the answer for a pixel of a draw. "" is a skip, and None withdraws what was said."""
    samples = ValidationLog(result)
    check_frame(result, draw := samples.draw(draw_id))
    if (row_col := tuple(pixel)) not in draw.pixels:
        raise InputError(f"Pixel {row_col} is not in the sample {draw_id}. Answer one that is.")
    row, col = map(int, pixel)
    name = None if label is None else clean_label(label)
    meant = AnswerLog(result).read().registry.find(name) if name else None
    samples.record(draw_id, (row, col), name, meant.key if meant else None)


def validation_scores(
    result: Result, draw_id: str | None = None
) -> dict[str, dict[str, Any]] | None:
    """What `score` gives for a sheet, from recorded answers; None if there are none.

    The default is the latest draw for these maps that has answers. Too few, or a draw that was
    taught, raise an `InputError` that says so.
    """
    samples = ValidationLog(result)
    for draw in _current_draws(result) if draw_id is None else [samples.draw(draw_id)]:
        if any((answers := samples.answers(draw.id)).values()):
            found = estimate_scores(result, draw, answers, keys=samples.class_keys(draw.id))
            for entry in found.values():  # no legend applies to these answers
                entry["notes"] = [note.removesuffix(HOW_TO_NAME) for note in entry["notes"]]
            return found
    return None
