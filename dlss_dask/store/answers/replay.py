"""What stands of a store's answers, once its batches are replayed in order."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dlss_dask.active.class_names import class_values
from dlss_dask.scene.transfer.spectral_library import SpectralLibrary
from dlss_dask.store.answers.areas import Area
from dlss_dask.store.answers.class_registry import ClassRegistry, TaughtClass
from dlss_dask.tiling import Window

Pixel = tuple[int, int]


class Outline(NamedTuple):
    """An answer for many pixels, as it was given."""

    label: str | None
    """None erases what earlier outlines say there."""
    area: Area
    cluster: tuple[str, int] | None = None
    """For a named cluster, whose area is a sample: which `labels` it is from, and its value."""


@dataclass(frozen=True)
class Batch:
    """One file of the log."""

    name: str
    content: Mapping[str, Any]
    outlines: Sequence[Outline]
    same_scene: bool
    other_input: bool = False
    """Whether it is known to have been given for another input, perhaps on the same grid."""
    library: SpectralLibrary | None = None

    @cached_property
    def size(self) -> int:
        if self.library:
            return len({*_library_answers(self.library)})
        return sum(bool(label) for *_, label in self.content["answers"]) + sum(
            bool(outline.label) for outline in self.outlines
        )


def _library_answers(library: SpectralLibrary) -> Iterable[object]:
    """Which answer each row is from: a spectrum is one, and so is another scene's polygon."""
    return range(len(library.labels)) if library.groups is None else library.groups.tolist()


class LibraryAnswer(NamedTuple):
    """A batch of spectra from outside the scene."""

    batch: Batch
    library: SpectralLibrary
    values: np.ndarray
    """Each one's class; 0 if that was deleted."""

    @property
    def answer_values(self) -> list[int]:
        by_answer = dict(zip(_library_answers(self.library), self.values.tolist(), strict=True))
        return [value for value in by_answer.values() if value]


class AreaAnswer(NamedTuple):
    """A line, polygon, stroke or named cluster, less what later answers cover."""

    name: str
    """The batch and its place there, by which it is withdrawn."""
    value: int
    area: Area
    outline: Outline

    @property
    def batch(self) -> str:
        return self.name.partition("/")[0]


@dataclass
class Answers:
    """The training labels that stand, in the rows and columns of the store's maps."""

    log: Sequence[Batch]
    withdrawn: set[str]
    registry: ClassRegistry = field(default_factory=ClassRegistry)
    labels: dict[Pixel, str] = field(default_factory=dict)
    """Each pixel's class by its present name; "" if it was skipped."""
    as_written: dict[Pixel, str] = field(default_factory=dict)
    """The same as it was written."""
    given_in: dict[Pixel, str] = field(default_factory=dict)
    """The name of the batch that last spoke of each pixel."""
    areas: list[AreaAnswer] = field(default_factory=list)
    clusters: list[AreaAnswer] = field(default_factory=list)
    libraries: list[LibraryAnswer] = field(default_factory=list)
    elsewhere: int = 0
    """How many answers are kept for another scene, or for pixels outside the maps."""
    other_input: int = 0
    """How many of those that stand were given for another input on this grid."""
    context: bool = True
    """Whether a pixel's surroundings count towards its class."""

    @property
    def batches(self) -> int:
        return len(self.log)

    @cached_property
    def _values(self) -> dict[Pixel, int]:
        by_name = {one.name: one.value for one in self.registry}
        return {pixel: by_name[label] for pixel, label in self.labels.items() if label}

    def values(self) -> dict[Pixel, int]:
        """The class value of each pixel that was answered by itself."""
        return self._values

    @cached_property
    def points(self) -> np.ndarray:
        """The same as rows of (row, col, value)."""
        return np.array([(*at, value) for at, value in self._values.items()], int).reshape(-1, 3)

    @cached_property
    def counts(self) -> Counter[int]:
        """The number of answers by class value."""
        drawn = (answer.value for answer in (*self.areas, *self.clusters))
        outside = (value for one in self.libraries for value in one.answer_values)
        return Counter([*self._values.values(), *drawn, *outside])

    @property
    def classes(self) -> dict[str, int]:
        """The value in `taught_labels` of each class that has answers."""
        return {one.name: one.value for one in self.registry if one.value in self.counts}

    @cached_property
    def skipped(self) -> list[Pixel]:
        return [pixel for pixel, label in self.labels.items() if not label]

    def legend_classes(self, also: Iterable[int] = ()) -> list[TaughtClass]:
        """The classes that have answers, were declared or have one of these values, by value."""
        shown = {*self.counts, *also}
        found = (one for one in self.registry if one.declared or one.value in shown)
        return sorted(found, key=lambda one: one.value)

    @cached_property
    def _boxes(self) -> np.ndarray:
        return np.array([answer.area.box for answer in self.areas], int).reshape(-1, 4)

    def within(self, window: Window) -> list[tuple[int, Area]]:
        """The answered pixels of a window by class value. Points come last, as they win."""
        near = (self.areas[place] for place in np.flatnonzero(_overlap(self._boxes, window)))
        found = [(answer.value, answer.area.within(window)) for answer in near]
        offsets = self.points[:, :2] - window[:2]
        points = self.points[((offsets >= 0) & (offsets < window.shape)).all(axis=1)]
        values = np.unique(points[:, 2]).tolist()
        return found + [(v, Area.of_pixels(points[points[:, 2] == v, :2])) for v in values]

    def holds(self, pixels: np.ndarray) -> np.ndarray:
        """Which rows of (row, col) lie in an answered area."""
        return np.any([answer.area.holds(pixels) for answer in self.areas], axis=0)

    def to_raster(self, window: Window) -> np.ndarray:
        """A window of the answers as a map, with 0 where there is none. It ignores clusters."""
        return rasterize_answers(self.within(window), window)


