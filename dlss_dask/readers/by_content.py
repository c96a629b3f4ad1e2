"""Chooses the reader by a file's content, not its extension.

A reader is imported when it is needed, since h5py and rasterio are slow to load.
"""

from dlss_dask.errors import InputError
from dlss_dask.readers.containers import matlab, netcdf3, numpy_files
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.raw import with_line_chunks
from dlss_dask.readers.request import Request
from dlss_dask.readers.sniffing import TIFF, first_bytes, is_hdf5
from dlss_dask.storage.location import Location


def read_file(location: Location, request: Request, start: bytes | None = None) -> Cube:
    """Describe one file as its format has it, whatever product it belongs to."""
    start = first_bytes(location) if start is None else start
    return with_line_chunks(_read_format(location, request, start))


def _read_format(location: Location, request: Request, start: bytes) -> Cube:
    if not start:
        raise InputError(f"{location} is empty. Copy it again.")
    if start.startswith(b"\x93NUMPY"):
        return numpy_files.read_npy(location, request)
    if start.startswith(b"PK\x03\x04"):
        return numpy_files.read_npz(location, request)
    if is_hdf5(start):
        from dlss_dask.readers.containers.hdf5 import read_hdf5

        return read_hdf5(location, request, matlab=start.startswith(b"MATLAB"))
    if start.startswith(b"MATLAB"):
        return matlab.read_matlab(location, request)
    if start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return netcdf3.read_netcdf3(location, request)

    from dlss_dask.readers.images import envi, envi_header, gdal

    if envi_header.is_header(start):
        return envi.read_envi(location, envi_header.data_of(location), request)
    if not start.startswith((*TIFF, b"\x89PNG")) and (header := envi_header.header_of(location)):
        return envi.read_envi(header, location, request)
    if start[:1] == b"\x80" and start[1:2] in b"\x02\x03\x04\x05":
        raise InputError(f"{location} is a Python pickle, which is never loaded. Save it as .npy.")
    return gdal.read_image(location, start, request)
