"""Cubes laid on another grid, and what the rasters made of them share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dlss_dask.georeference import Georeference
from dlss_dask.readers.cube import Cube, Origin
from dlss_dask.tiling import Shape, Window

_ROUNDING = 1e-6
"""In pixels. A centre on the line between two pixels takes the later, however floats round."""


def between(source: Georeference, target: Georeference) -> np.ndarray:
    """The 2×3 matrix from (column, row, 1) in `source` to (column, row) in `target`."""
    own, other = (np.reshape(grid.transform, (2, 3)).astype(float) for grid in (source, target))
    own[:, 2] -= other[:, 2]
    return np.linalg.solve(other[:, :2], own)


def bounds(cube: Cube, grid: Georeference) -> np.ndarray:
    """The left, top, right and bottom of a cube, in the pixels of `grid`."""
    height, width = cube.shape
    corners = [[0, width, 0, width], [0, 0, height, height], [1, 1, 1, 1]]
    places = between(cube.georeference or grid, grid) @ corners
    return np.concatenate([places.min(axis=1), places.max(axis=1)])


def pixel_size(cube: Cube) -> float:
    """In map units. Without a georeference it is infinite."""
    if not cube.georeference:
        return np.inf
    a, b, _, d, e, _ = cube.georeference.transform
    return float(f"{abs(a * e - b * d) ** 0.5:.9g}")


def extent_gap(coarse: Cube, fine: Cube) -> float:
    """How far the edges of two georeferenced cubes lie apart at most, in pixels of `coarse`."""
    assert fine.georeference
    apart = np.abs(bounds(coarse, fine.georeference) - (0, 0, *fine.shape[::-1])).max()
    return float(apart / (pixel_size(coarse) / pixel_size(fine)))


def short_name(cube: Cube) -> str:
    return cube.name.replace("\\", "/").rpartition("/")[2]


def listed(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


@dataclass(frozen=True)
class Piece:
    """A cube as seen from a grid, by nearest neighbour, which invents no spectra."""

    cube: Cube
    bands: tuple[int, ...]
    """Where the bands that `cube` reads go in the whole."""
    matrix: tuple[float, ...] = (1, 0, 0, 0, 1, 0)
    """From the grid's columns and rows to the cube's."""

    @classmethod
    def on(cls, grid: Georeference | None, cube: Cube, first_band: int = 0) -> "Piece":
        piece = cls(cube, tuple((cube.bands + first_band).tolist()))
        if not (grid and cube.georeference):
            return piece
        return replace(piece, matrix=tuple(between(grid, cube.georeference).ravel().tolist()))

    @property
    def resampled(self) -> bool:
        a, b, c, d, e, f = self.matrix
        return not np.allclose([a, b, d, e, c, f], [1, 0, 0, 1, round(c), round(f)], 0, _ROUNDING)

    def _places(self, rows: np.ndarray, cols: np.ndarray) -> list[np.ndarray]:
        """The cube's rows and columns under these pixels, broadcast unless it is rotated."""
        a, b, c, d, e, f = self.matrix
        y, x = rows[:, None] + 0.5, cols[None] + 0.5
        places = (e * y + (d * x if d else 0) + f, a * x + (b * y if b else 0) + c)
        return [np.floor(place + _ROUNDING).astype(int) for place in places]

    def read(self, window: Window, wanted: Any = True) -> tuple[np.ndarray, np.ndarray] | None:
        """Which of the `wanted` pixels it covers, and their spectra. None if it covers none."""
        height, width = self.cube.shape
        ys, xs = (np.arange(span.start, span.stop) for span in window.slices)
        rows, cols = self._places(ys[[0, -1]], xs[[0, -1]])
        if rows.max() < 0 or cols.max() < 0 or rows.min() >= height or cols.min() >= width:
            return None
        rows, cols = self._places(ys, xs)
        inside = (rows >= 0) & (rows < height) & (cols >= 0) & (cols < width) & wanted
        if not inside.any():
            return None
        rows, cols = (np.broadcast_to(places, window.shape)[inside] for places in (rows, cols))
        top, left = int(rows.min()), int(cols.min())
        box = Window(top, left, int(rows.max()) - top + 1, int(cols.max()) - left + 1)
        values = self.cube.read(box).reshape(box.height * box.width, -1)
        if self.resampled or rows.size < len(values):
            values = values.take((rows - top) * box.width + cols - left, axis=0)
        return inside, values


