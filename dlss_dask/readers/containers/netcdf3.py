"""Classic netCDF, which is not HDF5 inside: a header, and then raw arrays."""

import math
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.metadata.array_entries import Entry
from dlss_dask.readers.metadata.conventions import find_cube
from dlss_dask.readers.rasters import View
from dlss_dask.readers.raw import RawArray, check_size, with_line_chunks
from dlss_dask.readers.request import Request
from dlss_dask.storage.location import Location

_TYPES = dict(
    enumerate(["i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"], 1)
)


@dataclass(frozen=True)
class _Records(View):
    """A variable along the unlimited dimension, whose records lie `stride` bytes apart."""

    location: Location
    offset: int
    stride: int
    shape: tuple[int, ...]
    dtype: np.dtype
    ndim: int

    def read(self, picks: tuple[slice, ...]) -> np.ndarray:
        inner = self.shape[1:]
        records: list[Any] = [
            RawArray(self.location, self.offset + record * self.stride, (1, *inner), self.dtype)
            for record in range(self.shape[0])[picks[0]]
        ]
        nothing = np.broadcast_to(np.zeros((), self.dtype), (0, *inner))
        return np.concatenate([part[(slice(None), *picks[1:])] for part in records or [nothing]])


class _Header:
    """A parser that reads the fields of a header in turn."""

    def __init__(self, file: IO[bytes], source: str, size: int) -> None:
        self._file, self._source, self._size = file, source, size
        version = self.take(4)[3]
        self.width, self.offset_width = 8 if version == 5 else 4, 4 if version == 1 else 8

    def damaged(self) -> InputError:
        return InputError(f"The netCDF header of {self._source} is damaged. Copy the file again.")

    def take(self, length: int) -> bytes:
        check_size(self._source, self._file.tell() + length, self._size)
        return self._file.read(length + -length % 4)[:length]

    def number(self, width: int | None = None) -> int:
        return int.from_bytes(self.take(width or self.width))

    def name(self) -> str:
        if not (length := self.number()):
            raise self.damaged()
        return self.take(length).decode(errors="replace")

    def items(self) -> range:
        self.number(4)  # what the list is of
        return range(self.number())

    def dtype(self) -> np.dtype:
        if (code := self.number(4)) not in _TYPES:
            raise self.damaged()
        return np.dtype(_TYPES[code])

    def attributes(self) -> dict[str, Any]:
        found = {}
        for _ in self.items():
            name, dtype = self.name(), self.dtype()
            content = self.take(self.number() * dtype.itemsize)
            found[name] = content.rstrip(b"\0") if dtype == "S1" else np.frombuffer(content, dtype)
        return found

    def variable(self, dimensions: list[tuple[str, int]]) -> tuple[Entry, int]:
        """A variable, with length 0 along the unlimited dimension, and where it begins."""
        name, indices = self.name(), [self.number() for _ in range(self.number())]
        if any(index >= len(dimensions) for index in indices):
            raise self.damaged()
        attrs, dtype, _ = self.attributes(), self.dtype(), self.number()
        dims, shape = (tuple(dimensions[i][field] for i in indices) for field in (0, 1))
        entry = Entry(name, shape, dtype, list, dims, attrs, netcdf=True)  # type: ignore[arg-type]
        return entry, self.number(self.offset_width)


def read_netcdf3(location: Location, request: Request) -> Cube:
    """Describe the cube in a classic netCDF file."""
    source, size = str(location), location.size()
    with location.open() as file:
        header = _Header(file, source, size)
        records = header.number()
        dimensions = [(header.name(), header.number()) for _ in header.items()]
        attrs = header.attributes()
        variables = [header.variable(dimensions) for _ in header.items()]
    unlimited = (entry for entry, _ in variables if entry.shape[:1] == (0,))
    growing = {e.name: math.prod(e.shape[1:]) * e.dtype.itemsize for e in unlimited}
    stride = sum(length + -length % 4 * (len(growing) > 1) for length in growing.values())
    if stride and records == 256**header.width - 1:  # written as a stream, without a count
        records = (size - min(at for e, at in variables if e.name in growing)) // stride
    entries = []
    for entry, offset in variables:
        shape, dtype, opener = entry.shape, entry.dtype, None
        length = math.prod(shape) * dtype.itemsize
        if entry.name in growing:
            shape = (records, *shape[1:])
            length = (records - 1) * stride + growing[entry.name]
            opener = _Records(location, offset, stride, shape, dtype, len(shape))
        check_size(source, offset + length, size)
        stored = opener or RawArray(location, offset, shape or (1,), dtype)
        entries.append(replace(entry, shape=shape, open=stored))
    return with_line_chunks(find_cube(entries, source, request, (location,), attrs))
