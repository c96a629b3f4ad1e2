"""Cubes on one grid: a stack of bands of one extent, or a mosaic of flight lines or tiles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dlss_dask.georeference import Georeference
from dlss_dask.readers.band_names import stated_names
from dlss_dask.readers.cube import Cube, Missing, Origin
from dlss_dask.readers.request import names_text
from dlss_dask.tiling import Shape, Window

_ROUNDING = 1e-6
"""In pixels. A centre on the line between two pixels takes the later, however floats round."""


def _pixel_matrix(source: Georeference, target: Georeference) -> np.ndarray:
    """The 2×3 matrix from (column, row, 1) in `source` to (column, row) in `target`."""
    own, other = (np.reshape(grid.transform, (2, 3)).astype(float) for grid in (source, target))
    own[:, 2] -= other[:, 2]
    return np.linalg.solve(other[:, :2], own)


def pixel_bounds(cube: Cube, grid: Georeference) -> np.ndarray:
    """The left, top, right and bottom of a cube, in the pixels of `grid`."""
    height, width = cube.shape
    corners = [[0, width, 0, width], [0, 0, height, height], [1, 1, 1, 1]]
    places = _pixel_matrix(cube.georeference or grid, grid) @ corners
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
    apart = np.abs(pixel_bounds(coarse, fine.georeference) - (0, 0, *fine.shape[::-1])).max()
    return float(apart / (pixel_size(coarse) / pixel_size(fine)))


def short_name(cube: Cube) -> str:
    return cube.name.replace("\\", "/").rpartition("/")[2]


@dataclass(frozen=True)
class Piece:
    """A cube on another grid, by nearest-neighbour resampling, which invents no spectra."""

    cube: Cube
    bands: tuple[int, ...]
    """Where the bands that `cube` reads go in the whole."""
    matrix: tuple[float, ...] = (1, 0, 0, 0, 1, 0)
    """From the grid's columns and rows to the cube's."""
    correction: tuple[tuple[float, ...], tuple[float, ...]] | None = None
    """The gain and the offset of each of `bands` that match it to the rest of a mosaic."""

    @classmethod
    def on(cls, grid: Georeference | None, cube: Cube, first_band: int = 0) -> "Piece":
        piece = cls(cube, tuple((cube.bands + first_band).tolist()))
        if not (grid and cube.georeference):
            return piece
        return replace(piece, matrix=tuple(_pixel_matrix(grid, cube.georeference).ravel().tolist()))

    @property
    def resampled(self) -> bool:
        a, b, c, d, e, f = self.matrix
        return not np.allclose([a, b, d, e, c, f], [1, 0, 0, 1, round(c), round(f)], 0, _ROUNDING)

    def _source_pixels(self, rows: np.ndarray, cols: np.ndarray) -> list[np.ndarray]:
        """The cube's rows and columns under these pixels, broadcast unless it is rotated."""
        a, b, c, d, e, f = self.matrix
        y, x = rows[:, None] + 0.5, cols[None] + 0.5
        places = (e * y + (d * x if d else 0) + f, a * x + (b * y if b else 0) + c)
        return [np.floor(place + _ROUNDING).astype(int) for place in places]

    def read(self, window: Window, wanted: Any = True) -> tuple[np.ndarray, np.ndarray] | None:
        """Which of the `wanted` pixels it covers, and their spectra. None if it covers none."""
        height, width = self.cube.shape
        ys, xs = (np.arange(span.start, span.stop) for span in window.slices)
        rows, cols = self._source_pixels(ys[[0, -1]], xs[[0, -1]])
        if rows.max() < 0 or cols.max() < 0 or rows.min() >= height or cols.min() >= width:
            return None
        rows, cols = self._source_pixels(ys, xs)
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


