"""The phases that paint `taught_labels`, its confidence and its class table from the answers."""

import hashlib
import logging
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from dlss_dask.active.learner import Model
from dlss_dask.engine.claim import Claim, new_key
from dlss_dask.engine.executors import LIGHT_JOB, Where
from dlss_dask.engine.job import Job, Order, start_job
from dlss_dask.engine.progress import Listener
from dlss_dask.engine.targets import Amendment
from dlss_dask.engine.workspace import Workspace
from dlss_dask.errors import InputError
from dlss_dask.phases import Findings, Layer, Part, Phase, Runs
from dlss_dask.store.answers import Answers, Pixel, warn_if_behind
from dlss_dask.store.areas import Area
from dlss_dask.store.manifest import Inventory, mark_complete, own_arrays
from dlss_dask.store.replay import draw
from dlss_dask.store.result import Result
from dlss_dask.teaching.algorithm_3 import relabel_tiles
from dlss_dask.teaching.answered_scene import AnsweredScene
from dlss_dask.teaching.coverage import coverage_warning
from dlss_dask.teaching.viewing import Viewer

log = logging.getLogger("dlss_dask")

_MAPS = frozenset({"taught_labels", "taught_confidence"})
OUTPUTS = _MAPS | {"taught_class", "taught_class_name", "taught_class_color", "taught_class_pixels"}
_BYTES_PER_PIXEL = 250
"""What painting a block needs: its features as float16 and float32, nodes, trees and labels."""


def teach_block(
    space: Workspace,
    block: int,
    answered: Sequence[tuple[int, Area]],
    *,
    per_tile: Mapping[str, Any] | None,
) -> Findings:
    """Write a block of `taught_labels` and its confidence, and count its pixels per class."""
    window, model = space.layout.blocks[block], Model.from_arrays(space.load("model"))
    around, wider = Viewer(space).around(window)
    valid, given = around.valid[window.within(wider)], draw(answered, window)
    labels, confidence = np.zeros(window.shape, np.int32), np.zeros(window.shape, np.float32)
    pixels = np.argwhere(valid) + np.subtract(window[:2], wider[:2])
    labels[valid], confidence[valid] = model.paint(around, pixels)
    given *= valid
    if per_tile is not None:
        places = (np.argwhere(given) + window[:2]).tolist()
        seeds: dict[Pixel, int] = dict(
            zip(map(tuple, places), given[given > 0].tolist(), strict=True)
        )
        learnt, labels = labels, relabel_tiles(space, block, labels, seeds, per_tile)
        confidence = np.where(labels == learnt, confidence, np.minimum(confidence, 1 - confidence))
    labels[given > 0], confidence[given > 0] = given[given > 0], 1
    space.write("taught_labels", window, labels)
    space.write("taught_confidence", window, confidence)
    return dict(zip(("values", "pixels"), np.unique(labels, return_counts=True), strict=True))


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


