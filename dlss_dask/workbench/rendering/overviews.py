"""Every n-th pixel of a part of the scene: its features, its cluster and the learner's views."""

import hashlib
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from itertools import product
from typing import NamedTuple

import numpy as np

from dlss_dask.active.descriptors import Descriptors
from dlss_dask.phases import Arrays
from dlss_dask.store.result import Result
from dlss_dask.teaching.descriptor_reader import DescriptorReader
from dlss_dask.tiling import Shape, Window

_GATES = 64  # enough that two tiles seldom wait for each other
_MEGABYTE = 2**20
_PIECE = 768  # pixels a side that are viewed at once, in about 80 MB
_STORED_FROM = 1024**2
"""Pixels under an overview from which it is kept in the store, as reading them again is slow."""
_STORED_STEP = 4  # a finer overview would add much to the store's size


def _size(arrays: Arrays) -> int:
    return sum(array.nbytes for array in arrays.values())


class LRUCache:
    """A thread-safe cache of arrays, up to a size in bytes. The least recently used go first."""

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

    def get_or_compute(self, key: Hashable, make: Callable[[], Arrays]) -> Arrays:
        """Made once, however many threads ask. `make` must not ask this cache in turn."""
        if (found := self.get(key)) is None:
            with self._gates[hash(key) % _GATES]:
                if (found := self.get(key)) is None:
                    self.put(key, found := make())
        return found


class Lattice(NamedTuple):
    """Every `step`-th row and column of a window, from its first."""

    window: Window
    step: int

    @classmethod
    def over(cls, window: Window, most: int) -> "Lattice":
        """With about `most` pixels, or all of a smaller window."""
        pixels = math.prod(window.shape)
        step = max(math.sqrt(pixels / most), max(window.shape) / most)
        return cls(window, math.ceil(step))

    @property
    def shape(self) -> Shape:
        return -(-self.window.height // self.step), -(-self.window.width // self.step)

    @property
    def slices(self) -> tuple[slice, ...]:
        return tuple(slice(part.start, part.stop, self.step) for part in self.window.slices)


class LatticeViews(NamedTuple):
    """The classifier's inputs on a lattice."""

    valid: np.ndarray
    """(row, col) of the lattice."""
    features: np.ndarray
    graph: np.ndarray
    """The valid pixels' views, in reading order. They may be float16."""

    def descriptors(self, rows: slice = slice(None)) -> Descriptors:
        return Descriptors(
            self.features[rows].astype(np.float32), self.graph[rows].astype(np.float32)
        )


class Overviews:
    """A thread-safe cache of lattices. It holds under 300 MB, whatever the size of the scene."""

    def __init__(self, result: Result, viewer: DescriptorReader) -> None:
        self._result, self._viewer, self._space = result, viewer, viewer.space
        self.edition = result.edition
        """Which `labels` the clusters are from."""
        self._depths = viewer.scaler.centre.size, viewer.basis.shape[1]
        self._reading = threading.Lock()  # one piece at a time, which bounds the memory
        self._plain = LRUCache(64 * _MEGABYTE)
        self._fine = LRUCache(128 * _MEGABYTE)
        self._coarse = LRUCache(96 * _MEGABYTE)
        """Apart from the fine views, so that those never push out what each stroke needs."""

    def _persisted(self, kind: str, at: Lattice, make: Callable[[], Arrays]) -> Arrays:
        if math.prod(at.window.shape) < _STORED_FROM or at.step < _STORED_STEP:
            return make()
        place = "-".join(map(str, (*at.window, at.step)))
        return self._space.derived(f"overview-{kind}-{place}-2", make)

    def _cached_overview(
        self, kind: str, at: Lattice, read: Callable[[], np.ndarray]
    ) -> np.ndarray:
        def make() -> Arrays:
            return self._persisted(kind, at, lambda: {"values": np.asarray(read())})

        return self._plain.get_or_compute((kind, at), make)["values"]

    def features(self, at: Lattice) -> np.ndarray:
        """(row, col, feature), NaN for nodata."""
        return self._cached_overview("features", at, lambda: self.uncached_features(at))

    def uncached_features(self, at: Lattice) -> np.ndarray:
        """The same for a window that will not be asked for again, and so is not kept."""
        return np.asarray(self._space.array("features")[at.slices])

    def clusters(self, at: Lattice) -> np.ndarray:
        edition = hashlib.sha256(self.edition.encode()).hexdigest()[:8]
        return self._cached_overview(
            f"labels{edition}", at, lambda: self._result.store.array("labels")[at.slices]
        )

    def _view_piece(self, piece: Window, step: int) -> tuple[np.ndarray, Descriptors]:
        around, wider = self._viewer.padded_window(piece)
        valid = around.valid[piece.within(wider)][::step, ::step]
        return valid, around.descriptors(
            np.argwhere(valid) * step + np.subtract(piece[:2], wider[:2])
        )

    def _view(self, at: Lattice) -> Arrays:
        (window, step), shape = at, at.shape
        kind = np.float32 if step == 1 else np.float16  # single pixels show what the store gets
        valid = np.zeros(shape, bool)
        features = np.zeros((*shape, 3, self._depths[0]), kind)
        graph = np.zeros((*shape, self._depths[1]), kind)
        side = max(_PIECE // step, 1)
        for top, left in product(range(0, shape[0], side), range(0, shape[1], side)):
            part = Window(top, left, min(side, shape[0] - top), min(side, shape[1] - left))
            first = window.row + top * step, window.col + left * step
            piece = Window(*first, (part.height - 1) * step + 1, (part.width - 1) * step + 1)
            with self._reading:
                own, views = self._view_piece(piece, step)
            valid[part.slices] = own
            features[part.slices][own], graph[part.slices][own] = views.features, views.graph
        return {"valid": valid, "features": features[valid], "graph": graph[valid]}

    def fine(self, at: Lattice) -> LatticeViews:
        return LatticeViews(
            **self._fine.get_or_compute(
                at, lambda: self._persisted("views", at, lambda: self._view(at))
            )
        )

    def coarse(self, at: Lattice, thinning: int) -> LatticeViews:
        """Every `thinning`-th row and column of a lattice."""

        def make() -> Arrays:
            if at.step == 1:
                return self._view(Lattice(at.window, thinning))
            valid, features, graph = self.fine(at)
            chosen = np.zeros_like(valid)
            chosen[::thinning, ::thinning] = True
            rows = chosen[valid]
            thin = valid[::thinning, ::thinning].copy()
            return {"valid": thin, "features": features[rows], "graph": graph[rows]}

        return LatticeViews(**self._coarse.get_or_compute((at, thinning), make))
