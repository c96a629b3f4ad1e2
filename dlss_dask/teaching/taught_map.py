"""The phases that paint `taught_labels`, its confidence and its class table from the answers."""

import hashlib
import logging
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from dlss_dask.active.gaussian_process import GaussianProcess
from dlss_dask.engine.executors import LIGHT_JOB, ExecutorChoice
from dlss_dask.engine.job import Job, JobSpec, start_job
from dlss_dask.engine.progress import Listener
from dlss_dask.engine.store_writer import StoreWriter, new_key
from dlss_dask.engine.targets import ResultUpdate
from dlss_dask.engine.workspace import Workspace
from dlss_dask.errors import InputError
from dlss_dask.phases import ArraySpec, Granularity, Phase, TaskSpec
from dlss_dask.store.answers.answer_log import Answers, warn_if_behind
from dlss_dask.store.manifest import Inventory, mark_complete, own_arrays
from dlss_dask.store.result import Result
from dlss_dask.teaching.answered_scene import AnsweredScene
from dlss_dask.teaching.taught_blocks import BYTES_PER_PIXEL, NOVEL, PaintOptions, teach_block
from dlss_dask.teaching.training import coverage_warning

log = logging.getLogger("dlss_dask")

_MAPS = frozenset({"taught_labels", "taught_confidence"})
OUTPUTS = _MAPS | {"taught_class", "taught_class_name", "taught_class_color", "taught_class_pixels"}
_MUCH_NOVEL = 0.1  # of the pixels; more is worth a warning
_LISTED_BATCHES = 8


def _outputs(attrs: Mapping[str, Any]) -> frozenset[str]:
    return OUTPUTS | {"novelty"} if attrs.get("applied") else OUTPUTS


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _answer_notes(answers: Answers) -> list[str]:
    """Answers outlast their input, which is right only if the new one shows the same ground."""
    if not answers.carried:
        return []
    numbers = [
        number
        for number, batch in enumerate(answers.log, 1)
        if batch.same_scene and batch.other_input and batch.size
        if batch.name not in answers.withdrawn
    ]
    flags = " ".join(f"--withdraw {number}" for number in numbers[:_LISTED_BATCHES])
    more = f" (and {len(rest)} more batches)" if (rest := numbers[_LISTED_BATCHES:]) else ""
    return [
        f"{answers.carried:,} answer(s) were given for another input of the same shape, before "
        "--overwrite replaced it. Unless this one shows the same ground, taught_labels is wrong: "
        f"withdraw them with `dlss-dask teach STORE {flags}`{more}, or segment into a new store."
    ]


