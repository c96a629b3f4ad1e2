"""The area and mean spectrum of each class of a map, and warnings about its classes."""

from typing import NamedTuple

import numpy as np

from dlss_dask.delivering.rasters.map_grids import UNCLASSIFIED, MapLayout
from dlss_dask.engine.workspace import Workspace
from dlss_dask.scene.preprocessing.survey import load_statistics
from dlss_dask.store.result import Result


def map_warnings(layout: MapLayout, name: str) -> list[str]:
    """The warnings that teaching left, and whether the map has come down to one class."""
    result = layout.result
    warning = result.attrs.get("taught_warning") if name == "taught_labels" else None
    found = [*result.attrs.get("answer_notes", ())] if name == "taught_labels" else []
    found += [warning] if warning else []
    stored = [one.name for one in result.classes(name) if one.pixels != 0]
    if len(stored) == 1 and "only one class" not in (warning or ""):
        fix = "Teach a second class" if name == "taught_labels" else "Ask for more with --classes"
        found.append(f"{name} has only one class, {stored[0]!r}. {fix}.")
    elif len(stored) > 1 and name in layout.derived:
        given = {
            "--min-confidence": layout.min_confidence is not None,
            "--min-pixels": layout.min_pixels > 1,
        }
        option = " with ".join(flag for flag, used in given.items() if used)
        left = [one.name for one in class_areas(layout, name) if one.pixels and one.value]
        if len(left) == 1:
            found.append(f"{option} leaves only one class, {left[0]!r}. Use a smaller number.")
        elif lost := [repr(one) for one in stored if one not in left]:
            found.append(f"{option} leaves nothing of {', '.join(lost)}.")
    return found


_SAMPLE = 20_000
"""About the most pixels of a class that are averaged. Their mean is within 1% of a deviation."""
_GOLDEN = (5**0.5 - 1) / 2
"""Its multiples spread evenly over 0..1, so the sample follows no row, column or block."""
_AT_ONCE = 8192
"""Spectra that are rebuilt together, to bound memory."""


def class_spectra(result: Result, name: str) -> np.ndarray:
    """(class, band). Exact for `labels`; else rebuilt from the features. NaN for an empty class."""
    if name == "labels":
        return result.store.read("class_spectrum")
    space, classes = Workspace.of(result), result.classes(name)
    mnf = load_statistics(space)[1]
    values = [0, *(one.value for one in classes)]
    shares = np.array([0, *(_SAMPLE / (one.pixels or 1) for one in classes)])
    sums, counts = np.zeros((len(values), result.store.array("band").size)), np.zeros(len(values))
    for at in result.blocks:
        index = np.searchsorted(values, result.store.read(name, at))
        rows, cols = np.ogrid[at.slices]
        taken = (rows * result.shape[1] + cols) * _GOLDEN % 1 < shares[index]
        if not taken.any():
            continue
        features, index = space.read("features", at)[taken], index[taken]
        counts += np.bincount(index, minlength=len(values))
        for start in range(0, index.size, _AT_ONCE):
            part = slice(start, start + _AT_ONCE)
            np.add.at(sums, index[part], mnf.spectra(features[part]))
    return np.asarray(sums / np.where(counts, counts, np.nan)[:, None])[1:]


class ClassArea(NamedTuple):
    """A row of a map's legend, with its area by pixel counting."""

    value: int
    name: str
    color: str
    pixels: int
    area_m2: float | None


def class_areas(layout: MapLayout, name: str) -> list[ClassArea]:
    """Counted on the store's own grid. With a least confidence, `UNCLASSIFIED` comes last."""
    result = layout.result
    classes, place = result.classes(name), result.georeference
    classes += [] if layout.min_confidence is None else [UNCLASSIFIED]
    rows = place.row_areas(result.shape) if place else None
    even = rows is None or not np.ptp(rows)
    if even and name not in layout.derived and all(one.pixels is not None for one in classes):
        pixels, areas = np.array([one.pixels for one in classes]), np.zeros(len(classes))
    else:
        values, array = [0, *(one.value for one in classes if one.value)], layout.array(name)
        pixels, areas = np.zeros(len(classes), int), np.zeros(len(classes))
        for at in result.blocks:
            index = np.searchsorted(values, array[at.slices]).ravel()
            if layout.min_confidence is not None:
                index[(index == 0) & (result.store.read(name, at).ravel() > 0)] = len(classes)
            pixels += np.bincount(index, minlength=len(classes) + 1)[1:]
            if rows is not None:
                sizes = rows[at.slices[0]].repeat(at.width)
                areas += np.bincount(index, sizes, len(classes) + 1)[1:]
    if rows is not None and even:
        areas = pixels * rows[0]
    return [
        ClassArea(one.value, one.name, one.color, int(count), None if rows is None else float(area))
        for one, count, area in zip(classes, pixels, areas, strict=True)
    ]
