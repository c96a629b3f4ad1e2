"""The phases that paint `taught_labels` and its class table from the stored answers."""

import hashlib
import logging
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from dlss_dask.active.learner import Lesson
from dlss_dask.engine.claim import Claim, new_key
from dlss_dask.engine.executors import LIGHT_JOB, Where
from dlss_dask.engine.job import Job, Order, start_job
from dlss_dask.engine.progress import Listener
from dlss_dask.engine.targets import Amendment
from dlss_dask.engine.workspace import Workspace
from dlss_dask.phases import Findings, Layer, Part, Phase, Runs
from dlss_dask.scene.classes import paint_window
from dlss_dask.store.answers import Pixel, warn_if_behind
from dlss_dask.store.manifest import Inventory, mark_complete
from dlss_dask.store.palette import class_color
from dlss_dask.store.result import Result
from dlss_dask.teaching.algorithm_3 import relabel_tiles
from dlss_dask.teaching.answered_scene import AnsweredScene, inside

log = logging.getLogger("dlss_dask")

OUTPUTS = frozenset(
    {"taught_labels", "taught_class"}
    | {"taught_class_name", "taught_class_color", "taught_class_pixels"}
)
_BYTES_PER_PIXEL = 200
"""What painting a block needs: its features as float16 and float32, nodes, trees and labels."""


def teach_block(
    space: Workspace,
    block: int,
    values: Mapping[Pixel, int],
    *,
    lesson: Lesson,
    per_tile: Mapping[str, Any] | None,
) -> Findings:
    """Write a block of `taught_labels`, and count its pixels per class."""
    window = space.layout.blocks[block]
    labels = lesson.values[paint_window(space, lesson.painter, window)[0]]
    if per_tile is not None:
        labels = relabel_tiles(space, block, labels, values, per_tile)
    for pixel, position in inside(window, values):
        labels[position] = values[pixel]
    space.write("taught_labels", window, labels)
    return dict(zip(("values", "pixels"), np.unique(labels, return_counts=True), strict=True))


def _write_table(space: Workspace, *, painted: str, classes: Mapping[str, int]) -> None:
    names = sorted(classes, key=classes.__getitem__)
    numbers = np.array([classes[name] for name in names], np.int32)
    pixels = np.zeros(numbers.size + 1, int)
    for saved in space.load_each(painted):
        pixels[np.searchsorted(numbers, saved["values"], "right")] += saved["pixels"]
    store, dim = space.store, ["taught_class"]
    space.check_lease()
    store.put("taught_class", dim, numbers)
    store.put("taught_class_name", dim, names)
    store.put("taught_class_color", dim, [class_color(number) for number in numbers.tolist()])
    store.put("taught_class_pixels", dim, pixels[1:])


def teaching_phases(claim: Claim, strategy: str | None = None) -> list[Phase]:
    """What brings `taught_labels` up to date with the answers; by default as it was painted last.

    While it is painted, the store's metadata does not list it, so that no reader sees half a map.
    """
    space, attrs = claim.workspace, claim.attrs
    strategy = strategy or (attrs.get("taught") or attrs).get("strategy", "scene")
    scene = AnsweredScene(Result(space.store, attrs))
    answers = scene.log.read()
    values = scene.usable(answers)
    if unused := answers.elsewhere + len(answers.values()) - len(values):
        log.warning("%d stored answers lie off this scene's valid pixels; they are kept.", unused)
    digest = hashlib.sha256(repr((sorted(values.items()), answers.classes)).encode()).hexdigest()
    wanted = (
        {"answers": len(values), "strategy": strategy, "digest": digest[:16]} if values else None
    )
    if answers.batches < attrs.get("answer_batches", 0):
        warn_if_behind(scene.result)
    painted = {"taught": wanted, "answer_batches": answers.batches}
    current = attrs.get("taught") == wanted
    if current and not (values and any(Inventory(space.store).missing(OUTPUTS))):
        attrs.update(painted)
        return []

    def withdraw(space: Workspace) -> None:
        attrs.update(taught=None, answer_batches=0, strategy=strategy)
        if attrs["status"] == "complete":
            space.check_lease()
            mark_complete(space.store, attrs, ())
        for name in OUTPUTS.intersection(space.store.location.entries()):
            (space.store.location / name).discard()
        if values:
            dtype = np.min_scalar_type(max(answers.classes.values())).type
            space.create(Layer("taught_labels", dtype, "taught class"), scene.result.georeference)

    phases = [Phase("withdraw", Runs.IN_CLIENT, withdraw)]
    if values:
        name = f"taught/{new_key()}/teach"
        per_tile = attrs["parameters"] if strategy == "paper" else None
        parts = [
            Part(f"block {n} ({at})", (n, {p: values[p] for p, _ in inside(at, values)}))
            for n, at in enumerate(space.layout.blocks)
        ]
        paint = partial(teach_block, lesson=scene.lesson(values), per_tile=per_tile)
        table = partial(_write_table, painted=name, classes=answers.classes)
        phases += [
            Phase(name, parts, paint, scratch=("taught",)),
            Phase("table", Runs.IN_CLIENT, table, (name,)),
        ]
    return [*phases, Phase("publish", Runs.IN_CLIENT, lambda _: attrs.update(painted))]


def repaint(
    result: Result,
    strategy: str = "scene",
    where: Where | None = None,
    progress: bool | Listener = False,
) -> Job:
    """Start bringing `taught_labels` up to date, after any other writer has finished."""
    order = Order(
        Amendment(result, OUTPUTS),
        [partial(teaching_phases, strategy=strategy)],
        task_bytes=_BYTES_PER_PIXEL * result.blocks.largest,
        small=lambda _: math.prod(result.shape) <= LIGHT_JOB,
    )
    return start_job(order, where or Where(), progress)
