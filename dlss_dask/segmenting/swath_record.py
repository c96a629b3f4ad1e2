"""Keeps what places a swath in its store, so that `export --ortho` needs no input file.

The attribute `geolocation` describes it. A table or the positions lie in the work array `swath`.
Rows and columns count from the corner of the run's window.
"""

import json
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from dlss_dask.engine.store_writer import StoreWriter
from dlss_dask.engine.workspace import Workspace
from dlss_dask.errors import InputError
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.geolocation import (
    Geolocation,
    LookupTable,
    Positions,
    is_geographic,
    unwrap_longitudes,
)
from dlss_dask.storage.failures import DamagedStoreError, StorageError
from dlss_dask.tiling import Grid, Shape, Window

log = logging.getLogger("dlss_dask")

SWATH = "swath"
_CHUNK = (256, 256)
_PIECE = (1024, 1024)
"""Whole chunks that are copied at once: 16 MB of positions."""
_LEAST_REACH = 0.9
"""A scene's own table may skip its last rows or columns, but not a tenth of them."""
_STALE_CELLS = 5
"""A table that misses the positions by more than this many cells is of another cut of the scene.
EMIT's own miss them by about one."""


class _Unreadable(Exception):
    """A geolocation that cannot be read."""


@contextmanager
def _reading() -> Iterator[None]:
    """A scene whose geolocation is broken can still be mapped."""
    try:
        yield
    except StorageError:
        raise
    except (InputError, OSError, ValueError, TypeError, IndexError) as error:
        raise _Unreadable(str(error).rstrip(".")) from None


class _LazyPairs(NamedTuple):
    """A lookup table or positions, (pair, y, x), to be read piece by piece."""

    shape: Shape
    dtype: type
    read: Callable[[Window], np.ndarray]

    def pieces(self) -> Iterator[tuple[Any, np.ndarray]]:
        for at in Grid.of_tiles(self.shape, _PIECE):
            with _reading():
                values = self.read(at)
            yield (slice(None), *at.slices), values


def _entries(table: LookupTable, at: Window, window: Window) -> np.ndarray:
    """Part of a table as rows and columns of the window, and −1 for any outside it."""
    found = table.read(at) - np.array(window[:2], np.int32)[:, None, None]
    inside = ((found >= 0) & (found < np.array(window.shape)[:, None, None])).all(axis=0)
    return np.where(inside, found, np.int32(-1))


def _is_stale(table: LookupTable, positions: Positions, shape: Shape) -> bool:
    """Whether a table disagrees with the positions, as after the scene was cut without it."""
    if not is_geographic(table.grid.crs):
        return False
    a, b, _, d, e, _ = table.grid.transform
    for at in Grid.of_tiles(table.rows.shape, _CHUNK):
        found = _entries(table, at, Window(0, 0, *shape))
        down, across = np.nonzero(found[0] >= 0)
        if down.size:
            rows, cols = found[:, down, across]
            top, left = int(rows.min()), int(cols.min())
            box = Window(top, left, int(np.ptp(rows)) + 1, int(np.ptp(cols)) + 1)
            x, y = positions.read(box)[:, rows - top, cols - left]
            east, north = table.grid.centre(at.row + down, at.col + across)
            miss = np.hypot(
                (unwrap_longitudes(x, east) - east) / np.hypot(a, b), (y - north) / np.hypot(d, e)
            )
            if np.isfinite(miss).any():
                return bool(np.nanmedian(miss) > _STALE_CELLS)
    return False


def _cells_used(table: LookupTable, window: Window) -> Window | None:
    corners = []
    for at in Grid.of_tiles(table.rows.shape, _PIECE):
        cells = np.argwhere(_entries(table, at, window)[0] >= 0) + at[:2]
        corners += [cells.min(axis=0), cells.max(axis=0)] if cells.size else []
    if not corners:
        return None
    return Window(*np.min(corners, axis=0).tolist(), *(np.ptp(corners, axis=0) + 1).tolist())


