"""Checks lines and features, and turns them into labelled pixels and areas."""

import logging
from collections import Counter
from collections.abc import Callable, Collection

import numpy as np

from dlss_dask.active.class_names import class_number, clean_label, same_label, whole_number
from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.labels.files.categories import value_key
from dlss_dask.labels.files.records import (
    PIXEL,
    POSITIONS,
    Record,
    Records,
    cell_text,
    problems_error,
)
from dlss_dask.labels.label_rules import LabelReader, is_missing_word
from dlss_dask.labels.picture_positions import SceneFrame
from dlss_dask.labels.rasterize import covered_pixels, subtract_area
from dlss_dask.labels.sheet_positions import SheetPositions, stated_pixel
from dlss_dask.store.answers.areas import Area
from dlss_dask.store.answers.replay import Pixel
from dlss_dask.tiling import Shape, Window

log = logging.getLogger("dlss_dask")

_NOTES = {
    "blank": "%d line(s) or polygon(s) in %s have no label, and were left out.",
    "outside": "%d feature(s) of %s lie outside the scene, and were left out.",
    "nodata": "%d point(s) of %s lie on nodata, and were left out.",
    "nowhere": "%d feature(s) of %s have no geometry, and were left out.",
    "moved": "%d point(s) of %s do not lie at their row and col. Their geometry was used.",
    "contested": "%d pixel(s) lie under features of two classes in %s, and were left out.",
}


class LabelledPixels:
    """The labelled points, areas and clusters of a sheet or vector file, on a scene's grid.

    `column` holds the classes; without one, everything has the label "1". Answers are `strict`:
    a row and col outside the scene or on nodata, and a point that contradicts another, are
    problems. A survey may well cover more than the scene, so points that have only coordinates
    are left out there. `frame` places what was drawn on a picture of the whole input.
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
        frame: SceneFrame | None = None,
    ) -> None:
        self.points: dict[Pixel, str] = {}
        self.areas: list[tuple[str, Area]] = []
        self.clusters: dict[int, str] = {}
        self.colors: dict[str, str] = {}
        self.numbers: dict[str, int] = {}
        """The numbers of the labels that a style named."""
        self._stated: set[Pixel] = set()
        """The labelled points that a row and col gave."""
        self._source, self._column, self._shape, self._strict = source, column, shape, strict
        self._reader = LabelReader(source.rules)
        self._known_names = {name.casefold() for name in source.rules.classes}
        self._first: dict[Pixel | int, int] = {}
        self._problems: dict[int, str] = {}
        self._counts: Counter[str] = Counter()
        self._contested: set[Pixel] = set()
        self._known = known_clusters() if known_clusters and source.has("cluster") else None
        if source.vector:
            from dlss_dask.labels.feature_positions import footprints

            frame = frame or SceneFrame(Window(0, 0, *shape), shape)
            self._footprints = footprints(source, georef, frame)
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
        if isinstance(value, str) and "\ufffd" in value and self._source.vector:
            raise InputError(
                f"the label {value!r:.40} is not in the file's stated encoding; save it as UTF-8"
            )
        return self._styled(self._reader.read(value))

    def _styled(self, label: str) -> str:
        """The name that a style gives, unless the store knows the class by its bare value."""
        style = self._source.categories.get(self._column or "", {})
        if not (label and (entry := style.get(value_key(label)))):
            return label
        name, known = clean_label(entry.name), self._known_names
        bare = label.casefold() in known and name.casefold() not in known
        if name and not (bare or is_missing_word(name)):
            number, label = class_number(label), self._reader.spelled(name)
            if number:
                self.numbers.setdefault(label.casefold(), number)
        self.colors.setdefault(label, entry.color)
        return label

    def _add_line(self, index: int, record: Record) -> None:
        cells = record.cells
        if self._known is not None and not any(
            cell_text(cells.get(name)) for pair in POSITIONS for name in pair
        ):
            self._add_cluster(index, cell_text(cells.get("cluster")), self._label(record))
        else:
            pixel, mapped = self._positions.pixel(index)
            stated = self._strict and any(cell_text(cells.get(name)) for name in PIXEL)
            self._add_point(index, pixel, self._label(record), mapped and not stated)

    def _add_feature(self, index: int, record: Record) -> None:
        if record.erases:
            if (cut := self._footprints.get(index)) and cut.area:
                kept = subtract_area([area for _, area in self.areas], cut.area)
                self.areas = [(one[0], area) for one, area in zip(self.areas, kept, strict=True)]
            return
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
        if label and not mapped:
            self._stated.add(pixel)
        if not (0 <= pixel[0] < height and 0 <= pixel[1] < width):
            if not mapped:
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
                if not has_data and pixel in self._stated:
                    problems[self._first[pixel]] = f"pixel {pixel} is nodata"
                elif not has_data:
                    del self.points[pixel]
                    self._counts["nodata"] += 1
        if listed := [(self._source.records[n].place, problems[n]) for n in sorted(problems)]:
            head = "Nothing was applied" if self._strict else "Nothing was read"
            raise problems_error(head, name, listed)
        lost = self._counts["outside"], self._counts["nodata"]
        if (
            self._strict
            and any(lost)
            and not (any(self.points.values()) or self.areas or self.clusters)
        ):
            raise InputError(
                f"Nothing was applied: {lost[0]} feature(s) of {name} lie outside the scene and "
                f"{lost[1]} on nodata, and no label is left. Check that it is for this scene, and "
                "that its CRS is right."
            )
        self._reader.log_notes(name)
        for kind, note in _NOTES.items():
            if self._counts[kind]:
                log.warning(note, self._counts[kind], name)
        return self
