"""Paints `taught_labels` and its class table from the stored answers."""

import hashlib
import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from dlss_dask.active.learner import Lesson
from dlss_dask.io.answers import Pixel
from dlss_dask.io.palette import class_color
from dlss_dask.io.result import Result
from dlss_dask.pipeline.classes import paint_window
from dlss_dask.pipeline.classroom import Classroom, inside
from dlss_dask.pipeline.plan import Plan
from dlss_dask.pipeline.runner import Call, Runner
from dlss_dask.pipeline.tile_queries import label_tiles
from dlss_dask.pipeline.workspace import Workspace

log = logging.getLogger("dlss_dask")


def teach_block(
    space: Workspace,
    plan: Plan,
    lesson: Lesson,
    values: Mapping[Pixel, int],
    per_tile: Mapping[str, Any] | None,
    block: int,
) -> dict[int, int]:
    """Write a block of `taught_labels`, and return its pixels per class."""
    window = plan.blocks[block]
    labels = lesson.values[paint_window(space, plan, lesson.painter, window)[0]]
    if per_tile is not None:
        labels = label_tiles(space, plan, block, labels, values, per_tile)
    for pixel, position in inside(window, values):
        labels[position] = values[pixel]
    space.check_lease()
    space.store.write("taught_labels", window, labels)
    return dict(
        zip(*(part.tolist() for part in np.unique(labels, return_counts=True)), strict=True)
    )


def paint_answers(runner: Runner, attrs: dict[str, Any], strategy: str) -> None:
    """Bring `taught_labels` up to date with the answers, and mark the store complete.

    While it is painted, the store's metadata does not list it, so that no reader sees half a map.
    """
    space = runner.workspace
    store, room = space.store, Classroom(Result(space.store, attrs))
    answers = room.log.read()
    values = room.usable(answers)
    if unused := answers.elsewhere + len(answers.values()) - len(values):
        log.warning("%d stored answers lie off this scene's valid pixels; they are kept.", unused)
    digest = hashlib.sha256(repr((sorted(values.items()), answers.classes)).encode()).hexdigest()
    wanted = (
        {"answers": len(values), "strategy": strategy, "digest": digest[:16]} if values else None
    )
    if attrs.get("taught") != wanted:
        store.mark_complete(attrs | {"taught": None})
        for name in store.variables():
            if name.startswith("taught_"):
                (store.location / name).remove()
        if values:
            parameters = attrs["parameters"] if strategy == "paper" else None
            _paint(runner, room, values, answers.classes, parameters)
    space.check_lease()
    store.mark_complete(attrs | {"taught": wanted})


def _paint(
    runner: Runner,
    room: Classroom,
    values: dict[Pixel, int],
    classes: dict[str, int],
    per_tile: Mapping[str, Any] | None,
) -> None:
    space, plan, lesson = runner.workspace, room.plan, room.lesson(values)
    names = sorted(classes, key=classes.__getitem__)
    numbers = np.array([classes[name] for name in names], np.int32)
    store, dtype = space.store, np.min_scalar_type(int(numbers[-1]))
    store.create_map("taught_labels", plan.blocks, dtype, "taught class", room.result.georeference)

    def call(block: int) -> Call:
        own = {pixel: values[pixel] for pixel, _ in inside(plan.blocks[block], values)}
        return Call(teach_block, (space, plan, lesson, own, per_tile, block))

    counts = runner.run("teach", len(plan.blocks), call, plan.describe).values()
    dim = ["taught_class"]
    store.put("taught_class", dim, numbers)
    store.put("taught_class_name", dim, names)
    store.put("taught_class_color", dim, [class_color(number) for number in numbers.tolist()])
    store.put("taught_class_pixels", dim, [sum(own.get(n, 0) for own in counts) for n in numbers])
