"""Uncompressed values at a known place in a file."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.store.location import Location

_READ_THROUGH = 64 * 1024
"""Reading this many unwanted bytes is cheaper than a separate read; far more so over a network."""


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
        allowance = _READ_THROUGH if self.location.local else 16 * _READ_THROUGH
        split = len(shape) - 1
        while split and (shape[split] - len(spans[split])) * strides[split] <= allowance:
            if len(spans[split - 1]) * strides[split - 1] > 64 * 2**20:
                break
            split -= 1
        length = len(spans[split]) * strides[split]
        inner = (slice(None), *(slice(span.start, span.stop) for span in spans[split + 1 :]))
        pieces = out.reshape(-1, *out.shape[split:])
        with self.location.open(cache_type="none") as file:
            for piece, outer in zip(pieces, itertools.product(*spans[:split]), strict=True):
                index = (*outer, spans[split].start)
                file.seek(self.offset + sum(i * s for i, s in zip(index, strides, strict=False)))
                content = file.read(length)
                if len(content) < length:
                    raise OSError(f"{self.location} ends before the data that its header describes")
                piece[...] = np.frombuffer(content, self.dtype).reshape(-1, *shape[split + 1 :])[
                    inner
                ]
        return out
