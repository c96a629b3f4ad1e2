"""Traces a map's patches as polygons along the pixels' edges, from the top row down.

Only the corners of the patches that reach the current row are held. GDAL's polygoniser, as rasterio
offers it, holds every polygon of the map at once.

A corner is one integer: ((patch, y, x), the flags below), so that sorting groups corners by patch
and puts the two ends of each horizontal edge side by side.
"""

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from dlss_dask.delivering.rasters.connected_components import connected_groups, find_patches, strips
from dlss_dask.tiling import Shape, Window

_RIGHT, _DOWN, _UNDER = 4, 2, 1
"""Where a corner's two edges run, and whether the horizontal one lies under its patch."""
_FLAGS = 8


class Polygons(NamedTuple):
    """The polygons of some whole patches. Each has its outer ring first, and then its holes."""

    value: np.ndarray
    pixels: np.ndarray
    area: np.ndarray
    rings: np.ndarray
    """How many rings each patch has."""
    corners: np.ndarray
    """How many corners each ring has. The first is not repeated."""
    rows: np.ndarray
    cols: np.ndarray


def _corners(padded: np.ndarray, patch: np.ndarray, top: int, span: int) -> np.ndarray:
    """Those of a strip, given with a margin of one pixel. `span` is the codes of one patch."""
    height, width = patch.shape
    own, found = padded[1:-1, 1:-1], []

    def same(dy: int, dx: int) -> np.ndarray:
        return np.asarray(padded[1 + dy : 1 + dy + height, 1 + dx : 1 + dx + width] == own)

    for dy, dx in product((-1, 1), repeat=2):
        beside, over = same(0, dx), same(dy, 0)
        for turn, there in ((-1, ~beside & ~over), (1, beside & over & ~same(dy, dx))):
            rows, cols = np.nonzero(there & (own > 0))
            flags = _RIGHT * (turn * dx > 0) + _DOWN * (turn * dy > 0) + _UNDER * (dy > 0)
            place = (rows + top + (dy > 0)) * (width + 1) + cols + (dx > 0)
            found.append(patch[rows, cols].astype(np.int64) * span + place * _FLAGS + flags)
    return np.concatenate(found)


def _successors(codes: np.ndarray, shape: Shape, clockwise: bool) -> np.ndarray:
    """The next corner on each sorted corner's ring."""
    flags, key = (codes % _FLAGS).astype(np.uint8), codes // _FLAGS
    # Where a patch touches itself at a point, each ring turns around the pixel that is not its
    # own. Two rings then touch, which is valid; a ring that touches itself is not.
    pinched = np.flatnonzero(key[1:] == key[:-1])
    flags[pinched] ^= _DOWN
    flags[pinched + 1] ^= _DOWN
    cols = (key % (shape[1] + 1)).astype(np.int32)
    key //= shape[1] + 1
    rows = (key % (shape[0] + 1)).astype(np.int32)
    key //= shape[0] + 1
    for size, part in ((shape[1] + 1, cols), (shape[0] + 1, rows), (2, flags & _DOWN > 0)):
        key *= size
        key += part
    del rows, cols
    upright = key.argsort()
    del key
    upright = upright.astype(np.int32)
    following = np.empty(codes.size, np.int32)
    following[upright[::2]], following[upright[1::2]] = upright[1::2], upright[::2]
    level = ((flags & _RIGHT > 0) == (flags & _UNDER > 0)) != clockwise
    return np.where(level, np.arange(codes.size, dtype=np.int32) ^ 1, following)


def _walk(following: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All corners ring by ring, and each ring's lowest corner and length, in that order."""
    size = following.size
    each = np.arange(size + 1, dtype=np.int32)
    graph = csr_array((np.broadcast_to(1.0, size), following, each), shape=(size, size))
    count, ring = connected_components(graph, connection="strong")
    first = np.full(count, size, np.int32)
    np.minimum.at(first, ring, each[:-1])
    first.sort()
    lengths = np.bincount(ring)[ring[first]]
    del ring
    # Lead each ring's end on to the next ring's start, so that one search walks them all.
    onward = each[:-1].copy()
    onward[first] = np.roll(first, -1)
    graph.indices = onward[following]
    del onward
    return breadth_first_order(graph, 0, return_predecessors=False), first, lengths


def _trace_rings(
    parts: list[np.ndarray], facts: np.ndarray, shape: Shape, span: int, clockwise: bool
) -> Polygons:
    """Empties `parts`, since one patch may have millions of corners."""
    codes = np.concatenate(parts)
    parts.clear()
    codes.sort()
    order, first, corners = _walk(_successors(codes, shape, clockwise))
    patches, rings = np.unique(codes[first] // span, return_counts=True)
    codes %= span
    codes //= _FLAGS
    rows = (codes // (shape[1] + 1)).astype(np.int32)[order]
    cols = (codes % (shape[1] + 1)).astype(np.int32)[order]
    value, pixels, area = facts[:, patches]
    return Polygons(value.astype(int), pixels.astype(int), area, rings, corners, rows, cols)


def polygonize(
    read: Callable[[Window], np.ndarray], shape: Shape, row_areas: np.ndarray, clockwise: bool
) -> Iterator[Polygons]:
    """Every patch but those of 0. `clockwise` is the outer rings' sense, with row 0 on top."""
    span = (shape[0] + 1) * (shape[1] + 1) * _FLAGS
    held: list[np.ndarray] = []
    facts = np.zeros((3, 0))  # the value, pixels and area of the patches that are not closed
    above = np.zeros(shape[1], int)  # which of those each pixel of the last row belongs to
    for at in strips(shape):
        last = at.row + at.height == shape[0]
        padded = np.pad(read(at.grown(1, shape)), ((int(at.row == 0), int(last)), (1, 1)))
        values, before = padded[1:-1, 1:-1], facts.shape[1]
        count, patch = find_patches(values)
        linked = (values[0] == padded[0, 1:-1]) & (values[0] > 0)
        count, whole = connected_groups(before + count, above[linked], before + patch[0][linked])
        patch, earlier, facts = whole[before + patch], facts, np.zeros((3, count))
        facts[0, whole[:before]], facts[0, patch] = earlier[0], values
        for row, weights in ((1, None), (2, row_areas[at.slices[0]].repeat(at.width))):
            facts[row] = np.bincount(patch.ravel(), weights, count)
            facts[row] += np.bincount(whole[:before], earlier[row], count)
        goes_on = np.zeros(count, bool)
        goes_on[patch[-1][(values[-1] == padded[-1, 1:-1]) & (values[-1] > 0)]] = True
        number = goes_on.cumsum() - 1
        for part in held:
            part[:] = whole[part // span].astype(np.int64) * span + part % span
        held.append(_corners(padded, patch, at.row, span))
        closed = []
        for index, part in enumerate(held):
            stays = goes_on[part // span]
            closed.append(part[~stays])
            held[index] = number[part[stays] // span] * span + part[stays] % span
        held = [part for part in held if part.size]
        if any(part.size for part in closed):
            yield _trace_rings(closed, facts, shape, span, clockwise)
        facts, above = facts[:, goes_on], number[patch[-1]]