def _check_reach(table: LookupTable, shape: Shape) -> None:
    pieces = Grid.of_tiles(table.rows.shape, _PIECE)
    rows, cols = reach = np.max([table.read(at).max(axis=(1, 2)) for at in pieces], axis=0) + 1
    if (reach > shape).any() or (reach < np.multiply(shape, _LEAST_REACH)).any():
        raise InputError(f"it is for a scene of {rows}×{cols} pixels, not {shape[0]}×{shape[1]}")


def _record(cube: Cube, geolocation: Geolocation) -> tuple[dict[str, Any], _LazyPairs | None]:
    window, table, positions = cube.window, geolocation.table, geolocation.positions
    attrs: dict[str, Any] = {"by": geolocation.description}
    if geolocation.points:
        points = [
            [row - window.row, col - window.col, *rest] for row, col, *rest in geolocation.points
        ]
        attrs |= {"points": points, "points_crs": geolocation.crs}
    if rpcs := geolocation.rpcs:
        line, sample = rpcs["line_off"] - window.row, rpcs["samp_off"] - window.col
        attrs["rpcs"] = {**rpcs, "line_off": line, "samp_off": sample}
    if table:
        if table.sidecar:
            _check_reach(table, cube.stored_shape[:2])
        used = _cells_used(table, window)
        if positions and (not used or _is_stale(table, positions, cube.stored_shape[:2])):
            return _record(cube, geolocation.without_table())
        if not used:
            raise InputError("no entry points into the scene")
        box = used if window.shape != cube.stored_shape[:2] else Window(0, 0, *table.rows.shape)
        attrs["grid"] = asdict(table.grid.shifted(box.row, box.col))
        return attrs, _LazyPairs(
            box.shape, np.int32, lambda at: _entries(table, at.shifted(*box[:2]), window)
        )
    if positions:
        attrs["crs"] = positions.crs
        return attrs, _LazyPairs(
            cube.shape, float, lambda at: positions.read(cube.stored_window(at))
        )
    return attrs, None


def _current_record(cube: Cube) -> tuple[dict[str, Any] | None, _LazyPairs | None]:
    if cube.georeference or not cube.geolocation:
        return None, None
    with _reading():
        attrs, array = _record(cube, cube.geolocation)
    return json.loads(json.dumps(attrs)), array


def is_recorded(cube: Cube, writer: StoreWriter) -> bool:
    """Whether the store holds just what places the cube now. No fingerprint covers all of that."""
    with suppress(DamagedStoreError, _Unreadable):
        attrs, array = _current_record(cube)
        if attrs != writer.attrs.get("geolocation"):
            return False
        if array is None:
            return True
        kept = writer.workspace.array(SWATH)
        return kept.shape[1:] == array.shape and all(
            np.array_equal(kept[at], values, equal_nan=True) for at, values in array.pieces()
        )
    return False


def update_record(cube: Cube, writer: StoreWriter, space: Workspace) -> None:
    """Bring the store's record up to date."""
    if is_recorded(cube, writer):
        return
    writer.attrs.pop("geolocation", None)
    try:
        attrs, array = _current_record(cube)
        if array:
            work, chunks = space.store.work(space.key), np.minimum(_CHUNK, array.shape).tolist()
            space.check_lease()
            work.create(SWATH, ("pair", "y", "x"), (2, *array.shape), (2, *chunks), array.dtype, {})
            for at, values in array.pieces():
                space.check_lease()
                work.array(SWATH, writing=True)[at] = values
    except _Unreadable as error:
        assert cube.geolocation
        attrs = {"by": cube.geolocation.description, "problem": space.scrub(str(error))}
        log.warning("The map cannot be placed by %s: %s.", attrs["by"], attrs["problem"])
    if attrs:
        writer.attrs["geolocation"] = attrs
