"""The one door through which scenes come in."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, TypedDict

import numpy as np

from dlss_dask.arguments import Source, StorageOptions
from dlss_dask.errors import InputError
from dlss_dask.inputs.lazy_array import cube_behind
from dlss_dask.inputs.subset import select_bands, select_window
from dlss_dask.labels.layers import open_layer
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.detect import read_any
from dlss_dask.readers.fill.footprint import without_fill
from dlss_dask.readers.joining.mosaic import with_nodata
from dlss_dask.readers.products.lab import calibrated
from dlss_dask.readers.request import Request
from dlss_dask.readers.swaths.swath_sidecars import with_sidecar
from dlss_dask.storage.location import Location

MAX_BANDS = 2048
MAX_SIDE = 1_000_000
MAX_PIXELS = 10**10


class ReadOptions(TypedDict, total=False):
    """How to read an input. `open_cube` documents each option."""

    variable: str | None
    axes: str | None
    bands: str | slice | Sequence[int] | None
    wavelengths: str | Sequence[float] | Sequence[tuple[float, float]] | None
    window: str | Sequence[slice | tuple[int, int]] | None
    mask: Source | None
    exclude: Source | None
    nodata: float | None
    time: str | int | None
    white: Source | None
    dark: Source | None
    guess: bool
    storage_options: StorageOptions


def guesses(options: ReadOptions) -> bool:
    """Whether more may be assumed of the input than it states."""
    return options.get("guess") is None or bool(options["guess"])


def _is_timed(cube: Cube) -> bool:
    """Whether steps of a time axis were chosen, in the cube or in any of its parts."""
    return any(word.startswith("time") for word in cube.revised) or any(map(_is_timed, cube.parts))


def _check_limits(cube: Cube) -> None:
    height, width, stored_bands = cube.stored_shape
    if not height * width * stored_bands:
        raise InputError(f"{cube.name} is empty: its shape is {cube.stored_shape}.")
    if max(cube.shape) > MAX_SIDE or math.prod(cube.shape) > MAX_PIXELS:
        raise InputError(
            f"{cube.name} is {height:,}×{width:,} pixels; the limit is {MAX_SIDE:,} a side and "
            f"{MAX_PIXELS:,} in all. Check its header, or take a part with --window."
        )
    if (count := len(cube.selected_bands or range(stored_bands))) > MAX_BANDS:
        raise InputError(
            f"{cube.name} has {count:,} bands and the limit is {MAX_BANDS:,}. Select fewer with "
            "--bands, or correct the order of the axes with --axes."
        )


def open_input(source: Source, options: ReadOptions, *, lazy: bool = False) -> Cube:
    """The cube that `options` select from a source. If `lazy`, no Dask array is computed."""
    if unknown := sorted(options.keys() - ReadOptions.__annotations__.keys()):
        raise TypeError(f"unexpected keyword argument {unknown[0]!r}")
    given = {name for name, value in options.items() if value is not None} - {"storage_options"}
    if not given and (known := cube_behind(source)):
        return known
    credentials = options.get("storage_options")
    guess = guesses(options)
    request = Request(
        options.get("variable"), options.get("axes"), guess=guess, time=options.get("time")
    )
    cube = read_any(source, request, credentials)
    cube = with_sidecar(cube) if guess else cube
    if "time" in given and not _is_timed(cube):
        raise InputError(f"{cube.name} has no time axis. Leave out --time.")
    if "window" in given:
        cube = replace(cube, selected_window=select_window(cube, options["window"]))
    if given & {"bands", "wavelengths"} or cube.bad_bands:
        chosen = select_bands(cube, options.get("bands"), options.get("wavelengths"))
        cube = replace(cube, selected_bands=chosen)
    _check_limits(cube)
    if (nodata := options.get("nodata")) is not None:
        if not isinstance(nodata, Real):
            raise InputError(f"nodata must be a number; got {nodata!r}.")
        values = (float(nodata),) if np.isfinite(nodata) else ()
        cube = with_nodata(cube, values)
    if guess and not (lazy and hasattr(cube.held, "dask")):
        with Location(cube.name, credentials or {}).reading():
            cube = without_fill(cube)
    cube = calibrated(cube, options.get("white"), options.get("dark"), request, credentials)
    for role, given_layer in (("mask", options.get("mask")), ("exclude", options.get("exclude"))):
        if given_layer is not None:
            layer = open_layer(given_layer, role, cube, None, credentials)
            layers: dict[str, Any] = {role: layer}
            cube = replace(cube, **layers).also_reading(layer.files, incidental=True)
    return cube
