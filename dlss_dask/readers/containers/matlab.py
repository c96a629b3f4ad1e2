"""MATLAB files up to v7, and the unmixing benchmarks' flat layout in any version."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dlss_dask.readers.cube import Cube
from dlss_dask.readers.metadata.array_entries import Entry
from dlss_dask.readers.metadata.conventions import find_cube
from dlss_dask.readers.rasters import LoadedArray
from dlss_dask.readers.request import Request
from dlss_dask.storage.location import Location

_SIDES = (("nrow", "ncol"), ("nrows", "ncols"), ("rows", "cols"), ("lines", "samples"), ("h", "w"))


def _matrix_as_cube(entry: Entry, height: int, width: int) -> np.ndarray:
    values = entry.values()
    by_pixel = values if values.shape[0] == height * width else values.T
    return by_pixel.reshape(height, width, -1, order="F")


def unflatten_entries(entries: Sequence[Entry]) -> list[Entry]:
    """The entries, with each bands×pixels matrix folded by the `nRow` and `nCol` beside it."""
    scalars = {entry.leaf: entry for entry in entries if entry.numeric and not entry.extent}
    names = next((pair for pair in _SIDES if set(pair) <= scalars.keys()), None)
    if names is None:
        return list(entries)
    height, width = (int(scalars[name].values().item()) for name in names)

    def fold(entry: Entry) -> Entry:
        if len(entry.shape) != 2 or height * width not in entry.shape or min(height, width) < 2:
            return entry
        shape = (height, width, entry.shape[entry.shape[0] == height * width])
        opener = LoadedArray(partial(_matrix_as_cube, entry, height, width))
        return replace(entry, shape=shape, open=opener, dims=("y", "x", "band"), chunks=None)

    return [fold(entry) for entry in entries]


def read_matlab(location: Location, request: Request) -> Cube:
    """Describe the cube in a MATLAB file, which can only be loaded whole."""
    from scipy.io import loadmat, whosmat

    def loader(name: str) -> Callable[[], np.ndarray]:
        def load() -> np.ndarray:
            with location.open() as file:
                return np.asarray(loadmat(file, variable_names=[name])[name])

        return LoadedArray(load)

    with location.open() as file:
        listed = whosmat(file)
    numeric = ("double", "single", "logical", "int", "uint")
    entries = [
        Entry(name, shape, np.dtype("bool" if kind == "logical" else kind), loader(name))
        for name, shape, kind in listed
        if kind.startswith(numeric)
    ]
    return find_cube(unflatten_entries(entries), str(location), request, (location,))
