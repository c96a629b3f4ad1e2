"""Rasterises lines and polygons as runs of pixels, so that memory does not follow their area."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.store.answers import areas
from dlss_dask.store.answers.areas import Area
from dlss_dask.tiling import Shape

_ROW = 2**32
"""A pixel's key is its row times this, plus its column, so runs are spans of one line."""


def check_runs(count: int, name: str) -> None:
    if count > areas.MAX_RUNS:
        raise InputError(
            f"There is too much detail in {name}: over {areas.MAX_RUNS:,} runs of pixels along "
            "rows. Give a part or a sample of it, or remove its speckle."
        )


def _repeat_indices(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each index as often as its count says, and which of its repeats that is."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (counts.cumsum() - counts)[owner]


def _spans(parts: Sequence[Area]) -> tuple[np.ndarray, np.ndarray]:
    runs = np.concatenate([np.zeros((0, 3), np.int64), *(part.runs for part in parts)])
    starts = runs[:, 0] * _ROW + runs[:, 1]
    return starts, starts + runs[:, 2]


def _area(starts: np.ndarray, ends: np.ndarray) -> Area:
    return Area(np.column_stack([*np.divmod(starts, _ROW), ends - starts])[ends > starts])


def covered_pixels(parts: Sequence[Area], times: int = 1) -> Area:
    """The pixels that lie in at least so many of the parts."""
    starts, ends = _spans(parts)
    keys, which = np.unique(np.concatenate([starts, ends]), return_inverse=True)
    depth = np.bincount(which, np.repeat([1, -1], len(starts)), len(keys)).cumsum()
    edges = keys[np.diff(depth >= times, prepend=False)]
    return _area(edges[::2], edges[1::2])


def subtract_area(parts: Sequence[Area], removed: Area) -> list[Area]:
    """Each part less these pixels."""
    if not removed.size:
        return list(parts)
    first, last = _spans([removed])
    opens, closes = np.append(-1, last), np.append(first, np.iinfo(np.int64).max)  # the gaps
    kept = []
    for part in parts:
        starts, ends = _spans([part])
        low = np.searchsorted(closes, starts, "right")
        run, step = _repeat_indices(np.searchsorted(opens, ends) - low)
        gap = low[run] + step
        kept.append(_area(np.maximum(starts[run], opens[gap]), np.minimum(ends[run], closes[gap])))
    return kept


def _edges(paths: Sequence[np.ndarray]) -> np.ndarray:
    """x0, y0, x1 and y1 of all segments, each from the top down, as its neighbour has it too."""
    edges = np.concatenate([np.hstack([path[:-1], path[1:]]) for path in paths])
    return np.where(edges[:, 1:2] > edges[:, 3:], edges[:, [2, 3, 0, 1]], edges).T


def _rows(first: np.ndarray, end: np.ndarray, height: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of an edge and a row of the scene that it reaches."""
    first, end = (np.clip(rows, 0, height).astype(np.int64) for rows in (first, end))
    check_runs(int((end - first).sum()) // 2, "a feature")
    edge, step = _repeat_indices(end - first)
    return edge, first[edge] + step


def _runs(rows: np.ndarray, first: np.ndarray, end: np.ndarray, width: int) -> Area:
    first, end = (np.clip(cols, 0, width).astype(np.int64) for cols in (first, end))
    return Area(np.column_stack([rows, first, end - first])[end > first])


def _polygon_pixels(rings: Sequence[np.ndarray], shape: Shape) -> Area:
    """Scanline fill: the pixels whose centres lie inside. One on an edge goes to one side only."""
    x0, y0, x1, y1 = _edges(rings)
    at, rows = _rows(np.ceil(y0 - 0.5), np.ceil(y1 - 0.5), shape[0])
    x = x0[at] + (rows + 0.5 - y0[at]) * (x1 - x0)[at] / (y1 - y0)[at]
    order = np.lexsort((x, rows))
    cols = np.ceil(x[order] - 0.5)
    return _runs(rows[order][::2], cols[::2], cols[1::2], shape[1])


def _line_pixels(path: np.ndarray, shape: Shape) -> Area:
    """The pixels that a line passes through, as with GDAL's all_touched."""
    x0, y0, x1, y1 = _edges([path])
    at, rows = _rows(np.floor(y0), np.maximum(np.ceil(y1), np.floor(y0) + 1), shape[0])
    x0, y0, x1, y1 = x0[at], y0[at], x1[at], y1[at]
    slope = (x1 - x0) / np.where(y1 > y0, y1 - y0, 1)
    enters = x0 + (np.maximum(rows, y0) - y0) * slope
    leaves = np.where(y1 > y0, x0 + (np.minimum(rows + 1, y1) - y0) * slope, x1)
    left, right = np.sort([enters, leaves], axis=0).round(7)
    return _runs(rows, np.floor(left), np.maximum(np.ceil(right), np.floor(left) + 1), shape[1])


def simple_parts(geometry: Any) -> list[Any]:
    """The points, lines and polygons that a geometry consists of."""
    if geometry is None or geometry.is_empty:
        return []
    if not hasattr(geometry, "geoms"):
        return [geometry]
    return [part for member in geometry.geoms for part in simple_parts(member)]


def rasterize_geometry(geometry: Any, shape: Shape) -> Area:
    """The scene's pixels of the lines and polygons in a geometry of columns and rows."""
    import shapely

    found, polygons = [], []
    for part in simple_parts(geometry):
        if isinstance(part, shapely.Polygon):
            rings = [part.exterior, *part.interiors]
            found.append(_polygon_pixels([shapely.get_coordinates(ring) for ring in rings], shape))
            polygons.append(part)
        elif isinstance(part, shapely.LineString):
            found.append(_line_pixels(shapely.get_coordinates(part), shape))
    if not any(len(part.runs) for part in found):  # too small or thin to hold a centre
        spots = np.floor(shapely.get_coordinates(shapely.point_on_surface(polygons)))[:, ::-1]
        found = [Area.of_pixels(spots[((spots >= 0) & (spots < shape)).all(axis=1)])]
    return covered_pixels(found)
