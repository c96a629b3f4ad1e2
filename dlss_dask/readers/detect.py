"""Finds out what an input is: a product, a folder, a file or an array."""

import os
import re
from dataclasses import replace
from typing import Any

from dlss_dask.arguments import StorageOptions
from dlss_dask.errors import InputError
from dlss_dask.readers import by_content, products, several_inputs
from dlss_dask.readers.containers import memory, zarr_store
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.products import eopf, stac
from dlss_dask.readers.request import Request
from dlss_dask.readers.sniffing import first_bytes, is_hdf5
from dlss_dask.storage.archives import ArchiveMember, open_archive
from dlss_dask.storage.location import Location


def _is_envi_data(location: Location, start: bytes) -> bool:
    """Whether a file that begins as gzip does has a header, which then says how to read it."""
    if not start.startswith(b"\x1f\x8b"):
        return False
    from dlss_dask.readers.images import envi_header

    return envi_header.header_of(location) is not None


def _read_file(location: Location, request: Request) -> Cube:
    start = first_bytes(location)
    if (content := open_archive(location, start)) and not _is_envi_data(location, start):
        return read_location(content, request)
    modules = products.IN_HDF5 if is_hdf5(start) else products.IN_FILES
    product = products.read_product(modules, location, start, request) if start else None
    return product or by_content.read_file(location, request, start)


def _archive_member(location: Location) -> Location | None:
    """What a path such as scenes.zip/a.tif means."""
    named = re.fullmatch(r"(?i)(.+?\.(?:zip|tar|tgz|tar\.gz))[/\\](.+)", location.url)
    if not named or isinstance(location, ArchiveMember):
        return None
    folder: Location | None = replace(location, url=named[1])
    while folder and folder.is_file():
        folder = open_archive(folder, first_bytes(folder))
    return folder / named[2].replace("\\", "/") if isinstance(folder, ArchiveMember) else None


def read_location(location: Location, request: Request) -> Cube:
    """Describe a file or folder."""
    if zarr_store.is_zarr(location):
        if isinstance(location, ArchiveMember):
            raise InputError(f"{location} is a zarr store in an archive. Unpack it first.")
        return eopf.read(location, request) or zarr_store.read_zarr(location, request)
    if location.is_file():
        return _read_file(location, request)
    if location.exists():
        if product := products.read_product(products.IN_FILES, location, b"", request):
            return product
        return several_inputs.read_folder(location, request, read_location)
    if (header := location.sibling(f"{location.name}.hdr")).is_visible():
        return _read_file(header, request)
    if member := _archive_member(location):
        return read_location(member, request)
    raise InputError(f"{location} does not exist. Check the path.")


def _is_part(source: object) -> bool:
    """Whether a list of such things is several inputs, and not the rows of one array."""
    return (
        isinstance(source, str | os.PathLike) or hasattr(source, "coords") or stac.is_object(source)
    )


def read_any(source: Any, request: Request, storage_options: StorageOptions = None) -> Cube:
    """Describe a path, URL, array or xarray object as a cube, reading no more than it must."""
    if isinstance(source, list | tuple) and source and all(map(_is_part, source)):
        cubes = [read_any(part, request, storage_options) for part in source]
        return several_inputs.join_cubes(cubes, request) if len(cubes) > 1 else cubes[0]
    request = replace(request, storage_options=storage_options)
    if stac.is_object(source):
        return stac.read_object(source, request)
    if hasattr(source, "coords") and hasattr(source, "dims"):
        return memory.read_xarray(source, request)
    if not isinstance(source, str | os.PathLike):
        return memory.read_array(source, request)
    location = Location.of(source, storage_options)
    with location.reading():
        return read_location(location, request)
