"""Remote files that no longer change, which a process need fetch only once."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from weakref import WeakValueDictionary

from dlss_dask.storage.location import Location
from dlss_dask.storage.overlapping import overlapped

_KEPT_BYTES = 2**26
_UNSENT_BYTES = 2**25
_ENTRY_BYTES = 512  # an address and its place in the table

_Key = tuple[str, str]


class _Cache:
    """The files that this process read or wrote last."""

    def __init__(self) -> None:
        self._files: OrderedDict[_Key, bytes] = OrderedDict()
        self._fetching: WeakValueDictionary[_Key, threading.Lock] = WeakValueDictionary()
        self._lock, self._size = threading.Lock(), 0

    def get(self, key: _Key, fetch: Callable[[], bytes]) -> bytes:
        with self._lock:
            turn = self._fetching.setdefault(key, threading.Lock())
        with turn:  # threads that want the same file wait for one request
            if (content := self._files.get(key)) is None:
                content = fetch()
            self.put(key, content)
            return content

    def put(self, key: _Key, content: bytes | None) -> None:
        with self._lock:
            if (old := self._files.pop(key, None)) is not None:
                self._size -= len(old) + _ENTRY_BYTES
            if content is not None and len(content) <= _KEPT_BYTES // 4:
                self._files[key] = content
                self._size += len(content) + _ENTRY_BYTES
            while self._size > _KEPT_BYTES:
                self._size -= len(self._files.popitem(last=False)[1]) + _ENTRY_BYTES

    def clear(self) -> None:
        with self._lock:
            self._files.clear()
            self._size = 0


_cache = _Cache()


def forget_files() -> None:
    """Empty the cache, so that a damaged file is fetched again once it has been restored."""
    _cache.clear()


class Outbox:
    """Files that wait to be written side by side. `check` comes first, and may raise."""

    def __init__(self, check: Callable[[], None]) -> None:
        self._check, self._lock = check, threading.RLock()
        self._files: dict[str, tuple[Location, bytes]] = {}

    def __bool__(self) -> bool:
        return bool(self._files)

    def get(self, url: str) -> bytes | None:
        with self._lock:
            return self._files[url][1] if url in self._files else None

    def add(self, file: Location, content: bytes) -> None:
        with self._lock:
            self._files[file.url] = file, content
            if sum(len(waiting) for _, waiting in self._files.values()) > _UNSENT_BYTES:
                self.send()

    def send(self) -> None:
        with self._lock:
            self._check()
            list(overlapped(lambda one: one[0].write(one[1]), self._files.values()))
            self._files.clear()


@dataclass(frozen=True)
class CachedLocation(Location):
    """A place in which no file changes, once it exists, for as long as `scope` is in use.

    Only content is kept. Absence and listings are asked for each time.
    """

    scope: str = ""
    outbox: Outbox | None = field(default=None, repr=False, compare=False)

    def read(self, first_bytes: int | None = None) -> bytes:
        content = self.outbox.get(self.url) if self.outbox else None
        if content is None:
            content = _cache.get((self.scope, self.url), super().read)
        return content[:first_bytes]

    def write(self, content: bytes) -> None:
        if self.outbox is not None:
            self.outbox.add(replace(self, outbox=None), content)
            return
        _cache.put((self.scope, self.url), None)
        super().write(content)
        _cache.put((self.scope, self.url), content)


def cached(location: Location, scope: str, outbox: Outbox | None = None) -> Location:
    """The same place with a cache, unless it is on a disk, which has its own."""
    if location.local:
        return location
    return CachedLocation(location.url, location.options, scope, outbox)
