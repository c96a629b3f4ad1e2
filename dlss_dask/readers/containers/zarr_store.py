"""zarr v2 and v3: an array, or a group with one cube or one variable per band."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import zarr

from dlss_dask.errors import InputError
from dlss_dask.machine import decoding_chunks
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.metadata.array_entries import Entry, inherited_attributes
from dlss_dask.readers.metadata.axis_tags import tagged_dims, with_ome_axes
from dlss_dask.readers.metadata.conventions import find_cube
from dlss_dask.readers.request import Request
from dlss_dask.storage.location import Location
from dlss_dask.store.group import Store
from dlss_dask.store.manifest import MANIFEST, VERSION_KEY, read_attributes, shown_arrays
from dlss_dask.store.result import Result
from dlss_dask.threads import ignoring_warnings

MARKERS = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")


def is_zarr(location: Location) -> bool:
    return any((location / marker).is_visible() for marker in MARKERS)


@dataclass(frozen=True)
class StoredArray:
    """The address of a zarr array."""

    location: Location
    path: str
    zarr_format: Any

    def __call__(self) -> "StoredArray":
        return self

    def __getitem__(self, picks: Any) -> Any:
        where = self.location.zarr_arguments()
        array = zarr.open_array(**where, path=self.path, mode="r", zarr_format=self.zarr_format)
        size = math.prod(array.chunks) * array.dtype.itemsize
        with decoding_chunks(str(self.location), size, "Dataset.chunk(...).to_zarr(...)"):
            return array[picks]


def _entry(location: Location, name: str, array: Any, groups: Mapping[str, Any]) -> Entry:
    attrs, metadata = dict(array.attrs), array.metadata
    dims = attrs.get("_ARRAY_DIMENSIONS") or getattr(metadata, "dimension_names", None)
    dtype = np.dtype(array.dtype)
    # In v2, xarray and GDAL keep nodata in the fill value. A bare array's 0 is only a default.
    fill = metadata.fill_value
    if metadata.zarr_format == 2 and dtype.kind in "iuf" and fill is not None and fill != 0:
        attrs.setdefault("_FillValue", fill)
    opener = StoredArray(location, array.path, metadata.zarr_format)
    named = tuple(str(dim or "") for dim in dims) if dims else tagged_dims(attrs, array.ndim)
    netcdf = bool(dims) and dtype.kind == "f"  # a copy of netCDF keeps its default fill value
    inherited = inherited_attributes(name, groups)
    return Entry(name, array.shape, dtype, opener, named, attrs, array.chunks, inherited, netcdf)


def list_store(location: Location) -> tuple[Any, list[Entry]]:
    """The root of a store, and its arrays at any depth."""
    with ignoring_warnings(UserWarning):  # about files in the folder that are not zarr
        node = zarr.open(**location.zarr_arguments(), mode="r")
        if isinstance(node, zarr.Array):
            members: Any = [("array", node)]
        else:
            members = sorted(node.members(max_depth=None), key=lambda member: member[0])
    groups = {
        n: dict(own.attrs) for n, own in [("", node), *members] if isinstance(own, zarr.Group)
    }
    entries = [_entry(location, n, own, groups) for n, own in members if n not in groups]
    return node, with_ome_axes(entries, groups)


def read_zarr(location: Location, request: Request) -> Cube:
    """Describe the cube in a zarr store."""
    node, entries = list_store(location)
    if own := _own_attributes(location, node):
        if own["status"] != "complete":
            raise InputError(f"{location} is unfinished. Run the command that wrote it again.")
        if own["kind"] != "convert" and not (request.plane or request.variable):
            raise InputError(
                f"{location} is a result store, not a scene. Are the arguments swapped?"
            )
        ours, store = shown_arrays(own), Store(location)  # where a missing chunk is an error
        if own["kind"] == "segment":  # whose taught map may be replaced while it is read
            store = Result(store, own).pinned().store
        entries = [
            replace(e, open=partial(store.array, e.name), netcdf=False) if e.name in ours else e
            for e in entries
        ]
    attrs = dict(node.attrs) if isinstance(node, zarr.Group) else None
    return find_cube(entries, str(location), request, (location,), attrs)


def _own_attributes(location: Location, node: Any) -> dict[str, Any] | None:
    """The attributes of a store of ours, also if another program has emptied those at its root."""
    ours = VERSION_KEY in node.attrs or (location / MANIFEST).is_visible()
    return read_attributes(Store(location)) if ours else None


def has_format_version(location: Location) -> bool:
    """Whether a folder's root attributes mark it as a store of ours."""
    marker = location / ".zattrs"
    return marker.is_visible() and VERSION_KEY.encode() in marker.read()
