"""Where to look at a scene that is too large, or too far away, to read when it is opened."""

import math
from collections.abc import Iterator

from dlss_dask.tiling import Shape, Window

_WHOLE_NEAR, _WHOLE_REMOTE = 16 * 2**20, 2**20
"""Up to so many bytes, one read of everything is as quick as several of parts."""
_ROWS = 4
"""Enough to see a border down one side. Striped files give whole rows, so more would cost."""
_PATCH_BYTES = 2**20
_TILE_BYTES = 32 * 2**20
"""A remote tile is fetched whole in any case, so up to this size all of it is looked at."""
_CORNER_SHARE, _OTHER_SHARE = 0.5, 0.125
"""The part of a remote scene that may be fetched for its corners, and for anything else."""

_Places = tuple[tuple[float, float], ...]
CORNERS: _Places = ((0, 0), (1, 1), (0, 1), (1, 0))
"""Opposite ones come first, since two of them touch all four sides."""
SIDES: _Places = ((0.5, 0), (0.5, 1), (0, 0.5), (1, 0.5))
INSIDE: _Places = ((0.5, 0.5), (0.25, 0.25), (0.75, 0.75), (0.25, 0.75), (0.75, 0.25))


class Probes:
    """Windows of an area that each lie in few chunks, and are given once."""

    def __init__(self, area: Window, chunks: Shape, pixel_bytes: int, remote: bool) -> None:
        self.area, self.remote = area, remote
        self.chunks = chunks
        self.whole = math.prod(area.shape) * pixel_bytes <= (
            _WHOLE_REMOTE if remote else _WHOLE_NEAR
        )
        pixels = max(_ROWS**2, _PATCH_BYTES // pixel_bytes)
        rows = max(_ROWS, min(chunks[0], math.isqrt(pixels)))
        self.size = (rows, chunks[1] if 1 < chunks[1] < pixels // rows else pixels // rows)
        if remote and chunks[0] > _ROWS and math.prod(chunks) * pixel_bytes <= _TILE_BYTES:
            self.size = chunks
        self.visited: set[Window] = set()
        self.spent = 0
        self.missed_corners = False

    def _span(self, axis: int, place: float) -> tuple[int, int]:
        first, length = self.area[axis], self.area.shape[axis]
        size, chunk = min(self.size[axis], length), self.chunks[axis]
        at = first + round(place * (length - 1))
        low, high = first, first + length
        if chunk >= size:
            low, high = max(low, at - at % chunk), min(high, at - at % chunk + chunk)
        start = max(low, min(at - size // 2, high - size))
        return start, min(size, high - start)

    def _cost(self, window: Window) -> int:
        """The pixels fetched. Values that have no chunks are taken to come in whole rows."""
        rows, cols = (
            ((start + size - 1) // chunk - start // chunk + 1) * chunk
            for start, size, chunk in zip(window[:2], window.shape, self.chunks, strict=True)
        )
        cols = self.area.width if self.chunks[1] == 1 else cols
        return min(rows, self.area.height) * min(cols, self.area.width)

    def at(self, places: _Places, *, needed: bool = False) -> Iterator[Window]:
        """The windows at these fractions of the area that are affordable, or all if `needed`."""
        share = _CORNER_SHARE if places == CORNERS else _OTHER_SHARE
        for place in places:
            (row, height), (col, width) = (self._span(axis, place[axis]) for axis in (0, 1))
            window = self.area if self.whole else Window(row, col, height, width)
            if window in self.visited:
                continue
            spent = self.spent + self._cost(window)
            costly = self.remote and spent > share * math.prod(self.area.shape)
            if costly and self.visited and not needed:
                self.missed_corners |= places == CORNERS
                continue
            self.visited.add(window)
            self.spent = spent
            yield window
