"""Lays a north-up grid over a swath's positions, and finds the pixel that each cell shows.

A cell shows the nearest pixel, unless it lies over half a pixel beyond an edge or into a hole.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from rasterio.crs import CRS
from rasterio.warp import transform
from scipy.ndimage import median_filter
from scipy.spatial import KDTree

from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.readers.swaths.geolocation import is_geographic
from dlss_dask.readers.swaths.position_planes import near
from dlss_dask.tiling import Grid, Shape, Window

_BLOCK = (256, 256)
_BLOCKS_HELD = 16
"""About 5 MB each."""
_GAP = 2.5
"""A step this many times those around it is a gap. Turbulence gives steps of about two."""
_POLAR = 85.0
"""Beyond this latitude a grid of degrees is too distorted, and a stereographic one is used."""
_FINEST = 4
"""Cells take the pixels' shorter side, but at least the longer one divided by this."""
_MOST_CELLS = 2000
"""Per pixel. A diagonal flight line needs under 100; more means stray positions."""


class _Pixels(NamedTuple):
    """Those of a block that have a place. Places and steps are complex: x + iy."""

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


class Gridded:
    """`read` gives the centres of a window of the scene as (x and y, row, column) in `crs`."""

    def __init__(self, read: Callable[[Window], np.ndarray], scene: Shape, crs: str | None) -> None:
        self._read, self._blocks = read, Grid.of_tiles(scene, _BLOCK)
        self._given = self._crs = crs
        self._meridian: float | None = None
        self._squeeze = 1.0
        """What x is multiplied by, so that distances are those on the ground."""
        self._pixels = lru_cache(_BLOCKS_HELD)(self._find_pixels)
        if is_geographic(crs):
            self._face_the_swath()
        self._lay_grid()

    def _face_the_swath(self) -> None:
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
            self._squeeze = math.cos(math.radians((low + high) / 2))

    def _places(self, window: Window) -> np.ndarray:
        x, y = self._read(window)
        if self._meridian is not None:
            x = near(x, self._meridian)
        elif self._crs != self._given and (known := np.isfinite(x + y)).any():
            x[known], y[known] = transform(self._given, self._crs, x[known], y[known])
        return np.asarray(x * self._squeeze + 1j * y)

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
        if height * width > _MOST_CELLS * math.prod(self._blocks.scene):
            raise InputError(
                f"the positions are so scattered that the grid would be {height:,}×{width:,} cells"
            )
        self.shape, self._corner, self._size = (height, width), complex(west, north), size
        west /= self._squeeze
        if self._meridian is not None and west < -180:
            west += 360  # a grid across the antimeridian runs on past 180°
        wkt = self._crs and CRS.from_user_input(self._crs).to_wkt()
        self.georeference = Georeference(wkt, (size / self._squeeze, 0, west, 0, -size, north))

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
