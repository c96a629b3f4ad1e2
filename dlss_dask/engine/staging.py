"""Writes an array that only the client holds into the store, once, for workers to read."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from dlss_dask.engine.workspace import Workspace
from dlss_dask.phases import Layer
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.rasters import ArrayRaster
from dlss_dask.store.group import Store

STAGED = "staged"


def _stage(cube: Cube, space: Workspace, part: int, check: Callable[[], None]) -> Cube:
    holder, name = Store(space.folder(STAGED)), str(part)
    blocks, whole = space.layout.blocks, replace(cube, mask=None, exclude=None)
    shape = (*cube.shape, cube.bands.size)
    if part not in space.done(f"{STAGED}/done"):
        holder.create_layer(Layer(name, cube.float_type.type, "input", shape[2]), blocks, None)
        for block in blocks:
            check()
            holder.write(name, block, whole.read(block))
        space.save(f"{STAGED}/done", part)
    raster = ArrayRaster(partial(holder.array, name), ("y", "x", "band"))
    return Cube(raster, cube.name, shape, cube.float_type, mask=cube.mask, exclude=cube.exclude)


def reachable(cube: Cube, space: Workspace, check: Callable[[], None]) -> Cube:
    """A cube with the same values that holds addresses only. `check` may raise to stop."""
    if cube.mask is not None and cube.mask.held is not None:
        cube = replace(cube, mask=_stage(cube.mask, space, 1, check))
    if cube.exclude is not None and cube.exclude.held is not None:
        cube = replace(cube, exclude=_stage(cube.exclude, space, 2, check))
    if cube.held is None or hasattr(cube.held, "dask"):
        return cube
    return _stage(cube, space, 0, check)
