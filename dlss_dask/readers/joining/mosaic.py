"""Flight lines or tiles as one scene."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.joining.pieces import (
    Piece,
    Pieced,
    assembled,
    bounds,
    per_band,
    pixel_size,
    unscaled,
)
from dlss_dask.tiling import Window

_MOST_GROWTH = 50
"""Grid pixels per stored pixel. Two long flight lines that cross need about 15."""
_HARMLESS_PIXELS = 10**6
"""A grid this small is quickly done, however empty it is."""
_SLACK = 1e-3
"""In pixels. An edge that is off by a header's rounding adds no row."""
_SHARE_OF_SPACING, _SHARE_OF_WAVELENGTH = 0.1, 0.01
"""How far a band may drift between calibrations or twin satellites, and still be the same."""
_CHUNK = 256
"""Where the parts' chunks do not line up, squares of this side waste the least."""


class Mosaic(Pieced):
    def lay(self, window: Window, values: np.ndarray) -> None:
        """Each pixel is the first with the most bands, as a band may be empty in every part."""
        best = np.zeros(window.shape, int)
        for piece in self.pieces:
            if not (found := piece.read(window, best < len(piece.bands))):
                continue
            inside, spectra = found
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
    if not isinstance(cube.raster, Pieced):
        return cube
    # A stack judges the values on all its bands, so its parts keep none.
    parts = [replace(with_nodata(part, values), nodata=()) for part in cube.parts]
    return replace(cube, raster=cube.raster.with_parts(parts))


def _difference(one: Cube, other: Cube) -> str | None:
    """How the bands of two cubes differ."""
    if one.stored_shape[2] != other.stored_shape[2]:
        return f"they have {one.stored_shape[2]} and {other.stored_shape[2]} bands"
    if one.product and other.product and one.product != other.product:
        return f"they are {one.product} and {other.product}"
    if one.stored_wavelengths is None or other.stored_wavelengths is None:
        return None
    own, its = np.array(one.stored_wavelengths), np.array(other.stored_wavelengths)
    gaps = np.abs(own[:, None] - own)
    spacing = np.where(gaps > 0, gaps, np.inf).min(axis=1)
    allowed = np.minimum(
        _SHARE_OF_SPACING * np.maximum(spacing, np.median(spacing)), _SHARE_OF_WAVELENGTH * own
    )
    for band in np.flatnonzero(np.abs(own - its) > allowed)[:1]:
        return f"their wavelengths differ (band {band} is at {own[band]:g} and {its[band]:g} nm)"
    return None


def _assumptions(cubes: Sequence[Cube]) -> list[str]:
    spectra = {None if c.stored_wavelengths is None else tuple(c.stored_wavelengths) for c in cubes}
    notes = []
    if None in spectra:
        notes.append("Not every part gives wavelengths; their bands are assumed to be the same.")
    elif len(spectra) > 1:
        notes.append("The parts' wavelengths differ slightly; those of the first are used.")
    if len({cube.dtype.name for cube in cubes}) > 1:
        notes.append("The parts are stored in different types; one unit is assumed for all.")
    return notes


def mosaicked(cubes: Sequence[Cube]) -> Cube:
    """Georeferenced cubes of one CRS on the finest of their grids, extended to hold them all."""
    model = next((cube for cube in cubes if cube.stored_wavelengths is not None), cubes[0])
    for cube in cubes:
        if difference := _difference(model, cube):
            raise InputError(
                f"{model.name} and {cube.name} cover different ground, so they are no stack of "
                f"bands, and {difference}, so they are no mosaic. Give inputs of one extent, or "
                "inputs with the same bands."
            )
    finest = min(cubes, key=pixel_size)
    grid = finest.georeference
    assert grid
    boxes = np.array([bounds(cube, grid) for cube in cubes])
    left, top = map(math.floor, boxes[:, :2].min(axis=0) + _SLACK)
    right, bottom = map(math.ceil, boxes[:, 2:].max(axis=0) - _SLACK)
    shape, grid = (bottom - top, right - left), grid.shifted(top, left)
    stored = sum(math.prod(cube.shape) for cube in cubes)
    if math.prod(shape) > max(_MOST_GROWTH * stored, _HARMLESS_PIXELS):
        unlike = max(map(pixel_size, cubes)) > _MOST_GROWTH**0.5 * pixel_size(finest)
        raise InputError(
            f"{cubes[0].name} and the other inputs "
            f"{'differ too much in pixel size' if unlike else 'lie too far apart'}: their mosaic "
            f"would have {shape[0]:,}×{shape[1]:,} pixels for the {stored:,} that they hold. "
            "Check their georeference, or segment them separately."
        )
    count = model.stored_shape[2]
    bad = tuple(sorted({b for cube in cubes for b in set(range(count)) - set(cube.bands.tolist())}))
    if len(bad) == count:
        raise InputError(f"No band is good in both {cubes[0].name} and all the other inputs.")
    gains = {(*per_band(cube, cube.scale), *per_band(cube, cube.offset)) for cube in cubes}
    # Values stay as stored where they can. A calibration needs them scaled.
    alike = len(gains) == 1 and not any(cube.calibration for cube in cubes)
    parts = [replace(unscaled(cube) if alike else cube, bad_bands=bad) for cube in cubes]
    dtype = np.result_type(*{cube.dtype if alike else cube.float_type for cube in cubes})
    pieces = tuple(Piece.on(grid, part) for part in parts)
    resampled = sum(piece.resampled for piece in pieces)
    in_strips = finest.chunks[1] >= finest.shape[1] and not resampled
    whole = assembled(
        Mosaic(pieces, count, dtype),
        shape,
        grid,
        chunks=finest.chunks if in_strips else tuple(min(n, _CHUNK) for n in finest.chunks),
        chunk_bands=max(cube.chunk_bands for cube in cubes),
        scale=model.scale if alike else (1.0,),
        offset=model.offset if alike else (0.0,),
        stored_wavelengths=model.stored_wavelengths,
        bad_bands=bad,
    )
    moved = f" {resampled} of them are resampled by nearest neighbour." if resampled else ""
    return whole.noting(
        f"{len(cubes)} parts are read as one mosaic of {shape[0]:,}×{shape[1]:,} pixels. Where "
        f"they overlap, the first with a valid pixel wins.{moved}",
        *_assumptions(cubes),
    )
