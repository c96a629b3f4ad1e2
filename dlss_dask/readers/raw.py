"""Uncompressed values at a known place in a file."""

import itertools
import math
import operator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.readers.cube import Cube
from dlss_dask.storage.location import Location

_READ_THROUGH = 64 * 1024
"""Reading this many unwanted bytes from a disk is cheaper than a separate read."""
_SHORTEST_REQUEST = 1024
"""Over a network unwanted bytes are avoided, unless that takes requests shorter than this."""
_BATCH_BYTES = 2**25
"""What is held at once beside the result."""


def check_size(source: str, described: int, actual: int) -> None:
    """Refuse a file that is shorter than its header says."""
    if actual < described:
        raise InputError(
            f"{source} has {actual:,} bytes, but its header describes {described:,}. The file is "
            "truncated or the header is wrong; copy it again or correct the header."
        )


@dataclass(frozen=True)
class RawArray:
    """An array that reads only the byte ranges that an index needs, locally or by URL.

    A memory map would do for local files, but its pages count as the worker's memory.
    """

    location: Location
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    fortran_order: bool = False

    def __call__(self) -> "RawArray":
        return self

    def __getitem__(self, picks: Any) -> np.ndarray:
        picks = (slice(None),) * len(self.shape) if picks is ... else picks
        spans = [
            range(*pick.indices(length)) if isinstance(pick, slice) else range(pick, pick + 1)
            for pick, length in zip(picks, self.shape, strict=True)
        ]
        order = -1 if self.fortran_order else 1
        values = self._read(spans[::order], self.shape[::order])
        values = values.T if self.fortran_order else values
        return values[tuple(slice(None) if isinstance(pick, slice) else 0 for pick in picks)]

    def _read(self, spans: list[range], shape: tuple[int, ...]) -> np.ndarray:
        out = np.empty([len(span) for span in spans], self.dtype)
        if not out.size or not shape:
            return out
        strides = [math.prod(shape[axis + 1 :]) * self.dtype.itemsize for axis in range(len(shape))]
        # One read covers the span of the axis `split` and all of each later axis.
        split = len(shape) - 1
        while split and self._reads_through(spans[split], shape[split], strides[split]):
            if len(spans[split - 1]) * strides[split - 1] > 64 * 2**20:
                break
            split -= 1
        length = len(spans[split]) * strides[split]
        inner = (slice(None), *(slice(span.start, span.stop) for span in spans[split + 1 :]))
        pieces = out.reshape(-1, *out.shape[split:])
        starts = [
            self.offset + sum(map(operator.mul, (*outer, spans[split].start), strides))
            for outer in itertools.product(*spans[:split])
        ]
        if self.location.local and pieces[0].nbytes == length:
            with open(self.location.url, "rb") as file:
                for piece, start in zip(pieces, starts, strict=True):
                    file.seek(start)
                    if file.readinto(piece.reshape(-1).view(np.uint8).data) < length:
                        raise self._cut_short()
            return out
        for first in range(0, len(starts), batch := max(1, _BATCH_BYTES // length)):
            contents = self.location.read_ranges(starts[first : first + batch], length)
            for piece, content in zip(pieces[first:], contents, strict=False):
                if len(content) < length:
                    raise self._cut_short()
                values = np.frombuffer(content, self.dtype)
                piece[...] = values.reshape(-1, *shape[split + 1 :])[inner]
        return out

    def _cut_short(self) -> OSError:
        return OSError(f"{self.location} ends before the data that its header describes")

    def _reads_through(self, span: range, length: int, stride: int) -> bool:
        """Whether to read all of an axis, to get by with fewer reads."""
        wanted, unwanted = len(span) * stride, (length - len(span)) * stride
        if self.location.local:
            return unwanted <= _READ_THROUGH
        return unwanted <= (16 * _READ_THROUGH if wanted < _SHORTEST_REQUEST else wanted // 4)


def with_line_chunks(cube: Cube) -> Cube:
    """If a cube is a raw file, say that its lines are cheapest to read whole."""
    array = getattr(cube.raster, "open", None)
    if not isinstance(array, RawArray):
        return cube
    innermost = getattr(cube.raster, "axes", ())[0 if array.fortran_order else -1]
    height, width, _ = cube.stored_shape
    return replace(cube, chunks={"x": (1, width), "y": (height, 1)}.get(innermost, (1, 1)))
