"""A sheet or vector file as a truth or mask."""

import hashlib
from dataclasses import dataclass, field

import numpy as np

from dlss_dask.active.class_names import class_values
from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.labels.files.records import Records
from dlss_dask.labels.labelled_pixels import LabelledPixels
from dlss_dask.labels.rasterize import without
from dlss_dask.readers.cube import Cube, Origin
from dlss_dask.store.answers.areas import Area
from dlss_dask.tiling import Shape, Window


@dataclass(frozen=True, eq=False)
class VectorRaster:
    """Runs of pixels, painted a window at a time. Workers get the runs, and need no file."""

    runs: np.ndarray = field(repr=False)
    """(run, 4): row, first column, length and value, in order of row and not overlapping."""
    names: dict[int, str]

    def read(self, window: Window) -> np.ndarray:
        first, last = np.searchsorted(self.runs[:, 0], [window.row, window.row + window.height])
        rows, cols, lengths, values = self.runs[first:last].T
        steps = np.zeros((window.height, window.width + 1), np.int32)
        for edge, step in ((cols, values), (cols + lengths, -values)):
            np.add.at(steps, (rows - window.row, (edge - window.col).clip(0, window.width)), step)
        return steps.cumsum(axis=1, dtype=np.int32)[:, :-1, None]


def _drawn(marks: LabelledPixels) -> VectorRaster:
    """Names are numbered in alphabetical order. A point wins over an area."""
    points = {pixel: label for pixel, label in marks.points.items() if label}
    labels = [*points.values(), *(label for label, _ in marks.areas)]
    values = class_values(sorted(labels, key=str.casefold))
    value_of = {label.casefold(): value for label, value in values.items()}
    dots = [(*pixel, 1, value_of[label.casefold()]) for pixel, label in points.items()]
    parts = [np.array(dots, np.int64).reshape(-1, 4)]
    areas = marks.by_class()
    kept = without(list(areas.values()), Area.of_pixels(parts[0][:, :2]))
    for label, area in zip(areas, kept, strict=True):
        parts.append(np.insert(area.runs, 3, value_of[label], axis=1))
    runs = np.concatenate(parts).astype(np.int32)
    names = {value: label for label, value in values.items()}
    named = any(label != str(value) for value, label in names.items())
    return VectorRaster(runs[np.lexsort((runs[:, 1], runs[:, 0]))], names if named else {})


def vector_layer(source: Records, role: str, place: Georeference | None, shape: Shape) -> Cube:
    """Class values for a truth. A mask is 1 under every feature, unless a column is named."""
    column = source.class_column() if role == "truth" or source.field else None
    drawn = _drawn(LabelledPixels(source, column, place, shape, strict=False).checked())
    if not len(drawn.runs) and (role != "exclude" or source.records):
        raise InputError(
            f"The {role} ({source.name}) labels no valid pixel of the scene. Check that it is for "
            "this scene" + (f", and that its column {column} is filled in." if column else ".")
        )
    facts = (hashlib.sha256(drawn.runs.tobytes()).hexdigest(), repr((column, drawn.names)))
    return Cube(
        drawn,
        source.name,
        (*shape, 1),
        np.dtype(np.int32),
        files=source.files,
        origin=Origin(incidental=source.files, facts=facts),
        stored_georeference=place,
    )
