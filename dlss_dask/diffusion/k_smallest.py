"""Keeps each point's k smallest distances while patches of distances stream past.

A point has a buffer of candidates and a limit, an upper bound on its k-th distance. A distance
within the limit is appended. A full buffer is cut back to about k, which lowers the limit.

A candidate is an int64 key: its distance's bits above its index. Non-negative float32 order as
their bits do, so ties go to the lower index, whatever the order of the patches.
"""

import numpy as np

from dlss_dask.compiled import inner_kernel, kernel
from dlss_dask.diffusion.simd import LANES, ROWS, lowest_bit, patch_within

_OWN = sum(1 << line * (LANES + 1) for line in range(ROWS))
"""The bits of a patch's diagonal."""
_LANE_BITS = LANES.bit_length() - 1
_NO_KEY = 2**63 - 1
_SPARE = 0.6  # of k, in a buffer; more makes fewer cuts, but leaves limits loose for longer
_LEEWAY = 8  # a cut may keep one in this many too many, which saves half of its search


@inner_kernel
def _cut(keys: np.ndarray, row: int, size: int, fewest: int, most: int) -> tuple[int, int]:
    """Move `fewest` to `most` of a row's smallest keys to its front.

    Returns how many, and a bound on their distances' bits. Bisection by counting has no
    unpredictable branch per key, and so is several times faster than quickselect.
    """
    below = bound = keys[row, 0]
    for place in range(size):
        key = keys[row, place]
        below, bound = key if key < below else below, key if key > bound else bound
    below -= 1
    whole = (size + LANES - 1) & -LANES  # counting is far quicker without a remainder
    for place in range(size, whole):
        keys[row, place] = _NO_KEY
    count = size
    while count > most and bound - below > 1:
        middle, inside = below + ((bound - below) >> 1), 0
        for place in range(whole):
            inside += keys[row, place] <= middle
        if inside >= fewest:
            bound, count = middle, inside
        else:
            below = middle
    kept = np.uint64(0)
    for place in range(size):
        key = keys[row, np.uint64(place)]
        keys[row, kept] = key
        kept += np.uint64(key <= bound)
    return count, bound >> 32


@kernel
def _offer(
    panels: np.ndarray,
    sketches: np.ndarray,
    names: np.ndarray,
    keys: np.ndarray,
    counts: np.ndarray,
    limit_bits: np.ndarray,
    limits: np.ndarray,
    patch_bits: np.ndarray,
    patch: np.ndarray,
    pairs: np.ndarray,
    k: int,
) -> None:
    """Each row of `pairs` compares a span of points with the panel that starts at a column."""
    full = keys.shape[1] - LANES
    for pair in range(pairs.shape[0]):
        first, stop, column = pairs[pair, 0], pairs[pair, 1], pairs[pair, 2]
        for row in range(first, stop, ROWS):
            if row >= column + LANES:
                break
            for_rows, for_columns = patch_within(sketches, row, column, limits, patch)
            if not for_rows | for_columns:
                continue
            for_rows, for_columns = patch_within(panels, row, column, limits, patch)
            if row >= column:
                for_rows, for_columns = for_rows & ~(_OWN << (row - column)), 0
            room = 0  # its sign bit is set once a buffer is full
            for side in range(2):
                within = for_columns if side else for_rows
                while within:
                    bit = lowest_bit(within)
                    within &= within - 1
                    line, lane = row + (bit >> _LANE_BITS), column + (bit & LANES - 1)
                    own = np.uint64(lane if side else line)
                    other = np.uint64(line if side else lane)
                    size = counts[own]
                    keys[own, np.uint64(size)] = patch_bits[bit] << 32 | names[other]
                    counts[own] = size + 1
                    room |= full - 1 - size
            if room < 0:
                for place in range(ROWS + LANES):
                    point = row + place if place < ROWS else column + place - ROWS
                    if counts[point] > full:
                        cut = _cut(keys, point, counts[point], k, k + k // _LEEWAY)
                        counts[point], limit_bits[point] = cut


@kernel
def _take(
    keys: np.ndarray, counts: np.ndarray, names: np.ndarray, indices: np.ndarray, bits: np.ndarray
) -> None:
    k = indices.shape[1]
    for row in range(indices.shape[0]):
        _cut(keys, row, counts[row], k, k)
        name = names[row]
        for place in range(k):
            key = keys[row, place]
            indices[name, place], bits[name, place] = key, key >> 32


def _buffers(count: int, capacity: int) -> np.ndarray:
    return np.empty((count, -(-capacity // LANES) * LANES), np.int64)


def _nearest(
    keys: np.ndarray, counts: np.ndarray, names: np.ndarray, k: int
) -> tuple[np.ndarray, np.ndarray]:
    indices, bits = (np.empty((len(names), k), np.int32) for _ in range(2))
    _take(keys, counts, names, indices, bits)
    return indices, bits.view(np.float32)


def nearest_of(indices: np.ndarray, squared: np.ndarray, k: int) -> np.ndarray:
    """The `k` of each row's `indices` that have the smallest float32 distances."""
    count, size = indices.shape
    keys = _buffers(count, size)
    halves = keys.view(np.int32).reshape(count, -1, 2)  # little-endian, as the masks are
    halves[:, :size, 0], halves[:, :size, 1] = indices, squared.view(np.int32)
    return _nearest(keys, np.full(count, size), np.arange(count), k)[0]


class Candidates:
    """The buffers of the points in `panels`, whose indices are `names`.

    `sketches` are panels of a few axes, in which no distance is longer. A patch is worked out in
    full only if its sketch has something within a limit.
    """

    def __init__(self, panels: np.ndarray, sketches: np.ndarray, names: np.ndarray, k: int) -> None:
        padded = len(panels) * LANES
        self.limits = np.full(padded, np.inf, np.float32)
        self.limits[len(names) :] = 0
        self._keys = _buffers(padded, k + int(_SPARE * k) + LANES)
        self._counts, self._names, self._k = np.zeros(padded, np.int64), names, k
        patch = np.empty(ROWS * LANES, np.float32)
        buffers = (self._keys, self._counts, self.limits.view(np.int32), self.limits)
        self._arrays = (panels, sketches, names, *buffers, patch.view(np.int32), patch)

    def offer(self, first: np.ndarray, second: np.ndarray) -> None:
        """Let pairs of spans (start, stop) meet. They start at whole panels, `first` no later."""
        counts = -((second[:, 0] - second[:, 1]) // LANES)
        pair = np.repeat(np.arange(len(second)), counts)
        panel = np.arange(pair.size) - (counts.cumsum() - counts)[pair]
        pairs = np.column_stack([first[pair], second[pair, 0] + panel * LANES])
        _offer(*self._arrays, pairs, self._k)

    def nearest(self) -> tuple[np.ndarray, np.ndarray]:
        """The k nearest of every buffer as (indices, squared distances), rows ordered by name."""
        return _nearest(self._keys, self._counts, self._names, self._k)
