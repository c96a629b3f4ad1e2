"""NumPy, Dask and xarray objects."""

import os
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.readers.containers.dask_graphs import with_graph_files
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.metadata.array_entries import Entry, choose_array, default_fill
from dlss_dask.readers.metadata.conventions import build_cube, find_cube
from dlss_dask.readers.metadata.validity import valid_range
from dlss_dask.readers.rasters import HeldArray
from dlss_dask.readers.request import Request
from dlss_dask.storage.location import Location

_RANGE = ("valid_range", "valid_min", "valid_max")
_NOT_NETCDF = {"compressors", "rasterio_dtype"}
"""What the readers of zarr and GDAL leave in an encoding."""


def _decoded_attributes(entry: Entry, encoding: Mapping[str, Any]) -> dict[str, Any]:
    """xarray unpacks values but not their valid range, and knows no default fill value."""
    attrs = {key: value for key, value in entry.attrs.items() if key not in _RANGE}
    stored = np.dtype(encoding.get("dtype", entry.dtype))
    coding = {k: encoding[k] for k in ("scale_factor", "add_offset", "_Unsigned") if k in encoding}
    if not coding and (entry.dtype.kind != "f" or stored.kind == "f"):
        counts = any(np.asarray(entry.attrs.get(key, 0.0)).dtype.kind in "iu" for key in _RANGE)
        stale = counts and entry.dtype.kind == "f" and "dtype" not in encoding
        return attrs if stale else dict(entry.attrs)  # arithmetic has lost how it was packed
    least, most = valid_range(replace(entry, dtype=stored, attrs={**entry.attrs, **coding}))
    if stored.kind in "iu":
        fill = default_fill(stored) if entry.netcdf else None
        if fill and not {"_FillValue", "_Unsigned"} & encoding.keys():
            least, most = (max(least, fill + 1), most) if fill < 0 else (least, min(most, fill - 1))
        slack = 0.5 * (entry.dtype.kind == "f")  # for rounding
        least, most = least - slack, most + slack
    limits = np.array([least, most]) * coding.get("scale_factor", 1) + coding.get("add_offset", 0)
    return attrs | {"valid_range": np.sort(limits)}


def _entry(name: Hashable, variable: Any, from_file: bool) -> Entry:
    encoding = variable.encoding
    if variable.ndim > 1 and variable.chunks is None and not variable._in_memory:
        variable = variable.chunk("auto")  # a file that xarray has not loaded: keep it lazy
    attrs = dict(variable.attrs)
    if "grid_mapping" in variable.encoding:
        attrs.setdefault("grid_mapping", variable.encoding["grid_mapping"])
    chunks = variable.chunks and tuple(max(sizes) for sizes in variable.chunks)
    dims = tuple(map(str, variable.dims))
    from_file = (from_file or "source" in encoding) and not _NOT_NETCDF & encoding.keys()
    held = HeldArray(variable.data)
    entry = Entry(
        str(name), variable.shape, variable.dtype, held, dims, attrs, chunks, netcdf=from_file
    )
    if entry.numeric and variable.ndim > 1:
        entry = replace(entry, attrs=_decoded_attributes(entry, encoding))
    return replace(entry, netcdf=from_file or entry.dtype.kind == "f")


def read_xarray(data: Any, request: Request) -> Cube:
    """A DataArray or Dataset."""
    source = f"the {type(data).__name__}"
    if not hasattr(data, "data_vars"):
        data, request = data.to_dataset(name="cube"), replace(request, variable="cube")
    entries = [_entry(name, own, "source" in data.encoding) for name, own in data.variables.items()]
    variables = [entry for entry in entries if entry.name not in map(str, data.coords)]
    choice = choose_array(variables, source, request)
    cube = build_cube(choice, entries, source, request, (), data.attrs)
    origins = (data.encoding, *(variable.encoding for variable in data.variables.values()))
    paths = {str(found["source"]) for found in origins if "source" in found}
    if cube.is_dask:  # a Dask name does not change when a file's content does
        files = tuple(Location.of(path) for path in sorted(paths) if os.path.exists(path))
        cube = replace(cube, files=files)
    return with_graph_files(cube)


def read_array(data: Any, request: Request) -> Cube:
    """An array whose axes are (y, x, band), unless the request says otherwise."""
    if isinstance(data, list | tuple):
        data = np.asarray(data)
    if not (hasattr(data, "shape") and hasattr(data, "dtype")):
        raise InputError(
            f"Expected a path, a URL, a NumPy array or an xarray object; got {type(data).__name__}."
        )
    chunks = getattr(data, "chunksize", None)
    entry = Entry("", tuple(data.shape), np.dtype(data.dtype), HeldArray(data), chunks=chunks)
    return with_graph_files(find_cube([entry], "the array", replace(request, variable=None)))
