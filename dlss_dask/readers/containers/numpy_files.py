"""NumPy's .npy and .npz. Nothing is ever unpickled."""

import math
from dataclasses import dataclass
from functools import partial
from typing import IO, Any
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy

from dlss_dask.errors import InputError
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.metadata.array_entries import Entry
from dlss_dask.readers.metadata.conventions import find_cube
from dlss_dask.readers.rasters import LoadedArray
from dlss_dask.readers.raw import RawArray, check_size
from dlss_dask.readers.request import Request
from dlss_dask.storage.location import Location


@dataclass(frozen=True)
class _Header:
    """The header of a .npy file, and its size in bytes."""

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
    return find_cube([entry], str(location), request, (location,))


def read_npz(location: Location, request: Request) -> Cube:
    """Describe the cube in a .npz file, whose members can only be loaded whole."""

    def load(member: str) -> np.ndarray:
        with location.open() as file, ZipFile(file) as archive, archive.open(member) as stream:
            return npy.read_array(stream, allow_pickle=False)

    entries = []
    with location.open() as file, ZipFile(file) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        for member in members:
            name = member.filename.removesuffix(".npy")
            try:
                with archive.open(member) as stream:
                    header = _header(stream, f"{name} in {location}", member.file_size)
            except InputError:
                if len(members) == 1 or name == request.variable:
                    raise
                continue  # pickled notes beside a sound cube
            entries.append(
                Entry(name, header.shape, header.dtype, LoadedArray(partial(load, member.filename)))
            )
    return find_cube(entries, str(location), request, (location,))
