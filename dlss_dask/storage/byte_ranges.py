"""Files that are read by byte range, and fetch little more than is asked for."""

import io
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

_PAGE = 2**14
"""The unit that is fetched and kept: a header's many small reads then cost one request."""
_KEPT_PAGES = 2**12
"""64 MiB for the process, so that headers and the tiles at a block's edge are fetched once."""
_MAX_AHEAD = 2**22

_pages: OrderedDict[tuple[Hashable, int], bytes] = OrderedDict()
_lock = threading.Lock()

Fetch = Callable[[int, int], bytes]
"""The bytes from a start up to an end."""


class RangeFile(io.RawIOBase):
    """A file of `size` bytes for libraries that seek and read."""

    def __init__(self, fetch: Fetch, size: int) -> None:
        self._fetch, self._size, self._position = fetch, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        if (position := offset + (0, self._position, self._size)[whence]) < 0:
            raise OSError("a seek before the start of the file")
        self._position = position
        return position

    def read(self, size: int | None = -1) -> bytes:
        start = self._position
        end = self._size if size is None or size < 0 else min(start + size, self._size)
        content = self._fetch(start, end) if start < end else b""
        self._position += len(content)
        return content

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        content = self.read(len(target))
        target[: len(content)] = content
        return len(content)


class PageCache:
    """A `Fetch` that keeps what it fetched under `version`, which must change with the content.

    While reads follow one another it fetches ahead, by half of what they have read so far.
    """

    def __init__(self, fetch: Fetch, size: int, version: Hashable) -> None:
        self._fetch, self._size, self._version = fetch, size, version
        self._run = (0, 0)

    def __call__(self, start: int, end: int) -> bytes:
        run_start = self._run[0] if 0 <= start - self._run[1] < _PAGE else start
        self._run = (run_start, end)
        numbers = range(start // _PAGE, (end - 1) // _PAGE + 1)
        with _lock:
            found = {n: _pages[key] for n in numbers if (key := (self._version, n)) in _pages}
        if lacking := [number for number in numbers if number not in found]:
            ahead = (
                min((start - run_start) // 2, _MAX_AHEAD) // _PAGE * (lacking[-1] == numbers[-1])
            )
            first, stop = lacking[0] * _PAGE, min((lacking[-1] + 1 + ahead) * _PAGE, self._size)
            content = self._fetch(first, stop)
            if len(content) < stop - first:
                raise OSError(f"it ends at byte {first + len(content):,}, not at {self._size:,}")
            for at in range(0, len(content), _PAGE):
                found[(first + at) // _PAGE] = content[at : at + _PAGE]
        self._keep(found)
        return b"".join(found[number] for number in numbers)[start % _PAGE :][: end - start]

    def _keep(self, pages: dict[int, bytes]) -> None:
        with _lock:
            for number, page in pages.items():
                _pages[self._version, number] = page
                _pages.move_to_end((self._version, number))
            while len(_pages) > _KEPT_PAGES:
                _pages.popitem(last=False)
