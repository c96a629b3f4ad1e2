"""Checks lines and features, and turns them into labelled pixels and areas."""

import logging
from collections import Counter
from collections.abc import Callable, Collection

import numpy as np

from dlss_dask.active.class_names import same_label, whole_number
from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.labels.files.records import PIXEL, POSITIONS, Record, Records, cell_text
from dlss_dask.labels.label_rules import LabelReader
from dlss_dask.labels.rasterize import covered_pixels, subtract_area
from dlss_dask.labels.sheet_positions import SheetPositions, stated_pixel
from dlss_dask.store.answers.answer_log import Pixel
from dlss_dask.store.answers.areas import Area
from dlss_dask.tiling import Shape

log = logging.getLogger("dlss_dask")

_SHOWN = 20
"""Problems that are listed. More would scroll the first ones away."""
_NOTES = {
    "blank": "%d line(s) or polygon(s) in %s have no label, and were left out.",
    "outside": "%d feature(s) of %s lie outside the scene, and were left out.",
    "nowhere": "%d feature(s) of %s have no geometry, and were left out.",
    "moved": "%d point(s) of %s do not lie at their row and col. Their geometry was used.",
    "contested": "%d pixel(s) lie under features of two classes in %s, and were left out.",
}


class LabelledPixels:
    """The labelled points, areas and clusters of a sheet or vector file, on a scene's grid.

    `column` holds the classes; without one, everything has the label "1". Answers are `strict`:
    a point that lies outside the scene or contradicts another is a problem. A truth or mask
    may well cover more than the scene, and there such points are left out.
    """

    def __init__(
        self,
        source: Records,
        column: str | None,
        georef: Georeference | None,
        shape: Shape,
        *,
        strict: bool,
        known_clusters: Callable[[], Collection[int]] | None = None,
    ) -> None:
        self.points: dict[Pixel, str] = {}
        self.areas: list[tuple[str, Area]] = []
        self.clusters: dict[int, str] = {}
        self._source, self._column, self._shape, self._strict = source, column, shape, strict
        self._reader = LabelReader(source.rules)
        self._first: dict[Pixel | int, int] = {}
        self._problems: dict[int, str] = {}
        self._counts: Counter[str] = Counter()
        self._contested: set[Pixel] = set()
        self._known = known_clusters() if known_clusters and source.has("cluster") else None
        if source.vector:
            from dlss_dask.labels.feature_positions import footprints

            self._footprints = footprints(source, georef, shape)
        else:
            self._positions = SheetPositions(source, georef, shape)
        for index, record in enumerate(source.records):
            try:
                if record.problem:
                    raise InputError(record.problem)
                (self._add_feature if source.vector else self._add_line)(index, record)
            except InputError as error:
                self._problems[index] = str(error)
        self._leave_out_contested()

    def _label(self, record: Record) -> str:
        value = "1" if self._column is None else record.cells.get(self._column)
        if isinstance(value, list | dict):
            raise InputError("a label must be a name or a number")
        if record.place.startswith("line") and {"\r", "\n"} & set(value or ""):
            raise InputError("the label runs over several lines; check its quotation marks")
        return self._reader.read(value)

    def _add_line(self, index: int, record: Record) -> None:
        cells = record.cells
        if self._known is not None and not any(
            cell_text(cells.get(name)) for pair in POSITIONS for name in pair
        ):
            self._add_cluster(index, cell_text(cells.get("cluster")), self._label(record))
        else:
            pixel, mapped = self._positions.pixel(index)
            self._add_point(index, pixel, self._label(record), mapped)

    def _add_feature(self, index: int, record: Record) -> None:
        label, stated = self._label(record), [cell_text(record.cells.get(n)) for n in PIXEL]
        if (footprint := self._footprints.get(index)) is None:
            if any(stated):
                self._add_point(index, stated_pixel(record.cells), label, False)
            else:
                self._counts["nowhere"] += 1
            return
        for pixel in footprint.points:
            self._add_point(index, pixel, label, True)
            numbers = [text.removesuffix(".0") for text in stated]
            self._counts["moved"] += all(stated) and numbers != list(map(str, pixel))
        if footprint.area and footprint.area.size and label:
            self.areas.append((label, footprint.area))
        elif footprint.area:
            self._counts["blank" if footprint.area.size else "outside"] += 1

    def _contradiction(self, label: str, earlier: str, key: Pixel | int) -> InputError:
        place = self._source.records[self._first[key]].place
        return InputError(f"{label!r} contradicts {earlier!r} on {place}")

    def _add_cluster(self, index: int, text: str, label: str) -> None:
        known = self._known or [0]
        if (number := whole_number(text)) is None or number not in known:
            raise InputError(f"cluster {text!r:.40} is not among {min(known)} to {max(known)}")
        if label:
            self._first.setdefault(number, index)
            if not same_label(label, earlier := self.clusters.setdefault(number, label)):
                raise self._contradiction(label, earlier, number)

    def _add_point(self, index: int, pixel: Pixel, label: str, mapped: bool) -> None:
        height, width = self._shape
        if not (0 <= pixel[0] < height and 0 <= pixel[1] < width):
            if self._strict or not mapped:
                raise InputError(
                    f"pixel {pixel} is outside the scene, whose rows are 0 to {height - 1} "
                    f"and columns 0 to {width - 1}"
                )
            self._counts["outside"] += 1
        elif not (earlier := self.points.get(pixel)):
            self.points[pixel], self._first[pixel] = label, index
        elif label and not same_label(label, earlier):
            if self._strict:
                raise self._contradiction(label, earlier, pixel)
            self._contested.add(pixel)

    def by_class(self) -> dict[str, Area]:
        """All the areas of each label, which is in lower case."""
        parts: dict[str, list[Area]] = {}
        for label, area in self.areas:
            parts.setdefault(label.casefold(), []).append(area)
        return {label: covered_pixels(own) for label, own in parts.items()}

    def _leave_out_contested(self) -> None:
        contested = covered_pixels(list(self.by_class().values()), times=2)
        kept = subtract_area([area for _, area in self.areas], contested)
        labels = [label for label, _ in self.areas]
        self.areas = [(label, area) for label, area in zip(labels, kept, strict=True) if area.size]
        self.points |= dict.fromkeys(self._contested, "")
        self._counts["contested"] = contested.size + len(self._contested)

    def validate(self, valid: Callable[[np.ndarray], np.ndarray] | None = None) -> "LabelledPixels":
        """Report every problem, and with `valid` every label on nodata. If none, log the notes."""
        name, problems = self._source.name, self._problems
        if valid and (labelled := [pixel for pixel, label in self.points.items() if label]):
            for pixel, has_data in zip(labelled, valid(np.array(labelled)), strict=True):
                if not has_data:
                    problems[self._first[pixel]] = f"pixel {pixel} is nodata"
        if lines := [f"  {self._source.records[n].place}: {problems[n]}" for n in sorted(problems)]:
            more = [f"  and {len(lines) - _SHOWN} more"] * (len(lines) > _SHOWN)
            head = "Nothing was applied" if self._strict else "Nothing was read"
            head += f", because of {len(lines)} problem(s) in {name}:"
            raise InputError("\n".join([head, *lines[:_SHOWN], *more]))
        self._reader.log_notes(name)
        for kind, note in _NOTES.items():
            if self._counts[kind]:
                log.warning(note, self._counts[kind], name)
        return self
