"""NumPy's .npy. Nothing is ever unpickled."""

import math
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from dlss_dask.errors import InputError
from dlss_dask.io.cube import Cube
from dlss_dask.io.location import Location
from dlss_dask.io.readers.container import Entry, Request
from dlss_dask.io.readers.conventions import cube_from
from dlss_dask.io.readers.raw import RawArray, check_size


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype
    size: int


def _header(file: IO[bytes], source: str, stored_bytes: int) -> _Header:
    version = npy.read_magic(file)
    read: Any = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, fortran_order, dtype = read(file)
    if dtype.hasobject:
        raise InputError(
            f"{source} holds pickled Python objects, which are never loaded. Save the values as "
            "a numeric array."
        )
    check_size(source, file.tell() + math.prod(shape) * dtype.itemsize, stored_bytes)
    return _Header(shape, fortran_order, dtype, file.tell())


def read_npy(location: Location, request: Request) -> Cube:
    """Describe the array in a .npy file."""
    with location.open() as file:
        header = _header(file, str(location), location.size())
    array = RawArray(location, header.size, header.shape, header.dtype, header.fortran_order)
    entry = Entry("array", header.shape, header.dtype, array)
    return cube_from([entry], str(location), request, (location,))
