"""The phases that paint `taught_labels`, its confidence, novelty and table from the answers."""

import hashlib
import logging
import math
from collections import Counter
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dlss_dask.active.classifier import Classifier, Prediction
from dlss_dask.active.novelty import MANY_NOVEL, NOVEL, chance_of_a_taught_class
from dlss_dask.engine.executors import LIGHT_JOB
from dlss_dask.engine.job import JobSpec
from dlss_dask.engine.store_writer import StoreWriter, new_key
from dlss_dask.engine.targets import ResultUpdate
from dlss_dask.engine.workspace import Workspace
from dlss_dask.errors import InputError
from dlss_dask.phases import ArraySpec, Granularity, Phase, TaskOutput, TaskSpec
from dlss_dask.scene.preprocessing.gap_filling import known_share
from dlss_dask.store.answers.answer_log import warn_if_behind
from dlss_dask.store.answers.areas import Area
from dlss_dask.store.answers.replay import Answers, rasterize_answers
from dlss_dask.store.group import WORK, Store
from dlss_dask.store.manifest import STAGED_MAP, Inventory, mark_complete, own_arrays
from dlss_dask.store.result import Result
from dlss_dask.teaching.algorithm_3 import relabel_tiles
from dlss_dask.teaching.answered_scene import AnsweredScene
from dlss_dask.teaching.descriptor_reader import DescriptorReader
from dlss_dask.teaching.training import coverage_warning
from dlss_dask.tiling import Window

log = logging.getLogger("dlss_dask")

_MAPS = frozenset({"taught_labels", "taught_confidence"})
_TABLE = {"taught_class", "taught_class_name", "taught_class_color", "taught_class_pixels"}
OUTPUTS = _MAPS | _TABLE | {"novelty"}
_LISTED_BATCHES = 8
BYTES_PER_PIXEL = 250
"""What painting a block needs: its features as float16 and float32, nodes, trees and labels."""


@dataclass(frozen=True)
class PaintOptions:
    """The settings for painting a taught map, beside the stored model."""

    per_tile: Mapping[str, Any] | None = None
    """The settings of DLSS, if Algorithm 3 labels each tile."""
    by_cluster: np.ndarray | None = None
    """The class of each value of `labels`, while the clusters are all that was taught."""

    @classmethod
    def of(cls, scene: AnsweredScene, strategy: str) -> "PaintOptions":
        per_tile = scene.result.attrs["parameters"] if strategy == "paper" else None
        if not (source := scene.source_examples):
            return cls(per_tile)
        answers = scene.log.read()
        values = source.values(answers.registry)
        plain = source.from_clusters and values.all() and not answers.counts
        return cls(per_tile, np.concatenate([[0], values]) if plain else None)


def predict(
    model: Classifier, reader: DescriptorReader, window: Window
) -> tuple[np.ndarray, Prediction]:
    """Which pixels of a window have data, and what the classifier says of those."""
    padded, wider = reader.padded_window(window)
    valid = padded.valid[window.within(wider)]
    pixels = np.argwhere(valid) + np.subtract(window[:2], wider[:2])
    found = model.predict_window(padded, pixels)
    if isinstance(known := known_share(reader.space, window), np.ndarray):
        known = known[valid]
        chances = known[:, None] * found.probabilities + (1 - known[:, None]) / model.values.size
        found = found._replace(confidence=known * found.confidence, probabilities=chances)
    return valid, found


def teach_block(
    space: Workspace,
    block: int,
    answered: Sequence[tuple[int, Area]],
    *,
    options: PaintOptions,
    staged: str,
) -> TaskOutput:
    """Write a block of the taught maps, and count its pixels per class and the novel ones."""
    window = space.layout.blocks[block]
    model = Classifier.from_arrays(space.load(f"{staged}/model"))
    valid, found = predict(model, DescriptorReader(space), window)
    labels, known = np.zeros(window.shape, np.int32), rasterize_answers(answered, window) * valid
    confidence, novelty = np.zeros((2, *window.shape), np.float32)
    labels[valid], confidence[valid], novelty[valid] = found[:3]
    if options.by_cluster is not None:
        labels = options.by_cluster[space.store.read("labels", window)]
        confidence = space.store.read("confidence", window) * chance_of_a_taught_class(novelty)
    if options.per_tile is not None:
        places = map(tuple, (np.argwhere(known) + window[:2]).tolist())
        seeds = dict(zip(places, known[known > 0].tolist(), strict=True))
        predicted, labels = labels, relabel_tiles(space, block, labels, seeds, options.per_tile)
        overruled = labels != predicted
        confidence = np.where(overruled, np.minimum(confidence, 1 - confidence), confidence)
    labels[known > 0], confidence[known > 0], novelty[known > 0] = known[known > 0], 1, 0
    space.write(f"{staged}/taught_labels", window, labels)
    space.write(f"{staged}/taught_confidence", window, confidence)
    space.write(f"{staged}/novelty", window, novelty)
    values, counts = np.unique(labels[valid], return_counts=True)
    return {"values": values, "pixels": counts, "novel": (novelty > NOVEL).sum()}


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _answer_notes(answers: Answers) -> list[str]:
    """Answers outlast their input, which is right only if the new one shows the same ground."""
    if not answers.other_input:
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
        f"{answers.other_input:,} answer(s) were given for another input of the same shape, before "
        "--overwrite replaced it. Unless this one shows the same ground, taught_labels is wrong: "
        f"withdraw them with `dlss-dask teach STORE {flags}`{more}, or segment into a new store."
    ]


