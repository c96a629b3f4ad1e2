"""Orthorectification: lays a north-up grid over a swath, by nearest-neighbour resampling.

The swath's positions are stored, or come from ground control points or rational polynomials (RPCs).
A cell shows the nearest pixel, unless it lies over half a pixel beyond an edge or into a hole.
"""

import logging
import math
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from rasterio.crs import CRS
from rasterio.rpc import RPC
from rasterio.transform import RPCTransformer
from rasterio.warp import transform
from scipy.interpolate import RBFInterpolator
from scipy.ndimage import median_filter
from scipy.spatial import KDTree

from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.readers.geolocation import interpolate_lattice, is_geographic, unwrap_longitudes
from dlss_dask.tiling import Grid, Shape, Window

log = logging.getLogger("dlss_dask")

SensorModel = Callable[[np.ndarray], np.ndarray]
"""From (n, 2) rows and columns, counted from the first pixel's corner, to (n, 2) x and y."""

_LATTICE = 8
"""Pixels between the places at which a model is evaluated. Models are smooth at that scale."""
_MAX_RESIDUAL = 0.5
"""A polynomial serves if it misses no control point by more pixels than this."""
_FOR_QUADRATIC = 10
"""With fewer points, six coefficients would fit their errors too."""
_SPLINE_POINTS = 2000
"""Beyond this many, a spline is fitted to the nearest points only, to bound its memory."""
_BLOCK = (256, 256)
_BLOCKS_HELD = 16
"""About 5 MB each."""
_GAP = 2.5
"""A step this many times those around it is a gap. Turbulence gives steps of about two."""
_POLAR = 85.0
"""Beyond this latitude a grid of degrees is too distorted, and a stereographic one is used."""
_FINEST = 4
"""Cells take the pixels' shorter side, but at least the longer one divided by this."""
_MAX_CELLS = 2000
"""Per pixel. A diagonal flight line needs under 100; more means stray positions."""


def fit_control_points(points: np.ndarray, crs: str | None) -> SensorModel:
    """The simplest model that meets the control points: affine, quadratic or thin-plate spline."""
    points = points[np.unique(points[:, :2], axis=0, return_index=True)[1]]
    pixels, places = points[:, :2], points[:, 2:4].copy()
    if is_geographic(crs):
        places[:, 0] = unwrap_longitudes(places[:, 0], places[0, 0])
    centre, spread = pixels.mean(axis=0), max(np.ptp(pixels), 1)

    def terms(at: np.ndarray, count: int) -> np.ndarray:
        v, u = ((at - centre) / spread).T
        return np.stack([np.ones_like(u), u, v, u * u, u * v, v * v][:count], axis=1)

    affine, _, rank, _ = np.linalg.lstsq(terms(pixels, 3), places, rcond=1e-6)
    if rank < 3 or np.linalg.matrix_rank(affine[1:], rtol=1e-6) < 2:
        raise InputError("it takes three control points that are not on one line")
    to_pixels = np.linalg.inv(affine[1:]) * spread

    def polynomial(weights: np.ndarray, at: np.ndarray) -> np.ndarray:
        return np.asarray(terms(at, len(weights)) @ weights)

    for count in (3, 6) if len(points) >= _FOR_QUADRATIC else (3,):
        weights, _, rank, _ = np.linalg.lstsq(terms(pixels, count), places, rcond=1e-6)
        miss = np.hypot(*((polynomial(weights, pixels) - places) @ to_pixels).T).max()
        if rank == count and miss <= _MAX_RESIDUAL:
            return partial(polynomial, weights)
    log.warning(
        "A polynomial misses the control points by up to %.1f pixels, so the map is bent through "
        "them. Check it between the points.",
        miss,
    )
    return RBFInterpolator(pixels, places, neighbors=None if len(points) <= _SPLINE_POINTS else 64)


def rpc_model(rpcs: Mapping[str, Any]) -> SensorModel:
    """Longitude and latitude on level ground at the RPCs' own height."""
    height = rpcs["height_off"]
    log.info("The RPCs are applied at a height of %g m. Relief is not corrected.", height)

    def model(at: np.ndarray) -> np.ndarray:
        with RPCTransformer(RPC(**rpcs), RPC_PIXEL_ERROR_THRESHOLD=0.01) as transformer:
            found = np.transpose(transformer.xy(*at.T, np.full(len(at), height), offset="ul"))
        return np.where(np.isfinite(found), found, np.nan)

    return model


