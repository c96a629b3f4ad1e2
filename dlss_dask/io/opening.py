"""The one door through which cubes, truths and masks come in."""

import math
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.io.cube import Cube, Held
from dlss_dask.io.georeference import Georeference
from dlss_dask.io.readers.container import Request
from dlss_dask.io.readers.detect import read_any
from dlss_dask.io.selection import select_bands, select_window
from dlss_dask.tiling import Shape, Window

if TYPE_CHECKING:
    import xarray as xr

MAX_BANDS = 2048
MAX_SIDE = 1_000_000
MAX_PIXELS = 10**10

_opened: "weakref.WeakValueDictionary[str, Cube]" = weakref.WeakValueDictionary()
"""The cubes behind `open_cube`'s arrays, by Dask name, so that workers read them directly."""


class ReadOptions(TypedDict, total=False):
    """How to read an input. `open_cube` documents each option."""

    variable: str | None
    axes: str | None
    bands: str | slice | Sequence[int] | None
    wavelengths: str | Sequence[Any] | None
    window: str | Sequence[Any] | None
    mask: Any
    nodata: float | None
    storage_options: Mapping[str, Any] | None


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


def open_input(source: Any, options: ReadOptions) -> Cube:
    """The cube that `options` select from a path, URL, array or xarray object."""
    if unknown := sorted(options.keys() - ReadOptions.__annotations__.keys()):
        raise TypeError(f"unexpected keyword argument {unknown[0]!r}")
    given = {name for name, value in options.items() if value is not None} - {"storage_options"}
    if not given and (known := _unchanged(source)):
        return known
    credentials = options.get("storage_options")
    cube = read_any(source, Request(options.get("variable"), options.get("axes")), credentials)
    if "window" in given:
        cube = replace(cube, selected_window=select_window(cube, options["window"]))
    if given & {"bands", "wavelengths"} or cube.bad_bands:
        chosen = select_bands(cube, options.get("bands"), options.get("wavelengths"))
        cube = replace(cube, selected_bands=chosen)
    _check_limits(cube)
    if (nodata := options.get("nodata")) is not None:
        if not isinstance(nodata, Real):
            raise InputError(f"nodata must be a number; got {nodata!r}.")
        cube = replace(cube, nodata=(float(nodata),) if np.isfinite(nodata) else ())
    if "mask" in given:
        place = (cube.window, cube.stored_shape[:2], cube.georeference)
        cube = replace(cube, mask=open_layer(options["mask"], "mask", *place, None, credentials))
    return cube


def _unchanged(source: Any) -> Cube | None:
    """The cube behind an array from `open_cube`, unless it has been altered since."""
    if getattr(source, "dims", None) != ("y", "x", "band") or not getattr(source, "chunks", None):
        return None
    cube = _opened.get(getattr(getattr(source, "data", None), "name", ""))
    if cube is None or source.attrs:
        return None
    return cube if source.coords.identical(_labelled(cube, source.data).coords) else None


