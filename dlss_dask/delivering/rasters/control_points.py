"""Positions for every pixel from control points or RPCs."""

import logging
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from rasterio.rpc import RPC
from rasterio.transform import RPCTransformer
from scipy.interpolate import RBFInterpolator

from dlss_dask.errors import InputError
from dlss_dask.readers.swaths.geolocation import is_geographic
from dlss_dask.readers.swaths.position_planes import interpolated, near
from dlss_dask.tiling import Shape, Window

log = logging.getLogger("dlss_dask")

Model = Callable[[np.ndarray], np.ndarray]
"""From (n, 2) rows and columns, counted from the first pixel's corner, to (n, 2) x and y."""

_LATTICE = 8
"""Pixels between the places at which a model is evaluated. Models are smooth at that scale."""
_CLOSE = 0.5
"""A polynomial serves if it misses no control point by more pixels than this."""
_FOR_QUADRATIC = 10
"""With fewer points, six coefficients would fit their errors too."""
_SPLINE_POINTS = 2000
"""Beyond this many, a spline is fitted to the nearest points only, to bound its memory."""


def fitted(points: np.ndarray, crs: str | None) -> Model:
    """The simplest model that meets the control points: affine, quadratic or a spline."""
    points = points[np.unique(points[:, :2], axis=0, return_index=True)[1]]
    pixels, places = points[:, :2], points[:, 2:4].copy()
    if is_geographic(crs):
        places[:, 0] = near(places[:, 0], places[0, 0])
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
        if rank == count and miss <= _CLOSE:
            return partial(polynomial, weights)
    log.warning(
        "A polynomial misses the control points by up to %.1f pixels, so the map is bent through "
        "them. Check it between the points.",
        miss,
    )
    return RBFInterpolator(pixels, places, neighbors=None if len(points) <= _SPLINE_POINTS else 64)


def from_rpcs(rpcs: Mapping[str, Any]) -> Model:
    """Longitude and latitude on level ground at the RPCs' own height."""
    height = rpcs["height_off"]
    log.info("The RPCs are applied at a height of %g m. Relief is not corrected.", height)

    def model(at: np.ndarray) -> np.ndarray:
        with RPCTransformer(RPC(**rpcs), RPC_PIXEL_ERROR_THRESHOLD=0.01) as transformer:
            found = np.transpose(transformer.xy(*at.T, np.full(len(at), height), offset="ul"))
        return np.where(np.isfinite(found), found, np.nan)

    return model


def centres(model: Model, scene: Shape, geographic: bool, window: Window) -> np.ndarray:
    """The positions of a window's pixels, as (x and y, row, column)."""

    def lattice(box: Window) -> np.ndarray:
        at = np.mgrid[box.slices].reshape(2, -1).T * _LATTICE + 0.5
        return model(at).T.reshape(2, *box.shape)

    rows, cols = (np.arange(part.start, part.stop) / _LATTICE for part in window.slices)
    shape = (scene[0] // _LATTICE + 2, scene[1] // _LATTICE + 2)
    return interpolated(lattice, shape, rows, cols, geographic)
