"""How many pixels and square metres each class of a map covers."""

from typing import NamedTuple

import numpy as np

from dlss_dask.delivering.placed_maps import MapLayout


class ClassArea(NamedTuple):
    value: int
    name: str
    color: str
    pixels: int
    area_m2: float | None


def class_areas(layout: MapLayout, name: str) -> list[ClassArea]:
    """Counted on the store's own grid, after any merging of small patches."""
    result = layout.result
    classes, place = result.classes(name), result.georeference
    rows = place.row_areas(result.shape) if place else None
    even = rows is None or not np.ptp(rows)
    if even and name not in layout.merged and all(one.pixels is not None for one in classes):
        pixels, areas = np.array([one.pixels for one in classes]), np.zeros(len(classes))
    else:
        values, array = [0, *(one.value for one in classes)], layout.array(name)
        pixels, areas = np.zeros(len(classes), int), np.zeros(len(classes))
        for at in result.blocks:
            index = np.searchsorted(values, array[at.slices]).ravel()
            pixels += np.bincount(index, minlength=len(values))[1:]
            if rows is not None:
                areas += np.bincount(index, rows[at.slices[0]].repeat(at.width), len(values))[1:]
    if rows is not None and even:
        areas = pixels * rows[0]
    return [
        ClassArea(one.value, one.name, one.color, int(count), None if rows is None else float(area))
        for one, count, area in zip(classes, pixels, areas, strict=True)
    ]
