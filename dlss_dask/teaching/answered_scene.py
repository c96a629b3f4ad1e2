"""A finished store's nodes, field and answers, from which queries and taught maps follow."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property

import numpy as np

from dlss_dask.active.class_names import clean_label, same_label
from dlss_dask.active.field import Field, field_basis
from dlss_dask.active.learner import Lesson, room_in, typical_pixel
from dlss_dask.arguments import Source
from dlss_dask.diffusion.settings import MAX_CLASSES
from dlss_dask.engine.workspace import Workspace
from dlss_dask.errors import InputError
from dlss_dask.phases import Findings
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.layers import layer_of
from dlss_dask.scene.reduction import load_nodes
from dlss_dask.store.answers import AnswerLog, Answers, Pixel
from dlss_dask.store.result import Result
from dlss_dask.teaching.sheets import Row, pixel_of
from dlss_dask.tiling import Window

MAX_ANSWERS = 100_000


def prepare_field(space: Workspace) -> Findings:
    """The field's basis, which is kept so that asking and teaching build no graph."""
    basis, reach = field_basis(load_nodes(space))
    return {"basis": basis, "reach": reach}


def inside(window: Window, pixels: Iterable[Pixel]) -> Iterator[tuple[Pixel, Pixel]]:
    """Each pixel that lies in the window, with its position there."""
    for row, col in pixels:
        if 0 <= row - window.row < window.height and 0 <= col - window.col < window.width:
            yield (row, col), (row - window.row, col - window.col)


class AnsweredScene:
    """What `ask`, `teach` and the labelling page share."""

    def __init__(self, result: Result, mask: Source | None = None) -> None:
        self.result, self.log = result, AnswerLog(result)
        self.space = Workspace.of(result)
        self._mask: Cube | None = None if mask is None else layer_of(result, mask, "mask")
        self._nodes_at: dict[Pixel, int] = {}

    @cached_property
    def field(self) -> Field:
        saved = self.space.load("field")
        return Field(load_nodes(self.space), saved["basis"], float(saved["reach"]))

    def nodes_at(self, pixels: Iterable[Pixel]) -> np.ndarray:
        """Each pixel's node; -1 for nodata."""
        pixels = list(pixels)
        if new := [pixel for pixel in pixels if pixel not in self._nodes_at]:
            values = self.space.array("node_map").vindex[tuple(np.array(new).T)]
            self._nodes_at.update(zip(new, self.field.nodes.index[values].tolist(), strict=True))
        return np.array([self._nodes_at[pixel] for pixel in pixels], int)

    def usable(self, answers: Answers) -> dict[Pixel, int]:
        """The class value of each answer that is not on nodata."""
        values = answers.values()
        return {
            p: values[p] for p, node in zip(values, self.nodes_at(values), strict=True) if node >= 0
        }

    def lesson(self, values: Mapping[Pixel, int]) -> Lesson:
        return Lesson.of(self.field, self.nodes_at(values), np.array(list(values.values())))

    def open_pixels(self, window: Window, seen: Iterable[Pixel]) -> tuple[np.ndarray, np.ndarray]:
        """A window's node map, and which of its pixels can be asked about."""
        node_map = self.space.read("node_map", window)
        allowed = node_map > 0
        if self._mask is not None:
            allowed &= np.nan_to_num(self._mask.read(window)[..., 0]) != 0
        for _, position in inside(window, seen):
            allowed[position] = False
        return node_map, allowed

    def queries(self, answers: Answers, count: int) -> list[Pixel]:
        """The pixels whose answers would help the whole scene most."""
        nodes, blocks = self.field.nodes, self.result.blocks
        room, home = np.zeros((2, len(nodes.means)), int)  # a node is asked in its fullest block
        for number, window in enumerate(blocks):
            here = room_in(nodes, *self.open_pixels(window, answers.labels))
            home[here > room], room = number, np.maximum(room, here)
        values = self.usable(answers)
        classes = np.unique(np.array(list(values.values()), int), return_inverse=True)[1]
        skipped = self.nodes_at(pixel for pixel, label in answers.labels.items() if not label)
        chosen = self.field.choose(
            count, room, self.nodes_at(values), classes, skipped[skipped >= 0]
        )
        found = {}
        for block in np.unique(home[chosen]).tolist():
            window = blocks[block]
            features = self.space.read("features", window)
            node_map, allowed = self.open_pixels(window, answers.labels)
            for place in np.flatnonzero(home[chosen] == block).tolist():
                row, col = typical_pixel(nodes, chosen[place], features, node_map, allowed)
                allowed[row, col], found[place] = False, (window.row + row, window.col + col)
        return [found[place] for place in sorted(found)]

    def checked(self, rows: Iterable[Row], source: str) -> dict[Pixel, str]:
        """The rows' labels by pixel. Any bad row is reported, and then none is returned."""
        height, width = self.result.shape
        labels: dict[Pixel, str] = {}
        places: dict[Pixel, str] = {}
        problems: dict[str, str] = {}
        rows = list(rows)
        for row in rows:
            try:
                if row.problem:
                    raise InputError(row.problem)
                pixel = pixel_of(row.cells, self.result.georeference)
                label = clean_label(row.cells.get("label"))
                if not (0 <= pixel[0] < height and 0 <= pixel[1] < width):
                    raise InputError(
                        f"pixel {pixel} is outside the scene, whose rows are 0 to {height - 1} "
                        f"and columns 0 to {width - 1}"
                    )
                if label and labels.get(pixel) and not same_label(label, labels[pixel]):
                    raise InputError(f"{label!r} contradicts {labels[pixel]!r} on {places[pixel]}")
                if not labels.get(pixel):
                    labels[pixel], places[pixel] = label, row.place
            except InputError as error:
                problems[row.place] = str(error)
        for pixel, node in zip(labels, self.nodes_at(labels), strict=True):
            if node < 0 and labels[pixel]:
                problems[places[pixel]] = f"pixel {pixel} is nodata"
        if lines := [
            f"  {row.place}: {problems[row.place]}" for row in rows if row.place in problems
        ]:
            more = [f"  and {len(lines) - 20} more"] * (len(lines) > 20)
            head = f"Nothing was applied, because of {len(lines)} problem(s) in {source}:"
            raise InputError("\n".join([head, *lines[:20], *more]))
        return labels

    def record(self, labels: Mapping[Pixel, str]) -> int:
        """Store what is new among checked labels, and return how many answers that is.

        A blank marks its pixel as skipped, but never erases an answer.
        """
        known = self.log.read().labels
        new = {
            pixel: label
            for pixel, label in labels.items()
            if pixel not in known or (label and not same_label(label, known[pixel]))
        }
        after = [label.casefold() for label in (known | new).values() if label]
        if len(set(after)) > MAX_CLASSES or len(after) > MAX_ANSWERS:
            raise InputError(
                f"Nothing was applied: that would make {len(after):,} answers in {len(set(after))} "
                f"classes, and the limits are {MAX_ANSWERS:,} and {MAX_CLASSES}."
            )
        self.log.add(new)
        return sum(map(bool, new.values()))
