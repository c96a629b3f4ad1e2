"""A cube as a lazy DataArray, and the way back."""

import logging
import math
import weakref
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dlss_dask.readers.band_names import telling_names
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.geolocation import Positions
from dlss_dask.tiling import Window

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger("dlss_dask")

DEGREES = {
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
}
"""The coordinates of a swath, and their attributes."""

_SIDE = 256  # about 50 MB at 200 bands
_MOST_CHUNKS = 50_000  # more make a graph that is slow to build

_opened: "weakref.WeakValueDictionary[str, Cube]" = weakref.WeakValueDictionary()
"""The cubes behind `open_cube`'s arrays, by Dask name, so that workers read them directly."""


def cube_behind(source: Any) -> Cube | None:
    """The cube behind an array from `open_cube`, unless it has been altered since."""
    if getattr(source, "dims", None) != ("y", "x", "band") or not getattr(source, "chunks", None):
        return None
    cube = _opened.get(getattr(getattr(source, "data", None), "name", ""))
    if cube is None or source.attrs:
        return None
    return cube if source.coords.identical(_with_coordinates(cube, source.data).coords) else None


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


def _positions(cube: Cube) -> Positions | None:
    return cube.geolocation.degrees if cube.geolocation and not cube.georeference else None


def positions_to_copy(cube: Cube) -> Positions | None:
    """The positions that a copy of a swath keeps. Warns if it is placed in another way."""
    if cube.geolocation and not cube.georeference and not _positions(cube):
        log.warning(
            "%s is placed by %s, which a copy does not keep. Segment the input itself to use "
            "`export --ortho`.",
            *(cube.name, cube.geolocation.description),
        )
    return _positions(cube)


def _read_degrees(positions: Positions, window: Window, block_info: Any = None) -> np.ndarray:
    _, (top, bottom), (left, right) = block_info[None]["array-location"]
    return positions.read(Window(top, left, bottom - top, right - left).shifted(*window[:2]))


def _degrees(positions: Positions, window: Window, data: Any) -> dict[str, Any]:
    import dask.array as da

    both = da.map_blocks(
        partial(_read_degrees, positions, window),
        name=f"degrees-{data.name}",
        chunks=((2,), *data.chunks[:2]),
        meta=np.empty((0, 0, 0)),
    )
    return {name: (("y", "x"), both[n], DEGREES[name]) for n, name in enumerate(DEGREES)}


def _with_coordinates(cube: Cube, data: Any) -> "xr.DataArray":
    import xarray as xr

    coords: dict[str, Any] = {"band": cube.bands}
    if cube.wavelengths is not None:
        coords["wavelength"] = ("band", cube.wavelengths, {"units": "nm"})
    if names := telling_names(cube):
        coords["band_name"] = ("band", names)
    if cube.georeference:
        coords |= cube.georeference.coordinates(cube.shape)
    if positions := _positions(cube):
        coords |= _degrees(positions, cube.window, data)
    array = xr.DataArray(data, coords, ("y", "x", "band"), name="cube")
    if cube.georeference:
        array.encoding["grid_mapping"] = "spatial_ref"
    return array


def _chunks(cube: Cube) -> tuple[int, int, int]:
    """About square, in whole stored chunks. By URL a long chunk is not cut, to be fetched once."""
    side = max(_SIDE, math.isqrt(math.prod(cube.shape) // _MOST_CHUNKS))
    steps = [size if size <= 2 * side or cube.remote else 1 for size in cube.chunks]
    wanted = (max(1, side * side // max(other, side)) for other in steps[::-1])
    height, width = (-(-size // step) * step for size, step in zip(wanted, steps, strict=True))
    return height, width, -1


def as_data_array(cube: Cube) -> "xr.DataArray":
    import dask.array as da
    from dask.base import tokenize

    positions_to_copy(cube)
    if cube.is_dask:
        stored = cube.lazy_window(cube.whole).rechunk({2: -1})
        plain = cube.without_graph()
        shape = (*stored.chunks[:2], (cube.bands.size,))
        data = stored.map_blocks(
            _decode, plain, chunks=shape, meta=np.empty((0,) * 3, cube.float_type)
        )
        return _with_coordinates(cube, data)
    name = f"open_cube-{tokenize(cube)}"
    meta = np.empty((0, 0, 0), cube.float_type)
    cube = _opened.setdefault(name, cube)
    return _with_coordinates(
        cube, da.from_array(_Indexable(cube), _chunks(cube), name, fancy=False, meta=meta)
    )


def _decode(stored: np.ndarray, cube: Cube, block_info: Any = None) -> np.ndarray:
    """A block's physical values. Stored digests of Dask graphs hold this function's name."""
    (top, _), (left, _), _ = block_info[0]["array-location"]
    return cube.read(Window(top, left, *stored.shape[:2]), stored)