class _BilinearPiece(Piece):
    """A coarser, unrotated cube on a grid, by bilinear resampling. Nodata does not spread."""

    def read(self, window: Window, wanted: Any = True) -> tuple[np.ndarray, np.ndarray] | None:
        a, _, c, _, e, f = self.matrix
        ys, xs = (np.arange(span.start, span.stop) for span in window.slices)
        (height, width), (rows, cols) = self.cube.shape, self._source_pixels(ys, xs)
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
class PiecewiseRaster:
    """A raster made of cubes. What none of them gives is masked."""

    pieces: tuple[Piece, ...]
    count: int
    dtype: np.dtype

    def read_into(self, window: Window, values: np.ndarray) -> None:
        """Fill `values`, which start as NaN."""
        raise NotImplementedError

    def read(self, window: Window) -> np.ndarray:
        values = np.full((*window.shape, self.count), np.nan, np.result_type(self.dtype, "f4"))
        self.read_into(window, values)
        if self.dtype.kind == "f":
            return values
        hidden = np.isnan(values)
        values[hidden] = 0
        return np.ma.MaskedArray(values.astype(self.dtype), hidden)

    def with_parts(self, cubes: Sequence[Cube]) -> "PiecewiseRaster":
        """The same layout of other cubes."""
        pairs = zip(self.pieces, cubes, strict=True)
        return replace(self, pieces=tuple(replace(piece, cube=cube) for piece, cube in pairs))


def as_stored(cube: Cube) -> Cube:
    return replace(cube, scale=(1.0,), offset=(0.0,))


def per_band(cube: Cube, numbers: Any) -> list[float]:
    return list(np.broadcast_to(np.asarray(numbers, float), cube.stored_shape[2]).tolist())


def piecewise_cube(
    raster: PiecewiseRaster, shape: Shape, grid: Georeference | None, **fields: Any
) -> Cube:
    """The cube of a pieced raster. Its parts' files count by the parts' own fingerprints."""
    parts = [piece.cube for piece in raster.pieces]
    said: dict[str, list[str]] = {}
    for part in parts:
        for note in part.notes:
            said.setdefault(note, []).append(short_name(part))
    layout = [(np.round(piece.matrix, 6) + 0.0).tolist() for piece in raster.pieces]
    if any(list(piece.bands) != sorted(piece.bands) for piece in raster.pieces):
        layout += [piece.bands for piece in raster.pieces]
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
            note if len(names) == len(parts) else f"{names_text(names, 3)}: {note}"
            for note, names in said.items()
        ),
        **fields,
    )
    return cube.with_files((file for part in parts for file in part.files), incidental=True)


class Stack(PiecewiseRaster):
    """A raster whose pieces each give some bands. Stored digests hold the class's name."""

    def read_into(self, window: Window, values: np.ndarray) -> None:
        for piece in self.pieces:
            if not (piece.bands and (found := piece.read(window))):  # all its bands may be bad
                continue
            (inside, spectra), first, last = found, piece.bands[0], piece.bands[-1]
            if inside.all() and last - first + 1 == len(piece.bands):
                values[..., first : last + 1] = spectra.reshape(*window.shape, -1)
            else:
                values.reshape(-1, self.count)[np.flatnonzero(inside)[:, None], piece.bands] = (
                    spectra
                )


def _split_nodata(cube: Cube) -> tuple[Cube, list[float]]:
    """The cube without one nodata value per band, and those. The stack judges 0 on all bands."""
    first, *others = sorted(cube.nodata, key=bool) or [np.nan]
    own = cube.missing.by_band
    markers = np.array(per_band(cube, first if own is None else own))
    if cube.dtype.kind == "f":
        with np.errstate(over="ignore"):
            markers = markers.astype(cube.dtype)
    rest = tuple(others if own is None else ())
    plain = replace(cube, nodata=rest, missing=replace(cube.missing, by_band=None))
    return plain, markers.tolist()


def _masking(cube: Cube, values: Sequence[float]) -> Cube:
    """The part with these values masked as it is read, before they can be blended with data."""
    rules = tuple(Missing(tuple(per_band(cube, value))) for value in values)
    return replace(cube, missing=replace(cube.missing, further=cube.missing.further + rules))


