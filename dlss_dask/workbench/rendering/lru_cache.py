"""Arrays kept in memory up to a limit, for several threads."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable

from dlss_dask.phases import Arrays

_GATES = 64  # enough that two tiles seldom wait for each other


def _size(arrays: Arrays) -> int:
    return sum(array.nbytes for array in arrays.values())


class LRUCache:
    """What was used longest ago goes first."""

    def __init__(self, most_bytes: int) -> None:
        self._room, self._lock = most_bytes, threading.Lock()
        self._kept: OrderedDict[Hashable, Arrays] = OrderedDict()
        self._gates = [threading.Lock() for _ in range(_GATES)]

    def get(self, key: Hashable) -> Arrays | None:
        with self._lock:
            if key in self._kept:
                self._kept.move_to_end(key)
            return self._kept.get(key)

    def put(self, key: Hashable, arrays: Arrays) -> None:
        with self._lock:
            self._room += _size(self._kept.pop(key, {})) - _size(arrays)
            self._kept[key] = arrays
            while self._room < 0:
                self._room += _size(self._kept.popitem(last=False)[1])

    def made(self, key: Hashable, make: Callable[[], Arrays]) -> Arrays:
        """Made once, however many threads ask. `make` must not ask this cache in turn."""
        if (found := self.get(key)) is None:
            with self._gates[hash(key) % _GATES]:
                if (found := self.get(key)) is None:
                    self.put(key, found := make())
        return found
