"""The mean spectrum of each class of a map, without the input."""

import numpy as np

from dlss_dask.engine.workspace import Workspace
from dlss_dask.scene.survey import load_statistics
from dlss_dask.store.result import Result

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
    projection = load_statistics(space)[1]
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
            np.add.at(sums, index[part], projection.spectra(features[part]))
    return np.asarray(sums / np.where(counts, counts, np.nan)[:, None])[1:]