def pixel_centres(model: SensorModel, scene: Shape, geographic: bool, window: Window) -> np.ndarray:
    """The positions of a window's pixels, as (x and y, row, column)."""

    def lattice(box: Window) -> np.ndarray:
        at = np.mgrid[box.slices].reshape(2, -1).T * _LATTICE + 0.5
        return model(at).T.reshape(2, *box.shape)

    rows, cols = (np.arange(part.start, part.stop) / _LATTICE for part in window.slices)
    shape = (scene[0] // _LATTICE + 2, scene[1] // _LATTICE + 2)
    return interpolate_lattice(lattice, shape, rows, cols, geographic)


class _Pixels(NamedTuple):
    """The pixels of a block that have a position. Places and steps are complex: x + iy."""

    stored: np.ndarray
    """(row and column, n)"""
    place: np.ndarray
    step: np.ndarray
    """(axis, n): to the next row and the next column."""
    edge: np.ndarray
    """(axis, before and after, n): whether the neighbour there is missing."""
    reach: np.ndarray


def _links(place: np.ndarray) -> np.ndarray:
    """(before and after, y, x): the steps between rows, NaN at gaps."""
    steps = np.diff(place, axis=0)
    size = np.abs(steps)
    if (size > 0).any():
        usual = np.median(size[size > 0])
        around = median_filter(np.nan_to_num(size, nan=usual), (5, 1), mode="mirror")
        steps[size > _GAP * np.maximum(around, usual)] = np.nan
    none = np.full((1, place.shape[1]), np.nan)
    return np.stack([np.vstack([none, steps]), np.vstack([steps, none])])


def _cross(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.asarray((one.conj() * other).imag)


class OrthoGrid:
    """A north-up grid over a swath. `read` gives a window's centres as (x and y, row, column)."""

    def __init__(self, read: Callable[[Window], np.ndarray], scene: Shape, crs: str | None) -> None:
        self._read, self._blocks = read, Grid.of_tiles(scene, _BLOCK)
        self._source_crs = self._crs = crs
        self._meridian: float | None = None
        self._x_scale = 1.0
        """What x is multiplied by, so that distances are those on the ground."""
        self._pixels = lru_cache(_BLOCKS_HELD)(self._find_pixels)
        if is_geographic(crs):
            self._choose_plane()
        self._lay_grid()

    def _choose_plane(self) -> None:
        """Choose a plane in which the swath has no seam."""
        total, latitudes = 0j, []
        for at in self._blocks:
            x, y = self._read(at)
            total += np.nansum(np.exp(1j * np.radians(x)))
            if np.isfinite(y).any():
                latitudes += np.nanpercentile(y, (1, 99)).tolist()  # without strays
        low, high = min(latitudes, default=0), max(latitudes, default=0)
        if low * high > 0 and max(-low, high) > _POLAR:
            self._crs = "EPSG:3413" if high > 0 else "EPSG:3031"
        else:
            self._meridian = float(np.angle(total, deg=True))
            self._x_scale = math.cos(math.radians((low + high) / 2))

    def _places(self, window: Window) -> np.ndarray:
        x, y = self._read(window)
        if self._meridian is not None:
            x = unwrap_longitudes(x, self._meridian)
        elif self._crs != self._source_crs and (known := np.isfinite(x + y)).any():
            x[known], y[known] = transform(self._source_crs, self._crs, x[known], y[known])
        return np.asarray(x * self._x_scale + 1j * y)

    def _find_pixels(self, block: int) -> _Pixels | None:
        at = self._blocks[block]
        wider = at.grown(3, self._blocks.scene)  # as far as the median of steps looks
        place, inner = self._places(wider), at.within(wider)
        links = np.stack([_links(place), _links(place.T).swapaxes(1, 2)])[:, :, *inner]
        moves = np.abs(links) > 0
        kept = moves.any(axis=(0, 1))  # which leaves out a stray position, and repeated fill
        if not kept.any():
            return None
        links, moves = links[..., kept], moves[..., kept]
        step = np.where(moves, links, 0).sum(axis=1) / np.maximum(moves.sum(axis=1), 1)
        for own, other in (step, step[::-1]):
            known = own[own != 0]
            usual = np.median(known.real) + 1j * np.median(known.imag) if known.size else 0
            own[own == 0] = usual or 1j * other[own == 0]
        longest = np.fmax(np.fmax.reduce(np.abs(links), axis=1), np.abs(step))
        stored = (np.argwhere(kept) + at[:2]).T.astype(np.int32)
        return _Pixels(stored, place[inner][kept], step, np.isnan(links), longest.sum(axis=0) / 2)

    def _lay_grid(self) -> None:
        self._bounds = np.full((len(self._blocks), 4), np.nan)
        sides = []
        for block in range(len(self._blocks)):
            if pixels := self._pixels(block):
                x, y = pixels.place.real, pixels.place.imag
                dx, dy = (np.abs(part).sum(0) / 2 for part in (pixels.step.real, pixels.step.imag))
                self._bounds[block] = (x - dx).min(), (y - dy).min(), (x + dx).max(), (y + dy).max()
                sides.append(np.median(np.abs(pixels.step), axis=1))
        if not sides:
            raise InputError("no pixel has a usable position")
        short, long = np.sort(np.median(sides, axis=0))
        size = float(max(short, long / _FINEST))
        west, south = np.nanmin(self._bounds[:, :2], axis=0).tolist()
        east, north = np.nanmax(self._bounds[:, 2:], axis=0).tolist()
        height, width = (max(1, math.ceil(n / size - 0.01)) for n in (north - south, east - west))
        if height * width > _MAX_CELLS * math.prod(self._blocks.scene):
            raise InputError(
                f"the positions are so scattered that the grid would be {height:,}×{width:,} cells"
            )
        self.shape, self._corner, self._size = (height, width), complex(west, north), size
        west /= self._x_scale
        if self._meridian is not None and west < -180:
            west += 360  # a grid across the antimeridian runs on past 180°
        wkt = self._crs and CRS.from_user_input(self._crs).to_wkt()
        self.georeference = Georeference(wkt, (size / self._x_scale, 0, west, 0, -size, north))

    def _within(self, low: complex, high: complex) -> Iterator[_Pixels]:
        """The pixels that may reach a rectangle, block by block."""
        west, south, east, north = self._bounds.T
        slack = _GAP * _FINEST * self._size
        close = (west < high.real + slack) & (east > low.real - slack)
        close &= (south < high.imag + slack) & (north > low.imag - slack)
        return filter(None, map(self._pixels, np.flatnonzero(close).tolist()))

    def sources(self, window: Window) -> np.ndarray:
        """The swath's (row and column, y, x) for a window of the grid, and −1 outside it."""
        rows, cols = np.mgrid[window.slices].reshape(2, -1) + 0.5
        cells = self._corner + (cols - 1j * rows) * self._size
        found, best = np.full((2, cells.size), -1, np.int32), np.full(cells.size, np.inf)
        low, high = complex(cells[0].real, cells[-1].imag), complex(cells[-1].real, cells[0].imag)
        for pixels in self._within(low, high):
            points, reach = pixels.place.view(float).reshape(-1, 2), 1.01 * pixels.reach.max()
            pairs = cells.view(float).reshape(-1, 2)
            inside = (pairs >= points.min(axis=0) - reach) & (pairs <= points.max(axis=0) + reach)
            asked = np.flatnonzero(inside.all(axis=1))
            tree = KDTree(points, balanced_tree=False, compact_nodes=False)
            distance, nearest = tree.query(pairs[asked], distance_upper_bound=reach)
            nearer = distance < best[asked]
            asked, distance, nearest = asked[nearer], distance[nearer], nearest[nearer]
            offset, (down, across) = cells[asked] - pixels.place[nearest], pixels.step[:, nearest]
            with np.errstate(divide="ignore", invalid="ignore"):
                steps = [_cross(offset, across), _cross(down, offset)] / _cross(down, across)
            edge = pixels.edge[..., nearest]
            beyond = ((edge[:, 0] & (steps < -0.5)) | (edge[:, 1] & (steps > 0.5))).any(axis=0)
            shown = ~beyond & (distance <= 1.01 * pixels.reach[nearest])
            best[asked], found[:, asked] = distance, np.where(shown, pixels.stored[:, nearest], -1)
        return found.reshape(2, *window.shape)
