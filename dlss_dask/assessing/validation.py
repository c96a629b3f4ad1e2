"""Draws a validation sample, and keeps its answers apart from those that are taught."""

import logging
from collections import Counter
from collections.abc import Iterator
from itertools import count as naturals
from typing import Any, NamedTuple

import numpy as np

from dlss_dask.active.class_names import clean_label
from dlss_dask.arguments import Address, Source, StorageOptions
from dlss_dask.assessing.sampling_frame import (
    check_fit,
    lessons,
    misfit,
    places,
    row_areas,
    scene_of,
)
from dlss_dask.assessing.validation_estimates import estimates
from dlss_dask.errors import InputError, check_integer
from dlss_dask.evaluation.sampling import LEAST, StratifiedSampler, allocation
from dlss_dask.labels.files.query_sheets import SheetFiles
from dlss_dask.labels.layers import layer_of
from dlss_dask.readers.cube import Cube
from dlss_dask.storage.location import Location
from dlss_dask.store.answers.answer_log import AnswerLog, Answers, Pixel, warn_if_behind
from dlss_dask.store.answers.validation_log import Draw, ValidationLog
from dlss_dask.store.result import Result
from dlss_dask.tiling import Window

log = logging.getLogger("dlss_dask")


class Pending(NamedTuple):
    """How far the answers for a draw have come."""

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
        yield block, labels, answers.drawn(block), inside


class _Extents:
    """The pixels and the ground of each class."""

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

    def listed(self, names: dict[int, str]) -> list[dict[str, Any]]:
        return [
            {
                "value": value,
                "name": names.get(value, "no class"),
                "pixels": pixels,
                "square_metres": self._ground.get(value),
            }
            for value, pixels in sorted(self._pixels.items())
        ]


def _drawn(result: Result, count: int, seed: int, mask: Cube | None) -> Draw:
    name, answers, areas = next(result.maps()), AnswerLog(result).read(), row_areas(result)
    free, known = _Extents(areas), _Extents(areas)
    for block, labels, taught, inside in _blocks(result, name, answers, mask):
        free.add(block, labels, inside & (taught == 0))
        known.add(block, taught, inside & (taught > 0))
    if not (strata := free.listed({one.value: one.name for one in result.classes(name)})):
        raise InputError("No pixel is left to draw: all are taught, masked or nodata.")
    values, sizes = [one["value"] for one in strata], np.array([one["pixels"] for one in strata])
    if count < (least := int(np.minimum(sizes, LEAST).sum())):
        raise InputError(
            f"A validation sample needs {LEAST} pixels in each of the map's {len(strata)} classes. "
            f"Give a count of at least {least}; some hundreds make a useful interval."
        )
    lottery = StratifiedSampler(
        dict(zip(values, allocation(sizes, count).tolist(), strict=True)), seed
    )
    for block, labels, taught, inside in _blocks(result, name, answers, mask):
        chosen = inside & (taught == 0)
        lottery.enter(places(result, block, chosen), labels[chosen])
    keys = {one.value: one.key for one in answers.register}
    taught_classes = known.listed({one.value: one.name for one in answers.register})
    return Draw(
        seed=seed,
        map=name,
        mask=None if mask is None else Location(mask.name).name,
        scene=scene_of(result),
        strata=strata,
        taught=[one | {"key": keys[one["value"]]} for one in taught_classes],
        lessons=lessons(answers),
        sample=[[*divmod(at, result.shape[1]), values.index(v)] for at, v in lottery.drawn()],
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
    kept = ValidationLog(result)
    if seed is None:
        used = {kept.draw(draw_id).seed for draw_id in kept.ids()}
        seed = next(free for free in naturals() if free not in used)
    count, seed = check_integer("count", count, 1), check_integer("seed", seed, 0)
    warn_if_behind(result)
    draw = _drawn(result, count, seed, None if mask is None else layer_of(result, mask, "mask"))
    if len(draw.sample) < count:
        log.warning("Only %d pixels are left to draw.", len(draw.sample))
    kept.add(draw)  # first, so that no sheet names a draw that the store lacks
    if sheet is not None:
        SheetFiles.named(Location.of(sheet, storage_options), result).write(draw.pixels, draw.id)
    return draw.pixels


def _fitting(result: Result) -> Iterator[Draw]:
    """The draws that are samples of the present maps, the latest first."""
    kept = ValidationLog(result)
    return (draw for draw in map(kept.draw, reversed(kept.ids())) if not misfit(result, draw))


def reserved(result: Result) -> set[Pixel]:
    """The pixels of all draws, which should not be asked about for teaching."""
    return {pixel for draw in _fitting(result) for pixel in draw.pixels}


def pending(result: Result) -> Pending | None:
    """The state of the latest draw; None if there is none for these maps."""
    if not (draw := next(_fitting(result), None)):
        return None
    answers = ValidationLog(result).answers(draw.id)
    left = [pixel for pixel in draw.pixels if pixel not in answers]
    return Pending(draw.id, left, answers, len(draw.sample))


def record_validation(result: Result, draw_id: str, pixel: Pixel, label: str | int | None) -> None:
    """Keep the answer for a pixel of a draw. "" is a skip, and None withdraws what was said."""
    kept = ValidationLog(result)
    check_fit(result, draw := kept.draw(draw_id))
    if (row_col := tuple(pixel)) not in draw.pixels:
        raise InputError(f"Pixel {row_col} is not in the sample {draw_id}. Answer one that is.")
    row, col = map(int, pixel)
    kept.record(draw_id, (row, col), None if label is None else clean_label(label))


def validation_scores(
    result: Result, draw_id: str | None = None
) -> dict[str, dict[str, Any]] | None:
    """What `score` gives for a sheet, from recorded answers; None if there are none.

    The default is the latest draw for these maps that has answers. Too few, or a draw that was
    taught, raise an `InputError` that says so.
    """
    kept = ValidationLog(result)
    for draw in _fitting(result) if draw_id is None else [kept.draw(draw_id)]:
        if any((answers := kept.answers(draw.id)).values()):
            return estimates(result, draw, answers)
    return None
