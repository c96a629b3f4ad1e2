"""Reads any part of a deflated stream, with neither the whole in memory nor a copy on disk."""

import threading
import zlib
from bisect import bisect_right
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

from dlss_dask.errors import InputError

_STEP = 2**16
"""Bytes that are read, or inflated, at a time."""
_FIRST_SPACING, _MOST_POINTS = 2**18, 1024
"""A point to resume from takes about 40 kB, so beyond this many every other one is dropped."""
_GZIP, _RAW = 31, -15


class _Point(NamedTuple):
    inflated: int
    consumed: int
    checksum: int
    inflater: Any


class Inflated:
    """The content of `length` deflated bytes at `offset` in a file: gzip, or raw with a `checksum`.

    It keeps copies of the inflater's state along the way, and resumes from the nearest.
    """

    def __init__(self, name: str, offset: int, length: int, checksum: int | None) -> None:
        self._name, self._offset, self._length, self._checksum = name, offset, length, checksum
        self._points = [_Point(0, 0, 0, zlib.decompressobj(_GZIP if checksum is None else _RAW))]
        self._spacing, self._lock = _FIRST_SPACING, threading.Lock()
        self._last = self._points[0]
        self._size: int | None = None

    def _damaged(self, cause: object) -> InputError:
        return InputError(f"{self._name} is damaged or truncated: {cause}. Copy it again.")

    def _steps(self, file: IO[bytes], point: _Point) -> Iterator[tuple[bytes, _Point]]:
        """Each further piece, and the state after it, which is valid until the next."""
        inflated, consumed, checksum, inflater = point._replace(inflater=point.inflater.copy())
        while True:
            file.seek(self._offset + consumed)
            given = file.read(min(_STEP, self._length - consumed))
            if inflater.eof:
                if self._checksum is not None or not given.startswith(b"\x1f\x8b"):
                    break
                inflater = zlib.decompressobj(_GZIP)  # gzip files may follow one another
            try:
                piece = inflater.decompress(given, _STEP)
            except zlib.error as error:
                raise self._damaged(error) from None
            if not (piece or given or inflater.eof):
                raise self._damaged("it ends too soon")
            left = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
            inflated, consumed = inflated + len(piece), consumed + len(given) - len(left)
            checksum = checksum if self._checksum is None else zlib.crc32(piece, checksum)
            if inflater.eof and self._checksum not in (None, checksum):
                raise self._damaged("its checksum is wrong")
            if inflated >= self._points[-1].inflated + self._spacing:
                self._points.append(_Point(inflated, consumed, checksum, inflater.copy()))
                if len(self._points) > _MOST_POINTS:
                    self._points, self._spacing = self._points[::2], 2 * self._spacing
            yield piece, _Point(inflated, consumed, checksum, inflater)

    def size(self, file: IO[bytes]) -> int:
        """Found by inflating it all, since gzip states only the size modulo 4 GiB."""
        with self._lock:
            if self._size is None:
                last = self._points[-1]
                self._size = last.inflated + sum(len(piece) for piece, _ in self._steps(file, last))
            return self._size

    def read(self, file: IO[bytes], start: int, end: int) -> bytes:
        with self._lock:
            nearest = self._points[bisect_right(self._points, start, key=lambda at: at[0]) - 1]
            point = self._last if nearest.inflated < self._last.inflated <= start else nearest
            pieces, reached = [], point.inflated
            for piece, after in self._steps(file, point):
                pieces.append(piece[max(start - reached, 0) : end - reached])
                if (reached := after.inflated) >= end:
                    break
                if reached > end - _STEP:  # the next read is likely to go on from here
                    self._last = after._replace(inflater=after.inflater.copy())
            return b"".join(pieces)
