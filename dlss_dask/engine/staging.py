"""Writes an array that only the client holds into the store, once, for workers to read."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import zarr

from dlss_dask.engine.workspace import Workspace
from dlss_dask.readers.cube import ArrayRaster, Cube
from dlss_dask.readers.zarr_store import StoredArray
from dlss_dask.store.group import COMPRESSOR

STAGED = "staged"


def _stage(cube: Cube, space: Workspace, part: int, check: Callable[[], None]) -> Cube:
    location, blocks = space.folder(f"{STAGED}/{part}"), space.layout.blocks
    whole = replace(cube, mask=None)
    shape = (*cube.shape, cube.bands.size)
    if part not in space.done(f"{STAGED}/done"):
        array = zarr.create_array(
            **location.zarr_arguments(),
            shape=shape,
            chunks=(*np.minimum(blocks.step, cube.shape).tolist(), shape[2]),
            dtype=cube.float_type,
            compressors=COMPRESSOR,
            zarr_format=2,
            overwrite=True,
        )
        for block in blocks:
            check()
            array[block.slices] = whole.read(block)
        space.save(f"{STAGED}/done", part)
    raster = ArrayRaster(StoredArray(location, "", 2), ("y", "x", "band"))
    return Cube(raster, cube.name, shape, cube.float_type, mask=cube.mask)


def reachable(cube: Cube, space: Workspace, check: Callable[[], None]) -> Cube:
    """A cube with the same values that holds addresses only. `check` may raise to stop."""
    if cube.mask is not None and cube.mask.held is not None:
        cube = replace(cube, mask=_stage(cube.mask, space, 1, check))
    if cube.held is None or hasattr(cube.held, "dask"):
        return cube
    return _stage(cube, space, 0, check)