def stack_cubes(cubes: Sequence[Cube], *, smooth: bool = False) -> Cube:
    """The bands of all, in order, on the finest of their grids.

    `smooth` gives better maps, since repeated values pass for dense clusters. Ask for it only if
    the cubes state their fill, which would else be blended with data.
    """
    finest = min(cubes, key=pixel_size)
    grid = finest.georeference
    if grid and not grid.crs:
        named = (cube.georeference.crs for cube in cubes if cube.georeference)
        grid = replace(grid, crs=next(filter(None, named), None))
    pieces, markers = [], list[float]()
    for cube in cubes:
        plain, own = _split_nodata(as_stored(cube))
        piece = Piece.on(grid, plain, len(markers))
        if smooth and piece.resampled and not (piece.matrix[1] or piece.matrix[3]):
            piece = _BilinearPiece(_masking(plain, cube.nodata), piece.bands, piece.matrix)
        pieces.append(piece)
        markers += own
    nodata = tuple(sorted({marker for marker in markers if np.isfinite(marker)}))
    uniform = not nodata or set(markers) == {nodata[0]}
    spectra = [cube.stored_wavelengths for cube in cubes]
    known = [float(n) for own in spectra if own is not None for n in own]
    good = {band for piece in pieces for band in piece.bands}
    dtypes = {cube.float_type if smooth else cube.dtype for cube in cubes}
    whole = piecewise_cube(
        Stack(tuple(pieces), len(markers), np.result_type(*dtypes)),
        finest.shape,
        grid,
        chunks=finest.chunks,
        chunk_bands=max(cube.chunk_bands for cube in cubes),
        nodata=nodata,
        missing=Missing(by_band=None if uniform else tuple(markers)),
        scale=tuple(n for cube in cubes for n in per_band(cube, cube.scale)),
        offset=tuple(n for cube in cubes for n in per_band(cube, cube.offset)),
        stored_wavelengths=tuple(known) if len(known) == len(markers) else None,
        band_widths=tuple(pair for cube in cubes for pair in cube.band_widths),
        stored_band_names=stated_names(
            (name for cube in cubes for name in cube.stored_band_names or ()), len(markers)
        ),
        bad_bands=tuple(band for band in range(len(markers)) if band not in good),
        geolocation=next((cube.geolocation for cube in cubes if cube.geolocation), None),
    )
    if count := sum(len(piece.bands) for piece in pieces if piece.resampled):
        whole = whole.with_notes(
            f"{count} of the bands are resampled to the finest grid, whose pixels measure "
            f"{pixel_size(finest):g}, {'bilinearly' if smooth else 'by nearest neighbour'}."
        )
    if 0 < len(known) < len(markers):
        whole = whole.with_notes("Only some inputs give wavelengths, so none are used.")
    return whole


class Mosaic(PiecewiseRaster):
    """A raster whose pieces each cover some ground. Stored digests hold the class's name."""

    def read_into(self, window: Window, values: np.ndarray) -> None:
        """Each pixel is the first with the most bands, as a band may be empty in every part."""
        best = np.zeros(window.shape, int)
        for piece in self.pieces:
            if not (found := piece.read(window, best < len(piece.bands))):
                continue
            inside, spectra = found
            if piece.correction:
                gains, offsets = np.array(piece.correction, values.dtype)
                spectra = spectra * gains + offsets
            counts = np.isfinite(spectra).sum(axis=1)
            better = counts > best[inside]
            pixels = np.flatnonzero(inside)[better]
            values.reshape(-1, self.count)[np.ix_(pixels, piece.bands)] = spectra[better]
            best.flat[pixels] = counts[better]


def with_nodata(cube: Cube, values: tuple[float, ...]) -> Cube:
    """The cube with these for nodata. A mosaic's parts must know, or fill would cover data."""
    if isinstance(cube.raster, Mosaic):
        parts = [with_nodata(part, values) for part in cube.parts]
        return replace(cube, raster=cube.raster.with_parts(parts))
    ranges = tuple(rule for rule in cube.missing.further if rule.by_band is None)
    cube = replace(cube, nodata=values, missing=replace(cube.missing, by_band=None, further=ranges))
    if not isinstance(cube.raster, PiecewiseRaster):
        return cube
    # A stack judges the values on all its bands, so its parts keep none.
    parts = [replace(with_nodata(part, values), nodata=()) for part in cube.parts]
    for at, piece in enumerate(cube.raster.pieces):
        if isinstance(piece, _BilinearPiece):
            parts[at] = _masking(parts[at], values)
    return replace(cube, raster=cube.raster.with_parts(parts))
