"""Checks that cubes have the same bands, and lays them out as a mosaic."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.readers.band_names import pair_all_bands, telling_names
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.stacks_and_mosaics import (
    Mosaic,
    Piece,
    as_stored,
    per_band,
    piecewise_cube,
    pixel_bounds,
    pixel_size,
)

_MOST_GROWTH = 50
"""Grid pixels per stored pixel. Two long flight lines that cross need about 15."""
_HARMLESS_PIXELS = 10**6
"""A grid this small is quickly done, however empty it is."""
_SLACK = 1e-3
"""In pixels. An edge that is off by a header's rounding adds no row."""
_SHARE_OF_SPACING, _SHARE_OF_WAVELENGTH = 0.1, 0.01
"""How far a band may drift between calibrations or twin satellites, and still be the same."""
_MOST_NOTES = 5
_CHUNK = 256
"""Where the parts' chunks do not line up, squares of this side waste the least."""


def _band_difference(one: Cube, other: Cube, places: np.ndarray) -> str | None:
    """How the bands of two cubes differ, with those of `other` moved to `places`."""
    if one.stored_shape[2] != other.stored_shape[2]:
        return f"they have {one.stored_shape[2]} and {other.stored_shape[2]} bands"
    if one.product and other.product and one.product != other.product:
        return f"they are {one.product} and {other.product}"
    if one.stored_wavelengths is None or other.stored_wavelengths is None:
        return None
    own, its = np.array(one.stored_wavelengths), np.array(other.stored_wavelengths)
    its = its[np.argsort(places)]
    gaps = np.abs(own[:, None] - own)
    spacing = np.where(gaps > 0, gaps, np.inf).min(axis=1)
    allowed = np.minimum(
        _SHARE_OF_SPACING * np.maximum(spacing, np.median(spacing)), _SHARE_OF_WAVELENGTH * own
    )
    for band in np.flatnonzero(np.abs(own - its) > allowed)[:1]:
        return f"their wavelengths differ (band {band} is at {own[band]:g} and {its[band]:g} nm)"
    return None


def _piece(grid: Georeference, cube: Cube, places: np.ndarray, bad: tuple[int, ...]) -> Piece:
    """A part without the mosaic's `bad` bands, and with the others at their `places`."""
    part = replace(cube, bad_bands=tuple(np.flatnonzero(np.isin(places, bad)).tolist()))
    return replace(Piece.on(grid, part), bands=tuple(places[part.bands].tolist()))


def _mosaic_notes(cubes: Sequence[Cube], places: Sequence[np.ndarray]) -> list[str]:
    spectra = {
        None if (own := cube.stored_wavelengths) is None else tuple(np.take(own, at.argsort()))
        for cube, at in zip(cubes, places, strict=True)
    }
    notes = []
    if None in spectra:
        notes.append("Not every part gives wavelengths; their bands are assumed to be the same.")
    elif len(spectra) > 1:
        notes.append("The parts' wavelengths differ slightly; those of the first are used.")
    if len({cube.dtype.name for cube in cubes}) > 1:
        notes.append("The parts are stored in different types; one unit is assumed for all.")
    return notes


def mosaic_cubes(cubes: Sequence[Cube]) -> Cube:
    """Georeferenced cubes of one CRS on the finest of their grids, extended to hold them all."""
    model = next((cube for cube in cubes if cube.stored_wavelengths is not None), cubes[0])
    named = next((cube for cube in (model, *cubes) if telling_names(cube)), model)
    pairings = [pair_all_bands(named, cube) for cube in cubes]
    places = [
        np.array(pairing.places or range(cube.stored_shape[2]))
        for cube, pairing in zip(cubes, pairings, strict=True)
    ]
    for cube, own in zip(cubes, places, strict=True):
        if difference := _band_difference(model, cube, own):
            raise InputError(
                f"{model.name} and {cube.name} cover different ground, so they are no stack of "
                f"bands, and {difference}, so they are no mosaic. Give inputs of one extent, or "
                "inputs with the same bands."
            )
    finest = min(cubes, key=pixel_size)
    grid = finest.georeference
    assert grid
    boxes = np.array([pixel_bounds(cube, grid) for cube in cubes])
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
    placed = list(zip(cubes, places, strict=True))
    bad = tuple(sorted({b for cube, at in placed for b in np.delete(at, cube.bands).tolist()}))
    if len(bad) == count:
        raise InputError(f"No band is good in both {cubes[0].name} and all the other inputs.")
    gains = {
        tuple(
            np.array([per_band(cube, cube.scale), per_band(cube, cube.offset)])[
                :, at.argsort()
            ].flat
        )
        for cube, at in placed
    }
    alike = len(gains) == 1  # then values stay as stored
    dtype = np.result_type(*{cube.dtype if alike else cube.float_type for cube in cubes})
    pieces = tuple(_piece(grid, as_stored(c) if alike else c, at, bad) for c, at in placed)
    resampled = sum(piece.resampled for piece in pieces)
    in_strips = finest.chunks[1] >= finest.shape[1] and not resampled
    whole = piecewise_cube(
        Mosaic(pieces, count, dtype),
        shape,
        grid,
        chunks=finest.chunks if in_strips else tuple(min(n, _CHUNK) for n in finest.chunks),
        chunk_bands=max(cube.chunk_bands for cube in cubes),
        scale=model.scale if alike else (1.0,),
        offset=model.offset if alike else (0.0,),
        stored_wavelengths=model.stored_wavelengths,
        band_widths=model.band_widths,
        stored_band_names=named.stored_band_names,
        bad_bands=bad,
    )
    moved = f" {resampled} of them are resampled by nearest neighbour." if resampled else ""
    return whole.with_notes(
        f"{len(cubes)} parts are read as one mosaic of {shape[0]:,}×{shape[1]:,} pixels. Where "
        f"they overlap, the first with a valid pixel wins.{moved}",
        *_mosaic_notes(cubes, places),
        *[pairing.note for pairing in pairings if pairing.note][:_MOST_NOTES],
    )
