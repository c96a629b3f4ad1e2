"""Reads and writes windows of our own arrays in the calling thread.

zarr hands each step of a request to another thread, which for a small block costs more than the
task's work. Arrays that are not laid out as we write them are left to zarr.
"""

import json
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from numcodecs import get_codec

from dlss_dask.storage.location import AT_ONCE
from dlss_dask.store.chunks import COMPRESSOR, Chunks
from dlss_dask.tiling import Grid, Window

_OURS = {"compressor": COMPRESSOR, "filters": None, "fill_value": None, "order": "C"}
_CODEC = get_codec(COMPRESSOR)


@dataclass(frozen=True)
class Windows:
    """A numeric array whose chunks cut only its first two axes."""

    chunks: Chunks
    name: str
    shape: tuple[int, ...]
    step: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, chunks: Chunks, name: str) -> "Windows | None":
        """None for any other array, and for one whose metadata is missing or damaged."""
        try:
            found = json.loads(chunks.fetch(f"{name}/.zarray") or b"")
            shape, step, dtype = tuple(found["shape"]), tuple(found["chunks"]), found["dtype"]
            ours = all(found[key] == value for key, value in _OURS.items())
        except (ValueError, KeyError, TypeError):
            return None
        ours = ours and found.get("dimension_separator", ".") == "."
        if not ours or len(shape) < 2 or shape[2:] != step[2:] or dtype[1:2] not in tuple("iuf"):
            return None
        return cls(chunks, name, shape, step, np.dtype(dtype))

    def _clipped(self, window: Window) -> Window:
        return window.overlap(Window(0, 0, *self.shape[:2]))

    def _pieces(self, window: Window) -> list[tuple[str, Window, Window]]:
        """For each chunk that the window meets: its key, its place, and their overlap."""
        (rows, cols), (height, width) = self.shape[:2], self.step[:2]
        counts = math.ceil(rows / height), math.ceil(cols / width)
        grid, pieces = Grid((rows, cols), (height, width), counts), []
        for index in grid.touching(window) if all(window.shape) else ():
            row, col = divmod(index, counts[1])
            key = f"{self.name}/{row}.{col}" + ".0" * (len(self.shape) - 2)
            pieces.append((key, grid[index], grid[index].overlap(window)))
        return pieces

    def read(self, window: Window) -> np.ndarray:
        """As far as the array reaches."""
        window = self._clipped(window)
        values = np.zeros((*window.shape, *self.shape[2:]), self.dtype)

        def copy(piece: tuple[str, Window, Window]) -> None:
            key, chunk, shared = piece
            if (content := self.chunks.fetch(key)) is not None:
                stored = np.frombuffer(_CODEC.decode(content), self.dtype).reshape(self.step)
                values[shared.within(window)] = stored[shared.within(chunk)]

        pieces = self._pieces(window)
        if self.chunks.local or len(pieces) < 2:
            list(map(copy, pieces))
        else:
            with ThreadPoolExecutor(AT_ONCE) as pool:
                list(pool.map(copy, pieces))
        return values

    def write(self, window: Window, values: np.ndarray) -> None:
        """The window covers whole chunks, as far as the array reaches."""
        window = self._clipped(window)
        assert values.shape == (*window.shape, *self.shape[2:])
        for key, chunk, shared in self._pieces(window):
            assert shared == chunk
            stored = values[shared.within(window)]
            if stored.shape != self.step:
                padded = np.zeros(self.step, self.dtype)
                padded[shared.within(chunk)] = stored
                stored = padded
            self.chunks.put(key, _CODEC.encode(np.ascontiguousarray(stored, self.dtype)))