class _Painting:
    """Brings one store's taught map up to date."""

    def __init__(self, claim: StoreWriter, strategy: str) -> None:
        self.attrs, self.strategy = claim.attrs, strategy
        self.scene = AnsweredScene(Result(claim.workspace.store, claim.attrs))
        self.answers: Answers = self.scene.log.read()
        self.outputs = _outputs(claim.attrs)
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
        heritage = self.scene.inheritance
        inherited = heritage.values(answers.register).tolist() if heritage else []
        self.teaches = bool(self.count or any(inherited))
        self.drawn_from = _digest(points, areas, inherited, strategy, self.attrs["run"])
        """What the pixels' values follow from. A new name or colour leaves it as it is."""
        edited = [(one.value, one.name, one.color) for one in answers.register if one.declared]
        # Without these three, the digest is format 1's.
        further = filter(None, (areas, edited, inherited))
        self.digest = _digest(points, answers.classes, *further)

    @property
    def wanted(self) -> dict[str, Any] | None:
        taught = {"answers": self.count, "strategy": self.strategy, "digest": self.digest}
        return taught if self.teaches else None

    def withdraw(self, space: Workspace, keep: frozenset[str] = frozenset()) -> None:
        attrs, root = self.attrs, space.store.location
        attrs.update(taught=None, taught_warning=None, answer_batches=0, strategy=self.strategy)
        attrs["arrays"] = sorted(self.outputs.union(attrs["arrays"]))
        if attrs["status"] == "complete":
            space.check_lease()
            mark_complete(space.store, attrs, ())
        for name in (self.outputs - keep).intersection(root.entries()):
            (root / name).discard()

    def prepare(self, model: GaussianProcess, space: Workspace) -> None:
        result = self.scene.result
        space.save("model", 0, **model.arrays())
        dtype = np.min_scalar_type(max(one.value for one in self.answers.register)).type
        space.create(ArraySpec("taught_labels", dtype, "taught class"), result.georeference)
        sure = ArraySpec("taught_confidence", np.float32, "chance that taught_labels is right")
        space.create(sure, result.georeference)
        if "novelty" in self.outputs:
            space.create(
                ArraySpec("novelty", np.float32, "unlike anything taught"), result.georeference
            )
        self.warning = coverage_warning(result, self.scene.training(self.answers))

    def count_pixels(self, painted: str, space: Workspace) -> None:
        self.pixels, novel = {}, 0
        for saved in space.load_each(painted):
            novel += int(saved["novel"])
            for value, count in zip(
                saved["values"].tolist(), saved["pixels"].tolist(), strict=True
            ):
                self.pixels[value] = self.pixels.get(value, 0) + count
        if applied := self.attrs.get("applied"):
            applied["novel_share"] = share = novel / sum(self.pixels.values())
            text = f"{share:.1%} of the pixels are unlike anything taught (novelty above {NOVEL})."
            if share > _MUCH_NOVEL and not self.warning:
                self.warning = f"{text} Their classes may be wrong: look at them, and run `ask`."
            else:
                log.info(text)

    def write_table(self, space: Workspace) -> None:
        heritage, register = self.scene.inheritance, self.answers.register
        shown = {
            *self.answers.counts,
            *self.pixels,
            *(heritage.values(register) if heritage else ()),
        }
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
            taught_warning=self.warning if self.teaches else None,
            answer_notes=_answer_notes(self.answers),
            answer_batches=self.answers.batches,
            cluster_names={str(at[1]): name for at, name in clusters if at and at[0] == edition},
        )

    def phases(self, space: Workspace) -> list[Phase]:
        attrs, publish = self.attrs, Phase("publish", Granularity.IN_CLIENT, self.publish)
        shown = attrs.get("taught")
        whole = shown and not any(Inventory(space.store).missing(self.outputs & {*attrs["arrays"]}))
        if shown == self.wanted and (whole or not shown):
            return [publish]
        if taken := sorted((self.outputs - own_arrays(attrs)) & {*space.store.location.entries()}):
            raise InputError(f"{space.store} holds your own {taken[0]}. Rename it there first.")
        table = Phase("table", Granularity.IN_CLIENT, self.write_table)
        if (
            whole
            and _MAPS.issubset(attrs["arrays"])
            and attrs.get("taught_from") == self.drawn_from
        ):
            self.pixels = {
                c.value: c.pixels or 0 for c in self.scene.result.classes("taught_labels")
            }
            return [
                Phase(
                    "withdraw",
                    Granularity.IN_CLIENT,
                    partial(self.withdraw, keep=_MAPS | {"novelty"}),
                ),
                table,
                publish,
            ]
        withdraw = Phase("withdraw", Granularity.IN_CLIENT, self.withdraw)
        if not (lesson := self.teaches and self.scene.lesson(self.answers)):
            self.teaches = False
            return [withdraw, publish]
        name = f"taught/{new_key()}/teach"
        parts = [
            TaskSpec(f"block {n} ({at})", (n, self.answers.within(at)))
            for n, at in enumerate(space.layout.blocks)
        ]
        paint = partial(
            teach_block, manner=PaintOptions.of(self.scene, lesson.model, self.strategy)
        )
        return [
            withdraw,
            Phase("model", Granularity.IN_CLIENT, partial(self.prepare, lesson.model)),
            Phase(name, parts, paint, scratch=("taught",)),
            Phase("count", Granularity.IN_CLIENT, partial(self.count_pixels, name), (name,)),
            table,
            publish,
        ]


def teaching_phases(claim: StoreWriter, strategy: str | None = None) -> list[Phase]:
    """What brings `taught_labels` up to date with the answers; by default as it was painted last.

    While it is painted, the store's metadata does not list it, so that no reader sees half a map.
    """
    attrs = claim.attrs
    painting = _Painting(claim, strategy or (attrs.get("taught") or attrs).get("strategy", "scene"))
    if painting.unused:
        log.warning(
            "%d stored answers lie off this scene's valid pixels; they are kept.", painting.unused
        )
    for note in _answer_notes(painting.answers):
        log.warning(note)
    if painting.answers.batches < attrs.get("answer_batches", 0):
        warn_if_behind(painting.scene.result)
    return painting.phases(claim.workspace)


def repaint(
    result: Result,
    strategy: str | None = "scene",
    where: ExecutorChoice | None = None,
    progress: bool | Listener = False,
) -> Job:
    """Start bringing `taught_labels` up to date, after any other writer has finished."""
    order = JobSpec(
        ResultUpdate(result, _outputs(result.attrs)),
        [partial(teaching_phases, strategy=strategy)],
        task_bytes=BYTES_PER_PIXEL * result.blocks.largest,
        small=lambda _: math.prod(result.shape) <= LIGHT_JOB,
    )
    return start_job(order, where or ExecutorChoice(), progress)
