"""Chooses the reader by a file's content, not its extension."""

import os
from typing import Any

from dlss_dask.errors import InputError
from dlss_dask.io.cube import Cube
from dlss_dask.io.location import Location
from dlss_dask.io.readers import memory, numpy_files, zarr_store
from dlss_dask.io.readers.container import Request


def _read_location(location: Location, request: Request) -> Cube:
    if any((location / marker).is_file() for marker in zarr_store.MARKERS):
        return zarr_store.read_zarr(location, request)
    if not location.is_file():
        if location.exists():
            raise InputError(f"{location} is a folder but not a zarr store. Name a file in it.")
        raise InputError(f"{location} does not exist. Check the path.")
    start = location.read(1024)
    if start.startswith(b"\x93NUMPY"):
        return numpy_files.read_npy(location, request)
    raise InputError(f"{location} is neither a .npy file nor a zarr store.")


def read_any(source: Any, request: Request, storage_options: Any = None) -> Cube:
    """Describe a path, URL, array or xarray object as a cube, reading no more than metadata."""
    if hasattr(source, "coords") and hasattr(source, "dims"):
        return memory.read_xarray(source, request)
    if not isinstance(source, str | os.PathLike):
        return memory.read_array(source, request)
    location = Location.of(source, storage_options)
    try:
        return _read_location(location, request)
    except InputError:
        raise
    except Exception as error:  # each format's library has its own errors for a damaged file
        cause = location.scrub(str(error) or type(error).__name__).rstrip(".")
        raise InputError(
            f"Cannot read {location}: {cause}. Check that it is complete and that you may read it."
        ) from None