class _TaughtMapUpdate:
    """One update of a taught map. The digests are stored: their parts must not change."""

    def __init__(self, writer: StoreWriter, strategy: str) -> None:
        self.attrs, self.strategy = writer.attrs, strategy
        self.scene = AnsweredScene(Result(writer.workspace.store, writer.attrs))
        self.answers: Answers = self.scene.log.read()
        self.work = f"taught/{new_key()}"
        self.folder = f"{WORK}/{writer.workspace.key}/{self.work}"
        self.staged = Store(writer.workspace.cached_folder(self.work))
        """Where the new arrays are made, while readers keep the old ones."""
        self.pixels: Counter[int] = Counter()
        self.warning: str | None = writer.attrs.get("taught_warning")

        answers = self.answers
        valid = self.scene.reader.valid(answers.points[:, :2])
        points = sorted(((r, c), value) for r, c, value in answers.points[valid].tolist())
        areas = [
            (a.value, _digest(a.area.runs.tobytes())) for a in answers.areas + answers.clusters
        ]
        self.unused = answers.elsewhere + int((~valid).sum())
        spectra = [(one.batch.name, _digest(one.values.tolist())) for one in answers.libraries]
        outside = sum(len(one.answer_values) for one in answers.libraries)
        self.count = len(points) + len(areas) + outside
        source_examples = self.scene.source_examples
        transferred = source_examples.values(answers.registry).tolist() if source_examples else []
        self.transferred, self.has_labels = transferred, bool(self.count or any(transferred))
        since_format_3 = spectra + ["no context"] * (not answers.context)
        self.pixels_digest = _digest(
            points, areas, transferred, strategy, self.attrs["run"], *since_format_3
        )
        """What the pixels' values follow from. A new name or colour leaves it as it is."""
        edited = [(one.value, one.name, one.color) for one in answers.registry if one.declared]
        # Without these, the digest is format 1's.
        further = filter(None, (areas, edited, transferred, since_format_3))
        self.digest = _digest(points, answers.classes, *further)

    @property
    def taught_attribute(self) -> dict[str, Any] | None:
        taught = {"answers": self.count, "strategy": self.strategy, "digest": self.digest}
        return taught if self.has_labels else None

    def unpublish(self, space: Workspace) -> None:
        """Remove the map, once no answer is left."""
        attrs, root = self.attrs, space.store.location
        attrs.pop(STAGED_MAP, None)
        attrs.pop("novel_share", None)
        attrs.update(taught=None, taught_warning=None, answer_batches=0, strategy=self.strategy)
        attrs["arrays"] = sorted(OUTPUTS.union(attrs["arrays"]))
        if attrs["status"] == "complete":
            space.check_lease()
            mark_complete(space.store, attrs, ())
        for name in OUTPUTS.intersection(root.entries()):
            (root / name).discard()

    def prepare(self, model: Classifier, space: Workspace) -> None:
        result = self.scene.result
        space.save(f"{self.work}/model", 0, **model.arrays())
        dtype = np.min_scalar_type(max(one.value for one in self.answers.registry)).type
        for array in (
            ArraySpec("taught_labels", dtype, "taught class"),
            ArraySpec("taught_confidence", np.float32, "chance that taught_labels is right"),
            ArraySpec("novelty", np.float32, "unlike anything taught"),
        ):
            self.staged.create_layer(array, space.layout.blocks, result.georeference)
        self.warning = coverage_warning(result, self.scene.training(self.answers))

    def count_pixels(self, painted: str, space: Workspace) -> None:
        self.pixels, novel = Counter(), 0
        for saved in space.load_each(painted):
            novel += int(saved["novel"])
            values, counts = saved["values"].tolist(), saved["pixels"].tolist()
            self.pixels.update(dict(zip(values, counts, strict=True)))
        self.attrs["novel_share"] = share = novel / self.pixels.total()
        if applied := self.attrs.get("applied"):
            applied["novel_share"] = share
        text = f"{share:.1%} of the pixels are unlike anything taught (novelty above {NOVEL})."
        if share > MANY_NOVEL and len(self.pixels) > 1:
            text += (
                " Their classes may be wrong: look at `novelty`, and run `ask`, or leave them out "
                "with `export --min-confidence`."
            )
            self.warning = " ".join(filter(None, [text, self.warning]))
        elif novel or applied:
            log.info(text)

    def write_table(self, arrays: Set[str], _: Workspace) -> None:
        """Write the last of the new `arrays`, and name them for `StoreWriter.finish`."""
        shown = {*self.answers.counts, *self.pixels, *self.transferred}
        classes = [one for one in self.answers.legend_classes(shown) if one.value in shown]
        store, dim = self.staged, ["taught_class"]
        store.put("taught_class", dim, np.array([one.value for one in classes], np.int32))
        store.put("taught_class_name", dim, [one.name for one in classes])
        store.put("taught_class_color", dim, [one.color for one in classes])
        store.put("taught_class_pixels", dim, [self.pixels[one.value] for one in classes])
        self.attrs[STAGED_MAP] = {"folder": self.folder, "arrays": sorted(arrays)}
        self.attrs["arrays"] = sorted({*arrays, *self.attrs["arrays"]})
        self.attrs["strategy"] = self.strategy
        if self.warning:
            log.warning(self.warning)

    def publish(self, _: Workspace) -> None:
        names = {one.value: one.name for one in self.answers.registry}
        clusters = ((a.outline.cluster, names[a.value]) for a in self.answers.clusters)
        edition = self.scene.result.edition
        self.attrs.update(
            taught=self.taught_attribute,
            taught_from=self.pixels_digest,
            taught_warning=self.warning if self.has_labels else None,
            answer_notes=_answer_notes(self.answers),
            answer_batches=self.answers.batches,
            cluster_names={str(at[1]): name for at, name in clusters if at and at[0] == edition},
        )

    def phases(self, space: Workspace) -> list[Phase]:
        attrs, shown = self.attrs, self.attrs.get("taught")
        publish = Phase("publish", Granularity.IN_CLIENT, self.publish, scratch=("taught",))
        ours = OUTPUTS.intersection(attrs["arrays"])
        whole = shown and not any(Inventory(space.store).missing(ours, attrs))
        if shown == self.taught_attribute and (whole or not shown):
            return [publish]
        if taken := sorted((OUTPUTS - own_arrays(attrs)) & {*space.store.location.entries()}):
            raise InputError(f"{space.store} holds your own {taken[0]}. Rename it there first.")
        painted = whole and _MAPS.issubset(ours) and STAGED_MAP not in attrs
        if painted and attrs.get("taught_from") == self.pixels_digest:
            classes = self.scene.result.classes("taught_labels")
            self.pixels = Counter({one.value: one.pixels or 0 for one in classes})
            table = partial(self.write_table, _TABLE)
            return [Phase("table", Granularity.IN_CLIENT, table), publish]
        if not (fit := self.has_labels and self.scene.fit(self.answers)):
            self.has_labels = False
            return [Phase("withdraw", Granularity.IN_CLIENT, self.unpublish), publish]
        name = f"{self.work}/teach"
        parts = [
            TaskSpec(f"block {n} ({at})", (n, self.answers.within(at)))
            for n, at in enumerate(space.layout.blocks)
        ]
        options = PaintOptions.of(self.scene, self.strategy)
        return [
            Phase("model", Granularity.IN_CLIENT, partial(self.prepare, fit.model)),
            Phase(name, parts, partial(teach_block, options=options, staged=self.work)),
            Phase("count", Granularity.IN_CLIENT, partial(self.count_pixels, name), (name,)),
            Phase("table", Granularity.IN_CLIENT, partial(self.write_table, OUTPUTS)),
            publish,
        ]


def teaching_phases(writer: StoreWriter, strategy: str | None = None) -> list[Phase]:
    """What brings `taught_labels` up to date with the answers; by default as it was painted last.

    It is painted among the work files, so that the last map stays readable until it is whole.
    """
    attrs = writer.attrs
    update = _TaughtMapUpdate(
        writer, strategy or (attrs.get("taught") or attrs).get("strategy", "scene")
    )
    if update.unused:
        log.warning(
            "%d stored answers lie off this scene's valid pixels; they are kept.", update.unused
        )
    for note in _answer_notes(update.answers):
        log.warning(note)
    if update.answers.batches < attrs.get("answer_batches", 0):
        warn_if_behind(update.scene.result)
    return update.phases(writer.workspace)


def repaint_spec(result: Result, strategy: str | None = "scene") -> JobSpec:
    """The job that brings `taught_labels` up to date, after any other writer has finished."""
    return JobSpec(
        ResultUpdate(result, OUTPUTS),
        [partial(teaching_phases, strategy=strategy)],
        task_bytes=BYTES_PER_PIXEL * result.blocks.largest,
        small=lambda _: math.prod(result.shape) <= LIGHT_JOB,
    )
