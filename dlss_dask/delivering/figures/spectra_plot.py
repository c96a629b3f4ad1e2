"""The mean spectrum of each class of a map, as lines."""

import numpy as np
from matplotlib.axes import Axes

from dlss_dask.delivering.class_statistics import class_spectra
from dlss_dask.delivering.figures.preview import Preview
from dlss_dask.store.result import Result


def draw_spectra(axes: Axes, result: Result, name: str, preview: Preview) -> None:
    """A line for each class in its colour, broken where bands are missing."""
    order = np.argsort(preview.positions)
    positions = preview.positions[order].astype(float)
    steps = np.diff(positions)
    gaps = 1 + np.flatnonzero(steps > (3 * np.median(steps) if steps.size > 20 else np.inf))
    for one, mean in zip(result.classes(name), class_spectra(result, name), strict=True):
        line = (np.insert(values, gaps, np.nan) for values in (positions, mean[order]))
        axes.plot(*line, color=one.color, marker="." if positions.size < 30 else "", label=one.name)
    axes.set(xlabel=preview.axis_name, ylabel="mean value")
