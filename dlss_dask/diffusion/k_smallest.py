"""Keeps each point's k smallest distances while blocks of distances stream past.

A point has a buffer of candidates and a limit, an upper bound on its k-th distance. A distance
within the limit is appended. A full buffer is cut back to k, which lowers the limit. Ties go to
the lower index, so the result does not depend on the order of the blocks.
"""

import numpy as np

from dlss_dask.compiled import kernel
from dlss_dask.diffusion.simd import LANES, lanes_at_most, lowest_bit


@kernel
def _count_at_most(keys: np.ndarray, bound: int) -> int:
    count = np.int32(0)
    for place in range(keys.size):
        count = np.int32(count + (keys[place] <= np.int32(bound)))
    return int(count)


@kernel
def _cut_point(keys: np.ndarray, fewest: int, most: int) -> tuple[int, int]:
    """A bound with `fewest` to `most` of the int32 keys at or below it, and how many are.

    Ties can make the count exceed `most`. Bisection by counting has no unpredictable branch
    per key, and so is several times faster than quickselect.
    """
    low, high = keys[0], keys[0]
    for place in range(keys.size):
        low, high = min(low, keys[place]), max(high, keys[place])
    below, bound, count = np.int64(low) - 1, np.int64(high), keys.size
    while count > most and bound - below > 1:
        middle = (below + bound) >> 1
        inside = _count_at_most(keys, int(middle))
        if inside >= fewest:
            bound, count = middle, inside
        else:
            below = middle
    return int(bound), count


@kernel
def keep_nearest(distances: np.ndarray, indices: np.ndarray, fewest: int, most: int) -> int:
    """Move `fewest` to `most` of the nearest candidates to the front, and return how many.

    The distances are non-negative float32, which order as their bits do.
    """
    keys = distances.view(np.int32)
    bound, count = _cut_point(keys, fewest, most)
    last_tie = np.iinfo(np.int32).max
    if count > most:
        room = fewest - _count_at_most(keys, bound - 1)
        last_tie = _cut_point(indices[keys == bound], room, room)[0]
    kept = 0
    for place in range(keys.size):
        key, index = keys[place], indices[place]
        keys[kept], indices[kept] = key, index
        kept += (key < bound) | ((key == bound) & (index <= last_tie))
    return kept


@kernel
def _cut_back(
    distances: np.ndarray,
    indices: np.ndarray,
    counts: np.ndarray,
    limits: np.ndarray,
    row: int,
    k: int,
    most: int,
) -> None:
    count = keep_nearest(distances[row, : counts[row]], indices[row, : counts[row]], k, most)
    keys = distances.view(np.int32)
    largest = np.int32(0)
    for place in range(count):
        largest = max(largest, keys[row, place])
    counts[row] = count
    limits.view(np.int32)[row] = largest


@kernel
def start_from_block(
    block: np.ndarray,
    first: int,
    names: np.ndarray,
    state: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    k: int,
) -> None:
    """Fill the buffers of the points from `first` on, from their distances to one another."""
    distances, indices, counts, limits = state
    size = len(block)
    own_distances, own_indices = np.empty(size, np.float32), np.empty(size, np.int32)
    for row in range(size):
        for column in range(size):
            own_distances[column] = max(block[row, column], np.float32(0))
            own_indices[column] = names[first + column]
        own_distances[row], own_indices[row] = own_distances[-1], own_indices[-1]
        count = keep_nearest(own_distances[:-1], own_indices[:-1], k, k + k // 8)
        for place in range(count):
            distances[first + row, place] = own_distances[place]
            indices[first + row, place] = own_indices[place]
        counts[first + row] = count
        _cut_back(distances, indices, counts, limits, first + row, k, count)


@kernel
def offer_block(
    block: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    names: np.ndarray,
    state: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    k: int,
) -> None:
    """Offer `block[i, j]` to both points `rows[i]` and `columns[j]`.

    `block` is a flat buffer of the rows, with `LANES` values to spare at its end.
    """
    distances, indices, counts, limits = state
    capacity, width = distances.shape[1], columns.size
    column_limits = np.full(width + LANES, -np.inf, np.float32)
    for place in range(width):
        column_limits[place] = limits[columns[place]]
    one = np.uint64(1)
    for line in range(rows.size):
        row = rows[line]
        for start in range(0, width, 64):
            at = line * width + start
            for_row = for_column = np.uint64(0)
            span = min(64, width - start)
            for lane in range(0, span, LANES):
                shift = np.uint64(lane)
                for_row |= lanes_at_most(block, at + lane, limits[row], 0) << shift
                for_column |= lanes_at_most(block, at + lane, column_limits, start + lane) << shift
            for_row &= ~np.uint64(0) >> np.uint64(64 - span)
            while for_row:
                lane = lowest_bit(for_row)
                for_row &= for_row - one
                distances[row, counts[row]] = max(block[at + lane], np.float32(0))
                indices[row, counts[row]] = names[columns[start + lane]]
                counts[row] += 1
                if counts[row] == capacity:
                    _cut_back(distances, indices, counts, limits, row, k, k + k // 8)
            for_column &= ~np.uint64(0) >> np.uint64(64 - span)
            while for_column:
                lane = lowest_bit(for_column)
                for_column &= for_column - one
                column = columns[start + lane]
                distances[column, counts[column]] = max(block[at + lane], np.float32(0))
                indices[column, counts[column]] = names[row]
                counts[column] += 1
                if counts[column] == capacity:
                    _cut_back(distances, indices, counts, limits, column, k, k + k // 8)
                    column_limits[start + lane] = limits[column]


@kernel
def finish(
    names: np.ndarray, state: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray], k: int
) -> tuple[np.ndarray, np.ndarray]:
    """The k nearest of every buffer as (indices, squared distances), rows ordered by name."""
    distances, indices, counts, _ = state
    nearest = np.empty((len(names), k), np.int32)
    squared = np.empty((len(names), k), np.float32)
    for row in range(len(names)):
        keep_nearest(distances[row, : counts[row]], indices[row, : counts[row]], k, k)
        for place in range(k):
            nearest[names[row], place] = indices[row, place]
            squared[names[row], place] = distances[row, place]
    return nearest, squared
