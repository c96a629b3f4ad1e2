"""A label raster as one area for each class."""

import numpy as np

from dlss_dask.active.class_names import clean_label
from dlss_dask.arguments import Source
from dlss_dask.diffusion.settings import MAX_CLASSES
from dlss_dask.errors import InputError
from dlss_dask.readers.labels.burning import check_runs
from dlss_dask.readers.layers import LABEL_RASTER, class_names, layer_of, read_classes
from dlss_dask.store.areas import Area
from dlss_dask.store.location import Location
from dlss_dask.store.result import Result
from dlss_dask.tiling import Window

_STRIP_PIXELS = 2**20
"""Read at once, in whole rows so that no run is cut. Each takes some tens of bytes meanwhile."""


def _runs(classes: np.ndarray, top: int) -> np.ndarray:
    """(run, 4): row, first column, length and class."""
    starts = np.flatnonzero(np.diff(classes, axis=1, prepend=-1))
    rows, cols = np.divmod(starts, classes.shape[1])
    values = classes[rows, cols]
    lengths = np.diff(starts, append=classes.size)
    return np.column_stack([rows + top, cols, lengths, values])[values > 0]


def raster_areas(source: Source, result: Result, field: str | None) -> list[tuple[str, Area]]:
    """Each class's name, or else its number, with its pixels in the store's maps."""
    layer = layer_of(result, source, LABEL_RASTER, field=field)
    height, width = layer.shape
    step, strips, count = max(1, _STRIP_PIXELS // width), [], 0
    with Location(layer.name, result.store.location.options).reading():
        for top in range(0, height, step):
            strip = Window(top, 0, min(step, height - top), width)
            strips.append(_runs(read_classes(layer, strip, LABEL_RASTER), top))
            check_runs(count := count + len(strips[-1]), layer.name)
    runs = np.concatenate(strips)
    values, names = np.unique(runs[:, 3]).tolist(), class_names(layer)
    if not 0 < len(values) <= MAX_CLASSES:
        raise InputError(
            f"The {LABEL_RASTER} ({layer.name}) has {len(values):,} classes in the scene, and must "
            f"have 1 to {MAX_CLASSES}. Classes are numbers above 0."
        )
    labels = {value: clean_label(names.get(value, value)) for value in values}
    return [(label, Area(runs[runs[:, 3] == v, :3])) for v, label in labels.items() if label]