def rasterize_answers(parts: Sequence[tuple[int, Area]], window: Window) -> np.ndarray:
    """What `Answers.within` gives, as a map of the window."""
    values = np.zeros(window.shape, np.int32)
    for value, area in parts:
        values[tuple((area.pixels() - window[:2]).T)] = value
    return values


def _overlap(boxes: np.ndarray, window: Window) -> np.ndarray:
    before = boxes[:, :2] < np.add(window[:2], window.shape)
    return np.asarray((before & (boxes[:, :2] + boxes[:, 2:] > window[:2])).all(axis=1))


def _withdrawn_names(log: Sequence[Batch]) -> set[str]:
    """The names of withdrawn batches and outlines. A withdrawal can itself be withdrawn."""
    names: set[str] = set()
    for batch in reversed(log):
        if batch.name not in names:
            names.update(batch.content.get("withdraw", ()))
    return names


def _entries(batch: Batch, window: Window) -> Iterator[tuple[Pixel, str | None, bool]]:
    for row, col, label in batch.content["answers"]:
        row, col = row - window.row, col - window.col
        inside = batch.same_scene and 0 <= row < window.height and 0 <= col < window.width
        yield (row, col), label, inside


def _enter_format_1(registry: ClassRegistry, log: Sequence[Batch], window: Window) -> None:
    """Format 1 numbered the classes that had answers anew each time; its last numbering stays."""
    entries = [(at, label) for b in log for at, label, inside in _entries(b, window) if inside]
    used = {label.casefold() for label in dict(entries).values() if label}
    values = class_values(label for _, label in entries if label and label.casefold() in used)
    for label in values:
        registry.enter({label: label.casefold()}, values)


def _subtract_later_areas(outlines: Sequence[tuple[str, AreaAnswer]]) -> list[AreaAnswer]:
    """Each batch's areas, less what those of later batches cover."""
    boxes = np.array([answer.area.box for _, answer in outlines], int).reshape(-1, 4)
    last, found = {batch: place for place, (batch, _) in enumerate(outlines)}, []
    for batch, answer in outlines:
        start, area = last[batch] + 1, answer.area
        if answer.value and (over := np.flatnonzero(_overlap(boxes[start:], area.box))).size:
            area = area.minus(
                [outlines[start + place][1].area.within(area.box) for place in over.tolist()]
            )
        if answer.value and area.size:
            found.append(answer._replace(area=area))
    return found


def replay(log: Sequence[Batch], window: Window) -> Answers:
    """The latest entry for a pixel holds. Withdrawn batches still reserve their classes' values."""
    answers = Answers(log, _withdrawn_names(log))
    registry, elsewhere = answers.registry, set()
    _enter_format_1(registry, [batch for batch in log if "classes" not in batch.content], window)
    points: dict[Pixel, tuple[str | None, str | None]] = {}
    outlines: list[tuple[str, str, str | None, Outline]] = []
    for batch in log:
        keys = dict(batch.content.get("classes", {}))
        if batch.same_scene:
            registry.enter(keys, batch.content.get("values"), batch.content.get("colors"))
        if batch.name in answers.withdrawn:
            continue
        answers.context = batch.content.get("context", answers.context)
        for pixel, label, inside in _entries(batch, window):
            if inside:
                points[pixel] = label, label and keys.setdefault(label, label.casefold())
                answers.given_in[pixel] = batch.name
            elif label:
                elsewhere.add((*pixel, *batch.content["shape"]))
        if not batch.same_scene:
            answers.elsewhere += len(batch.outlines)
            continue
        for place, outline in enumerate(batch.outlines):
            if (name := f"{batch.name}/{place}") not in answers.withdrawn:
                outlines.append((batch.name, name, outline.label and keys[outline.label], outline))
        for edit in batch.content.get("legend", ()):
            registry.apply(edit)

    for pixel, (label, key) in points.items():
        if label and key:  # withdrawing a batch of format 1 may bring back a corrected label
            registry.enter({label: key})
        if label == "":
            answers.labels[pixel] = answers.as_written[pixel] = ""
        elif label and (one := registry.get(key)):
            answers.labels[pixel], answers.as_written[pixel] = one.name, label
    drawn, clusters = [], {}
    for batch_name, name, key, outline in outlines:
        if (one := registry.get(key)) or key is None:
            area = outline.area.within(window).shifted(-window.row, -window.col)
            answer = AreaAnswer(name, one.value if one else 0, area, outline)
            answers.elsewhere += bool(one and not area.size)
            if outline.cluster:
                clusters[outline.cluster] = answer
            else:
                drawn.append((batch_name, answer))
    answers.areas = _subtract_later_areas(drawn)
    answers.clusters = [one for one in clusters.values() if one.value and one.area.size]
    answers.elsewhere += len(elsewhere)
    for batch in log:
        if batch.library and batch.name not in answers.withdrawn:
            classes = (registry.get(batch.content["classes"][x]) for x in batch.library.labels)
            if (values := np.array([one.value if one else 0 for one in classes])).any():
                answers.libraries.append(LibraryAnswer(batch, batch.library, values))
    foreign = {batch.name for batch in log if batch.other_input}
    answers.other_input = sum(
        answers.given_in[pixel] in foreign for pixel, label in answers.labels.items() if label
    ) + sum(one.batch in foreign for one in (*answers.areas, *answers.clusters))
    return answers