def open_layer(
    source: Any,
    role: str,
    window: Window,
    stored_shape: Shape,
    georeference: Georeference | None,
    variable: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Cube:
    """A truth or mask for the `window` of a scene. It covers that window or the whole scene."""
    request = Request(variable, plane=True, option=f"{role}_variable")
    layer = read_any(source, request, storage_options)
    if layer.stored_shape[2] != 1:
        raise InputError(
            f"The {role} must have one band; {layer.name} has {layer.stored_shape[2]}."
        )
    if layer.shape == tuple(stored_shape):
        layer = replace(layer, selected_window=window)
    if layer.shape != window.shape:
        turned = " Its axes may be swapped." if layer.shape[::-1] == window.shape else ""
        raise InputError(
            f"The {role} ({layer.name}) has shape {layer.shape[0]}×{layer.shape[1]}, but the scene "
            f"has {window.height}×{window.width}.{turned} Give a {role} on the scene's grid."
        )
    own = layer.georeference
    if own and georeference and not georeference.same_grid(own, layer.shape):
        raise InputError(
            f"The {role} ({layer.name}) lies on another grid than the scene: {own.describe()} "
            f"against {georeference.describe()}. Resample it to the scene's grid."
        )
    if hasattr(layer.held, "dask"):
        layer = replace(layer, raster=replace(layer.raster, open=Held(layer.held.compute())))  # type: ignore[type-var]
    return layer


def open_truth(source: Any, cube: Cube, variable: str | None, storage_options: Any) -> Cube:
    """The truth for a cube."""
    place = (cube.window, cube.stored_shape[:2], cube.georeference)
    return open_layer(source, "truth", *place, variable, storage_options)


def read_classes(layer: Cube, window: Window) -> np.ndarray:
    """A window of a truth as integers. Nodata and negative values are unlabelled, which is 0."""
    values = np.nan_to_num(layer.read(window)[..., 0], posinf=0, neginf=0).clip(0)
    wrong = (values != np.round(values)) | (values >= 2**31)
    if wrong.any():
        raise InputError(
            f"The truth must hold whole class numbers, with 0 for unlabelled; {layer.name} holds "
            f"{values[wrong][0]:g}."
        )
    return values.astype(np.int32)


class _Indexable:
    """A cube as Dask's `from_array` takes it."""

    def __init__(self, cube: Cube) -> None:
        self.cube, self.dtype, self.ndim = cube, cube.float_type, 3
        self.shape = (*cube.shape, cube.bands.size)

    def __getitem__(self, picks: tuple[Any, ...]) -> np.ndarray:
        picks = (*picks, slice(None), slice(None))[:3]
        wanted = [range(size)[pick] for pick, size in zip(picks, self.cube.shape, strict=False)]
        rows, cols = (np.atleast_1d(np.array(places, int)) for places in wanted)
        if rows.size and cols.size:
            top, left = int(rows.min()), int(cols.min())
            box = Window(top, left, int(rows.max()) - top + 1, int(cols.max()) - left + 1)
            values = self.cube.read(box)[np.ix_(rows - top, cols - left)]
        else:
            values = np.empty((rows.size, cols.size, self.shape[2]), self.dtype)
        return values[(*(0 if isinstance(w, int) else slice(None) for w in wanted), picks[2])]


def _labelled(cube: Cube, data: Any) -> "xr.DataArray":
    import xarray as xr

    coords: dict[str, Any] = {"band": cube.bands}
    if cube.wavelengths is not None:
        coords["wavelength"] = ("band", cube.wavelengths, {"units": "nm"})
    if cube.georeference:
        coords |= cube.georeference.coordinates(cube.shape)
    array = xr.DataArray(data, coords, ("y", "x", "band"), name="cube")
    if cube.georeference:
        array.encoding["grid_mapping"] = "spatial_ref"
    return array


def open_cube(source: Any, **options: Unpack[ReadOptions]) -> "xr.DataArray":
    """Open a scene as a lazy array (y, x, band) of physical values, with NaN for nodata.

    Bands that the file marks as bad are left out. docs/inputs.md lists the formats.

    Parameters
    ----------
    source : path, URL, NumPy array or xarray object
    variable : str, optional
        The array to read where a file holds several, or one name per band joined by commas.
    axes : str, optional
        The order of the stored axes, such as ``"band,y,x"``, where the file does not say.
    bands : str, slice or sequence of int, optional
        The bands to keep, counted from 0. Ranges such as ``"0-102,110-147"`` include both ends.
    wavelengths : str or (low, high) pairs, optional
        The ranges to keep in nm, such as ``"400-1340,1450-1800"``.
    window : str or two slices, optional
        The rows and columns to keep, such as ``"0:50,0:25"``.
    mask : path or array, optional
        A layer on the scene's grid. Pixels where it is 0 become nodata.
    nodata : float, optional
        The stored value that means nodata, in place of the file's own.
    storage_options : dict, optional
        Passed to fsspec for URLs.

    Returns
    -------
    xarray.DataArray
        Backed by Dask. ``band`` holds each band's index in the file; ``wavelength``, ``x``, ``y``
        and ``spatial_ref`` are there where the file has them.
    """
    import dask.array as da
    from dask.base import tokenize

    cube = open_input(source, options)
    if hasattr(cube.held, "dask"):
        stored = cube.deferred(cube.whole).rechunk({2: -1})
        plain = cube.without_graph()
        shape = (*stored.chunks[:2], (cube.bands.size,))
        data = stored.map_blocks(
            _decode, plain, chunks=shape, meta=np.empty((0,) * 3, cube.float_type)
        )
        return _labelled(cube, data)
    side = max(256, math.isqrt(math.prod(cube.shape) // 50_000))
    chunks = (*(-(-side // size) * size if size <= 2 * side else side for size in cube.chunks), -1)
    name = f"open_cube-{tokenize(cube)}"
    meta = np.empty((0, 0, 0), cube.float_type)
    cube = _opened.setdefault(name, cube)
    return _labelled(cube, da.from_array(_Indexable(cube), chunks, name, fancy=False, meta=meta))


def _decode(stored: np.ndarray, cube: Cube, block_info: Any = None) -> np.ndarray:
    (top, _), (left, _), _ = block_info[0]["array-location"]
    return cube.read(Window(top, left, *stored.shape[:2]), stored)