class SmoothPiece(Piece):
    """A coarser cube that is not rotated against the grid, bilinearly. Nodata does not spread."""

    def read(self, window: Window, wanted: Any = True) -> tuple[np.ndarray, np.ndarray] | None:
        a, _, c, _, e, f = self.matrix
        ys, xs = (np.arange(span.start, span.stop) for span in window.slices)
        (height, width), (rows, cols) = self.cube.shape, self._places(ys, xs)
        inside = (rows >= 0) & (rows < height) & (cols >= 0) & (cols < width) & wanted
        if not inside.any():
            return None
        y = (e * (ys + 0.5) + f - 0.5).clip(0, height - 1)
        x = (a * (xs + 0.5) + c - 0.5).clip(0, width - 1)
        top, left = int(y.min()), int(x.min())
        box = Window(top, left, math.ceil(y.max()) - top + 1, math.ceil(x.max()) - left + 1)
        values = coarse = self.cube.read(box)
        for axis, places in enumerate((y - top, x - left)):
            low, high = (values.take(to(places).astype(int), axis) for to in (np.floor, np.ceil))
            share = (places % 1).astype(values.dtype).reshape(-1, *[1] * (2 - axis))
            values = low + (high - low) * share
        nearest = coarse[rows.clip(0, height - 1) - top, cols.clip(0, width - 1) - left]
        return inside, np.where(np.isnan(values), nearest, values)[inside]


@dataclass(frozen=True)
class Pieced:
    """A raster made of cubes. What none of them gives is masked."""

    pieces: tuple[Piece, ...]
    count: int
    dtype: np.dtype

    def lay(self, window: Window, values: np.ndarray) -> None:
        """Fill `values`, which start as NaN."""
        raise NotImplementedError

    def read(self, window: Window) -> np.ndarray:
        values = np.full((*window.shape, self.count), np.nan, np.result_type(self.dtype, "f4"))
        self.lay(window, values)
        if self.dtype.kind == "f":
            return values
        hidden = np.isnan(values)
        values[hidden] = 0
        return np.ma.MaskedArray(values.astype(self.dtype), hidden)

    def with_parts(self, cubes: Sequence[Cube]) -> "Pieced":
        """The same layout of other cubes."""
        pairs = zip(self.pieces, cubes, strict=True)
        return replace(self, pieces=tuple(replace(piece, cube=cube) for piece, cube in pairs))


def unscaled(cube: Cube) -> Cube:
    return replace(cube, scale=(1.0,), offset=(0.0,))


def per_band(cube: Cube, numbers: Any) -> list[float]:
    return list(np.broadcast_to(np.asarray(numbers, float), cube.stored_shape[2]).tolist())


def assembled(raster: Pieced, shape: Shape, grid: Georeference | None, **fields: Any) -> Cube:
    """The cube of a pieced raster. Its parts' files count by the parts' own fingerprints."""
    parts = [piece.cube for piece in raster.pieces]
    said: dict[str, list[str]] = {}
    for part in parts:
        for note in part.notes:
            said.setdefault(note, []).append(short_name(part))
    layout = [(np.round(piece.matrix, 6) + 0.0).tolist() for piece in raster.pieces]
    products = {part.product for part in parts}
    cube = Cube(
        raster,
        f"{parts[0].name} and {len(parts) - 1} more",
        (*shape, raster.count),
        raster.dtype,
        origin=Origin(facts=(f"{type(raster).__name__} {layout}",)),
        stored_georeference=grid,
        product=products.pop() if len(products) == 1 else None,
        notes=tuple(
            note if len(names) == len(parts) else f"{listed(names, 3)}: {note}"
            for note, names in said.items()
        ),
        **fields,
    )
    return cube.also_reading((file for part in parts for file in part.files), incidental=True)