class _Painting:
    """Brings one store's taught map up to date."""

    def __init__(self, claim: Claim, strategy: str) -> None:
        self.attrs, self.strategy = claim.attrs, strategy
        self.scene = AnsweredScene(Result(claim.workspace.store, claim.attrs))
        self.answers: Answers = self.scene.log.read()
        self.pixels: dict[int, int] = {}
        self.warning: str | None = claim.attrs.get("taught_warning")

        answers = self.answers
        valid = self.scene.viewer.valid(answers.points[:, :2])
        points = sorted(((r, c), value) for r, c, value in answers.points[valid].tolist())
        areas = [
            (a.value, _digest(a.area.runs.tobytes())) for a in answers.areas + answers.clusters
        ]
        self.unused = answers.elsewhere + int((~valid).sum())
        self.count = len(points) + len(areas)
        self.drawn_from = _digest(points, areas, strategy, self.attrs["run"])
        """What the pixels' values follow from. A new name or colour leaves it as it is."""
        edited = [(one.value, one.name, one.color) for one in answers.register if one.declared]
        further = filter(None, (areas, edited))  # without these, the digest is format 1's
        self.digest = _digest(points, answers.classes, *further)

    @property
    def wanted(self) -> dict[str, Any] | None:
        taught = {"answers": self.count, "strategy": self.strategy, "digest": self.digest}
        return taught if self.count else None

    def withdraw(self, space: Workspace, keep: frozenset[str] = frozenset()) -> None:
        attrs, root = self.attrs, space.store.location
        attrs.update(taught=None, taught_warning=None, answer_batches=0, strategy=self.strategy)
        attrs["arrays"] = sorted(OUTPUTS.union(attrs["arrays"]))
        if attrs["status"] == "complete":
            space.check_lease()
            mark_complete(space.store, attrs, ())
        for name in (OUTPUTS - keep).intersection(root.entries()):
            (root / name).discard()

    def prepare(self, space: Workspace) -> None:
        lesson, result = self.scene.lesson(self.answers), self.scene.result
        assert lesson is not None
        space.save("model", 0, **lesson.model.arrays())
        dtype = np.min_scalar_type(max(one.value for one in self.answers.register)).type
        space.create(Layer("taught_labels", dtype, "taught class"), result.georeference)
        sure = Layer("taught_confidence", np.float32, "chance that taught_labels is right")
        space.create(sure, result.georeference)
        self.warning = coverage_warning(result, self.scene.training(self.answers))

    def count_pixels(self, painted: str, space: Workspace) -> None:
        self.pixels = {}
        for saved in space.load_each(painted):
            for value, count in zip(
                saved["values"].tolist(), saved["pixels"].tolist(), strict=True
            ):
                self.pixels[value] = self.pixels.get(value, 0) + count

    def write_table(self, space: Workspace) -> None:
        shown = self.answers.counts.keys() | self.pixels.keys()
        classes = [one for one in self.answers.listed(shown) if one.value in shown]
        store, dim = space.store, ["taught_class"]
        space.check_lease()
        store.put("taught_class", dim, np.array([one.value for one in classes], np.int32))
        store.put("taught_class_name", dim, [one.name for one in classes])
        store.put("taught_class_color", dim, [one.color for one in classes])
        store.put("taught_class_pixels", dim, [self.pixels.get(one.value, 0) for one in classes])
        if self.warning:
            log.warning(self.warning)

    def publish(self, _: Workspace) -> None:
        names = {one.value: one.name for one in self.answers.register}
        clusters = ((a.given.cluster, names[a.value]) for a in self.answers.clusters)
        edition = self.scene.result.edition
        self.attrs.update(
            taught=self.wanted,
            taught_from=self.drawn_from,
            taught_warning=self.warning if self.count else None,
            answer_batches=self.answers.batches,
            cluster_names={str(at[1]): name for at, name in clusters if at and at[0] == edition},
        )

    def phases(self, space: Workspace) -> list[Phase]:
        attrs, publish = self.attrs, Phase("publish", Runs.IN_CLIENT, self.publish)
        shown = attrs.get("taught")
        whole = shown and not any(Inventory(space.store).missing(OUTPUTS & {*attrs["arrays"]}))
        if shown == self.wanted and (whole or not shown):
            return [publish]
        if taken := sorted((OUTPUTS - own_arrays(attrs)) & {*space.store.location.entries()}):
            raise InputError(f"{space.store} holds your own {taken[0]}. Rename it there first.")
        table = Phase("table", Runs.IN_CLIENT, self.write_table)
        if whole and _MAPS.issubset(attrs["arrays"]) and attrs.get("taught_from") == self.drawn_from:
            self.pixels = {
                c.value: c.pixels or 0 for c in self.scene.result.classes("taught_labels")
            }
            return [
                Phase("withdraw", Runs.IN_CLIENT, partial(self.withdraw, keep=_MAPS)),
                table,
                publish,
            ]
        withdraw = Phase("withdraw", Runs.IN_CLIENT, self.withdraw)
        if not (self.count and self.scene.lesson(self.answers)):
            self.count = 0
            return [withdraw, publish]
        name = f"taught/{new_key()}/teach"
        parts = [
            Part(f"block {n} ({at})", (n, self.answers.within(at)))
            for n, at in enumerate(space.layout.blocks)
        ]
        paint = partial(
            teach_block, per_tile=attrs["parameters"] if self.strategy == "paper" else None
        )
        return [
            withdraw,
            Phase("model", Runs.IN_CLIENT, self.prepare),
            Phase(name, parts, paint, scratch=("taught",)),
            Phase("count", Runs.IN_CLIENT, partial(self.count_pixels, name), (name,)),
            table,
            publish,
        ]


def teaching_phases(claim: Claim, strategy: str | None = None) -> list[Phase]:
    """What brings `taught_labels` up to date with the answers; by default as it was painted last.

    While it is painted, the store's metadata does not list it, so that no reader sees half a map.
    """
    attrs = claim.attrs
    painting = _Painting(claim, strategy or (attrs.get("taught") or attrs).get("strategy", "scene"))
    if painting.unused:
        log.warning(
            "%d stored answers lie off this scene's valid pixels; they are kept.", painting.unused
        )
    if painting.answers.batches < attrs.get("answer_batches", 0):
        warn_if_behind(painting.scene.result)
    return painting.phases(claim.workspace)


def repaint(
    result: Result,
    strategy: str | None = "scene",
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
