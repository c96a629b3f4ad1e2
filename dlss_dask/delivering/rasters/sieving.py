"""A sieve filter: merges a map's small patches into their neighbours, a strip at a time.

In a round, each small patch joins its largest neighbour if that is larger than itself, and goes
wherever that one goes. Of two equal patches, the one that starts first counts as larger. Rounds
repeat until nothing moves. Only the patches on the seams between strips are held for the whole
scene, and the result does not depend on where the seams lie.
"""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from dlss_dask.delivering.rasters.connected_components import connected_groups, find_patches, strips
from dlss_dask.tiling import Window


def _chain_ends(goal: np.ndarray) -> np.ndarray:
    """Where each chain of pointers ends."""
    while not np.array_equal(further := goal[goal], goal):
        goal = further
    return goal


def _best_neighbours(rank: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Each patch's neighbour of the highest rank, or itself if none is higher."""
    highest, best = rank.copy(), np.arange(rank.size)
    for own, beside in ((one, other), (other, one)):
        np.maximum.at(highest, own, rank[beside])
    for own, beside in ((one, other), (other, one)):
        wins = (rank[beside] == highest[own]) & (rank[beside] > rank[own])
        best[own[wins]] = beside[wins]
    return best


class _Strip:
    """The patches in some rows, each with its class, size and first pixel."""

    def __init__(self, array: Any, at: Window) -> None:
        self.values = np.asarray(array[at.slices])
        count, self.patch = find_patches(self.values)
        flat = self.patch.ravel()
        self.size, first = np.bincount(flat), np.full(count, flat.size)
        np.minimum.at(first, flat, np.arange(flat.size))
        self.value = self.values.ravel()[first].astype(np.int64)
        self.first = first + at.row * at.width
        self.on_seam = np.unique(self.patch[[0, -1]])

    def contacts(self) -> np.ndarray:
        """(2, n): patches that share an edge, neither of them nodata."""
        pairs = []
        for values, patch in ((self.values, self.patch), (self.values.T, self.patch.T)):
            meet = (values[1:] != values[:-1]) & (values[1:] > 0) & (values[:-1] > 0)
            pairs.append([patch[1:][meet], patch[:-1][meet]])
        return np.hstack(pairs)


class _SievePass:
    """One pass of the sieve filter. Making it measures the patches on the seams; `apply` merges."""

    def __init__(self, array: Any, least: int) -> None:
        self._array, self._least, self._strips = array, least, strips(array.shape)
        facts, rims, self._offsets = [], [], [0]
        for at in self._strips:
            strip = _Strip(array, at)
            facts.append([part[strip.on_seam] for part in (strip.value, strip.size, strip.first)])
            rims.append(self._offsets[-1] + np.searchsorted(strip.on_seam, strip.patch[[0, -1]]))
            self._offsets.append(self._offsets[-1] + strip.on_seam.size)
        value, size, first = np.hstack(facts)
        facing = np.hstack(
            [np.empty((2, 0), int), *([above[1], below[0]] for above, below in pairwise(rims))]
        )
        same = value[facing[0]] == value[facing[1]]
        count, self._whole = connected_groups(value.size, *facing[:, same])
        self._value, self._size = np.zeros((2, count), np.int64)
        self._first = np.full(count, math.prod(array.shape))
        self._value[self._whole] = value
        np.add.at(self._size, self._whole, size)
        np.minimum.at(self._first, self._whole, first)
        self._contacts = self._whole[facing[:, ~same & (value[facing] > 0).all(axis=0)]]

    def _rank(self, size: np.ndarray, first: np.ndarray) -> np.ndarray:
        pixels = math.prod(self._array.shape)
        return np.asarray(np.minimum(size, 2**62 // pixels) * pixels - first)

    def _inside(self, index: int) -> tuple[_Strip, np.ndarray, np.ndarray, np.ndarray]:
        """A strip, its seam patches' scene-wide numbers, and each patch's best neighbour and end.

        A chain ends at a patch that stays, or at one on a seam.
        """
        strip = _Strip(self._array, self._strips[index])
        whole = self._whole[self._offsets[index] : self._offsets[index + 1]]
        strip.size[strip.on_seam] = self._size[whole]
        strip.first[strip.on_seam] = self._first[whole]
        best = _best_neighbours(self._rank(strip.size, strip.first), *strip.contacts())
        goal = np.where(strip.size < self._least, best, np.arange(best.size))
        goal[strip.on_seam] = strip.on_seam
        return strip, whole, best, _chain_ends(goal)

    def _seam_classes(self) -> np.ndarray:
        """The class that each patch on a seam ends up with."""
        rank = self._rank(self._size, self._first)
        goal = _best_neighbours(rank, *self._contacts)
        highest, value, own = rank[goal], self._value.copy(), np.arange(rank.size)
        for index in range(len(self._strips)):
            strip, whole, best, end = self._inside(index)
            number = np.full(best.size, -1)
            number[strip.on_seam] = whole
            best = best[strip.on_seam]
            offered = self._rank(strip.size[best], strip.first[best])
            np.maximum.at(highest, whole, offered)
            wins = (offered == highest[whole]) & (offered > rank[whole])
            whole, end = whole[wins], end[best[wins]]
            goal[whole] = np.where(number[end] >= 0, number[end], whole)
            value[whole] = strip.value[end]
        small = self._size < self._least
        return np.where(small, value, self._value)[_chain_ends(np.where(small, goal, own))]

    def apply(self) -> bool:
        """Whether anything moved."""
        classes, moved = self._seam_classes(), False
        for index, at in enumerate(self._strips):
            strip, whole, _, end = self._inside(index)
            strip.value[strip.on_seam] = classes[whole]
            values = strip.value[end].astype(strip.values.dtype)[strip.patch]
            if not np.array_equal(values, strip.values):
                self._array[at.slices], moved = values, True
        return moved


def sieve(array: Any, least: int) -> None:
    """Merge the patches of fewer than `least` pixels, in place. 0 is nodata."""
    while _SievePass(array, least).apply():
        pass
