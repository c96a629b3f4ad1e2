"""`open_input`, through which every scene is opened with its reading options."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import TypedDict

import numpy as np

from dlss_dask.arguments import Source, StorageOptions
from dlss_dask.errors import InputError
from dlss_dask.inputs.band_centers import with_band_centers
from dlss_dask.inputs.calibration import calibrate
from dlss_dask.inputs.exclusion import with_exclusions
from dlss_dask.inputs.lazy_array import cube_behind
from dlss_dask.inputs.quality_layers import with_variables
from dlss_dask.inputs.subset import select_bands, select_window
from dlss_dask.labels.layers import open_layer
from dlss_dask.readers.brightness_matching import match_brightness
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.detect import read_any, read_location
from dlss_dask.readers.geolocation import Geolocation, LookupTable, Positions
from dlss_dask.readers.request import Request
from dlss_dask.readers.stacks_and_mosaics import with_nodata
from dlss_dask.readers.untagged_fill import mask_untagged_fill
from dlss_dask.storage.location import Location, remembering_look_ups
from dlss_dask.tiling import Shape, Window

_SIDECAR_KINDS = ("glt", "loc", "igm")
"""The files that place an ENVI swath, as AVIRIS delivers them."""
MAX_BANDS = 2048
MAX_SIDE = 1_000_000
MAX_PIXELS = 10**10


class ReadOptions(TypedDict, total=False):
    """The options that say how to read an input. `open_cube` documents each."""

    variable: str | None
    axes: str | None
    bands: str | slice | Sequence[int] | None
    wavelengths: str | Sequence[float] | Sequence[tuple[float, float]] | None
    band_centers: str | os.PathLike[str] | Sequence[float] | None
    window: str | Sequence[slice | tuple[int, int]] | None
    mask: Source | None
    exclude: Source | None
    exclude_clouds: bool
    nodata: float | None
    time: str | int | None
    white: Source | None
    dark: Source | None
    guess: bool
    storage_options: StorageOptions


@dataclass(frozen=True)
class _BandPlane:
    """A band of a `Cube`."""

    cube: Cube
    band: int

    @property
    def shape(self) -> Shape:
        return self.cube.shape

    def read(self, window: Window) -> np.ndarray:
        return np.asarray(self.cube.read(window)[..., self.band], float)


def _with_geolocation(cube: Cube, header: Location, kind: str) -> Cube | None:
    with header.reading():
        found = read_location(header, Request(guess=False))
    x, y, grid = _BandPlane(found, 0), _BandPlane(found, 1), found.georeference
    name = header.name.removesuffix(".hdr")
    if kind == "glt" and grid and found.bands.size == 2:
        geolocation = Geolocation(f"the lookup table {name}", LookupTable(x, y, grid, sidecar=True))
    elif kind != "glt" and found.shape == cube.stored_shape[:2] and found.bands.size in (2, 3):
        geolocation = Geolocation(f"the positions in {name}", positions=Positions(x, y))
    else:
        return None
    return replace(cube, geolocation=geolocation)


def _with_swath_sidecar(cube: Cube) -> Cube:
    """The cube, placed by a file that has its name, or that name with another last word."""
    header = next((file for file in cube.files if file.name.lower().endswith(".hdr")), None)
    if cube.stored_georeference or cube.geolocation or header is None:
        return cube
    stem = header.name[:-4]
    for base in dict.fromkeys([stem, stem.rpartition("_")[0] or stem]):
        for kind in _SIDECAR_KINDS:
            sidecar = header.sibling(f"{base}_{kind}.hdr")
            with suppress(InputError):
                offered = sidecar != header and sidecar.is_visible()
                if offered and (placed := _with_geolocation(cube, sidecar, kind)):
                    return placed
    return cube


def may_guess(options: ReadOptions) -> bool:
    """Whether more may be assumed of the input than it states."""
    return options.get("guess") is None or bool(options["guess"])


def _uses_time(cube: Cube) -> bool:
    """Whether steps of a time axis were chosen, in the cube or in any of its parts."""
    return any(word.startswith("time") for word in cube.revised) or any(map(_uses_time, cube.parts))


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


@remembering_look_ups()
def open_input(source: Source, options: ReadOptions, *, lazy: bool = False) -> Cube:
    """The cube that `options` select from a source. If `lazy`, no Dask array is computed."""
    if unknown := sorted(options.keys() - ReadOptions.__annotations__.keys()):
        raise TypeError(f"unexpected keyword argument {unknown[0]!r}")
    given = {name for name, value in options.items() if value is not None} - {"storage_options"}
    if not (clouds := bool(options.get("exclude_clouds"))):
        given -= {"exclude_clouds"}
    if not given and (known := cube_behind(source)):
        return known
    credentials = options.get("storage_options")
    guess = may_guess(options)
    request = Request(
        options.get("variable"), options.get("axes"), guess=guess, time=options.get("time")
    )
    cube = read_any(source, request, credentials)
    cube = _with_swath_sidecar(cube) if guess else cube
    if "time" in given and not _uses_time(cube):
        raise InputError(f"{cube.name} has no time axis. Leave out --time.")
    if "band_centers" in given:
        cube = with_band_centers(cube, options["band_centers"], credentials)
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
    if guess and not (lazy and cube.is_dask):
        with Location(cube.name, credentials or {}).reading():
            cube = mask_untagged_fill(match_brightness(cube))
    cube = calibrate(cube, options.get("white"), options.get("dark"), request, credentials)
    if (mask := options.get("mask")) is not None:
        layer = open_layer(mask, "mask", cube, None, credentials)
        cube = replace(cube, mask=layer).with_files(layer.files, incidental=True)
    if clouds or isinstance(options.get("exclude"), str):
        cube = with_variables(cube, source, request)
    cube = with_exclusions(cube, options.get("exclude"), clouds, request, credentials)
    return replace(cube, quality_layers=())  # they may hold arrays, which workers must not be sent
