"""Chooses the reader by a file's content, not its extension.

A reader is imported when it is needed, since h5py and rasterio are slow to load.
"""

import os

from dlss_dask.arguments import Source, StorageOptions
from dlss_dask.errors import InputError
from dlss_dask.readers import matlab, memory, netcdf3, numpy_files, zarr_store
from dlss_dask.readers.container import Request
from dlss_dask.readers.cube import Cube
from dlss_dask.store.location import Location

_HDF5 = b"\x89HDF\r\n\x1a\n"
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def _read_file(location: Location, request: Request) -> Cube:
    start = location.read(1024)
    if not start:
        raise InputError(f"{location} is empty. Copy it again.")
    if start.startswith(b"\x93NUMPY"):
        return numpy_files.read_npy(location, request)
    if start.startswith(b"PK\x03\x04"):
        return numpy_files.read_npz(location, request)
    if _HDF5 in (start[:8], start[512:520]):
        from dlss_dask.readers.hdf5 import read_hdf5

        return read_hdf5(location, request, matlab=start.startswith(b"MATLAB"))
    if start.startswith(b"MATLAB"):
        return matlab.read_matlab(location, request)
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        return netcdf3.read_netcdf3(location, request)

    from dlss_dask.readers import envi, gdal

    if envi.is_header(start):
        return envi.read_envi(location, envi.data_of(location), request)
    if not start.startswith((*_TIFF, b"\x89PNG")) and (header := envi.header_of(location)):
        return envi.read_envi(header, location, request)
    if start[:1] == b"\x80" and start[1:2] in b"\x02\x03\x04\x05":
        raise InputError(f"{location} is a Python pickle, which is never loaded. Save it as .npy.")
    windowed = location.local or start.startswith(_TIFF)
    return (gdal.read_gdal if windowed else gdal.read_downloaded)(location, request)


def _read_location(location: Location, request: Request) -> Cube:
    if any((location / marker).is_offered() for marker in zarr_store.MARKERS):
        return zarr_store.read_zarr(location, request)
    if location.is_file():
        return _read_file(location, request)
    if location.exists():
        raise InputError(f"{location} is a folder but not a zarr store. Name a file in it.")
    if (header := location.sibling(f"{location.name}.hdr")).is_offered():
        return _read_file(header, request)
    raise InputError(f"{location} does not exist. Check the path.")


def read_any(source: Source, request: Request, storage_options: StorageOptions = None) -> Cube:
    """Describe a path, URL, array or xarray object as a cube, reading no more than it must."""
    if hasattr(source, "coords") and hasattr(source, "dims"):
        return memory.read_xarray(source, request)
    if not isinstance(source, str | os.PathLike):
        return memory.read_array(source, request)
    location = Location.of(source, storage_options)
    with location.reading():
        return _read_location(location, request)
