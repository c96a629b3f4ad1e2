"""Cubes of one extent as the bands of one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dlss_dask.readers.cube import Cube
from dlss_dask.readers.joining.pieces import (
    Piece,
    Pieced,
    SmoothPiece,
    assembled,
    per_band,
    pixel_size,
    unscaled,
)
from dlss_dask.readers.missing import Missing
from dlss_dask.tiling import Window


class Stack(Pieced):
    def lay(self, window: Window, values: np.ndarray) -> None:
        for piece in self.pieces:
            if not (found := piece.read(window)):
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


def stacked(cubes: Sequence[Cube], *, smooth: bool = False) -> Cube:
    """The bands of all, in order, on the finest of their grids.

    Ask for `smooth` only if the cubes' valid ranges mark all their fill, which would else be
    blended with data. It gives better maps, since repeated values pass for dense clusters.
    """
    finest = min(cubes, key=pixel_size)
    grid = finest.georeference
    if grid and not grid.crs:
        named = (cube.georeference.crs for cube in cubes if cube.georeference)
        grid = replace(grid, crs=next(filter(None, named), None))
    pieces, markers, meanings = [], list[float](), []
    for cube in cubes:
        plain, own = _split_nodata(unscaled(cube))
        if cube.calibration:  # it works on scaled values, so the part is read as it is
            plain, own = cube, per_band(cube, np.nan)
        piece = Piece.on(grid, plain, len(markers))
        if smooth and piece.resampled and not (piece.matrix[1] or piece.matrix[3]):
            piece = SmoothPiece(plain, piece.bands, piece.matrix)
        pieces.append(piece)
        meanings.append(replace(unscaled(cube), dtype=cube.float_type) if plain is cube else cube)
        markers += own
    nodata = tuple(sorted({marker for marker in markers if np.isfinite(marker)}))
    uniform = not nodata or set(markers) == {nodata[0]}
    spectra = [cube.stored_wavelengths for cube in cubes]
    known = [float(n) for own in spectra if own is not None for n in own]
    good = {band for piece in pieces for band in piece.bands}
    dtypes = {cube.float_type if smooth else cube.dtype for cube in meanings}
    whole = assembled(
        Stack(tuple(pieces), len(markers), np.result_type(*dtypes)),
        finest.shape,
        grid,
        chunks=finest.chunks,
        chunk_bands=max(cube.chunk_bands for cube in cubes),
        nodata=nodata,
        missing=Missing(by_band=None if uniform else tuple(markers)),
        scale=tuple(n for cube in meanings for n in per_band(cube, cube.scale)),
        offset=tuple(n for cube in meanings for n in per_band(cube, cube.offset)),
        stored_wavelengths=tuple(known) if len(known) == len(markers) else None,
        bad_bands=tuple(band for band in range(len(markers)) if band not in good),
        geolocation=next((cube.geolocation for cube in cubes if cube.geolocation), None),
    )
    if count := sum(len(piece.bands) for piece in pieces if piece.resampled):
        whole = whole.noting(
            f"{count} of the bands are resampled to the finest grid, whose pixels measure "
            f"{pixel_size(finest):g}, {'bilinearly' if smooth else 'by nearest neighbour'}."
        )
    if 0 < len(known) < len(markers):
        whole = whole.noting("Only some inputs give wavelengths, so none are used.")
    return whole
