"""NumPy, Dask and xarray objects."""

import os
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.readers.container import Entry, Request, choose
from dlss_dask.readers.conventions import cube_from
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.graphs import traced
from dlss_dask.readers.rasters import ArrayRaster, Held
from dlss_dask.store.location import Location


def _entry(name: Hashable, variable: Any) -> Entry:
    if variable.ndim > 1 and variable.chunks is None and not variable._in_memory:
        variable = variable.chunk("auto")  # a file that xarray has not loaded: keep it lazy
    attrs = dict(variable.attrs)
    if "grid_mapping" in variable.encoding:
        attrs.setdefault("grid_mapping", variable.encoding["grid_mapping"])
    chunks = variable.chunks and tuple(max(sizes) for sizes in variable.chunks)
    dims = tuple(map(str, variable.dims))
    return Entry(
        str(name), variable.shape, variable.dtype, Held(variable.data), dims, attrs, chunks
    )


def read_xarray(data: Any, request: Request) -> Cube:
    """A DataArray or Dataset."""
    source = f"the {type(data).__name__}"
    if not hasattr(data, "data_vars"):
        data, request = data.to_dataset(name="cube"), replace(request, variable="cube")
    entries = [_entry(name, variable) for name, variable in data.variables.items()]
    variables = [entry for entry in entries if entry.name not in map(str, data.coords)]
    choice = choose(variables, source, request)
    cube = cube_from(entries, source, replace(request, variable=choice.entry.name), (), data.attrs)
    if len(choice.parts) > 1:  # stack here, so that the result is again one NumPy or Dask array
        stack = np.stack([part.open() for part in choice.parts], axis=-1)
        cube = replace(cube, raster=ArrayRaster(Held(stack), getattr(cube.raster, "axes", ())))
    origins = (data.encoding, *(variable.encoding for variable in data.variables.values()))
    paths = {str(found["source"]) for found in origins if "source" in found}
    if hasattr(cube.held, "dask"):  # a Dask name does not change when a file's content does
        files = tuple(Location.of(path) for path in sorted(paths) if os.path.exists(path))
        cube = replace(cube, files=files)
    return traced(cube)


def read_array(data: Any, request: Request) -> Cube:
    """An array whose axes are (y, x, band), unless the request says otherwise."""
    if isinstance(data, list | tuple):
        data = np.asarray(data)
    if not (hasattr(data, "shape") and hasattr(data, "dtype")):
        raise InputError(
            f"Expected a path, a URL, a NumPy array or an xarray object; got {type(data).__name__}."
        )
    chunks = getattr(data, "chunksize", None)
    entry = Entry("", tuple(data.shape), np.dtype(data.dtype), Held(data), chunks=chunks)
    return traced(cube_from([entry], "the array", replace(request, variable=None)))
