"""Writes an array that only the client holds into the store, once, for workers to read."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import count

from dlss_dask.engine.workspace import Workspace
from dlss_dask.phases import ArraySpec
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.graphs import computed
from dlss_dask.readers.joining.pieces import Pieced
from dlss_dask.readers.rasters import ArrayRaster
from dlss_dask.store.group import Store
from dlss_dask.tiling import Grid

STAGED = "staged"
_SCENE, _MASK, _EXCLUDE, _FIRST_PART = range(4)


def _stage(cube: Cube, space: Workspace, part: int, check: Callable[[], None]) -> Cube:
    holder, name = Store(space.folder(STAGED)), str(part)
    blocks, whole = space.layout.blocks, replace(cube, mask=None, exclude=None)
    if cube.shape != blocks.scene:
        blocks = Grid.of_tiles(cube.shape, blocks.step)
    shape = (*cube.shape, cube.bands.size)
    if part not in space.done(f"{STAGED}/done"):
        holder.create_layer(ArraySpec(name, cube.float_type.type, "input", shape[2]), blocks, None)
        for block in blocks:
            check()
            lazy = whole.deferred(block)
            holder.write(name, block, whole.read(block, None if lazy is None else computed(lazy)))
        space.save(f"{STAGED}/done", part)
    raster = ArrayRaster(partial(holder.array, name), ("y", "x", "band"))
    return Cube(raster, cube.name, shape, cube.float_type, mask=cube.mask, exclude=cube.exclude)


def reachable(cube: Cube, space: Workspace, check: Callable[[], None]) -> Cube:
    """A cube with the same values that holds addresses only. `check` may raise to stop."""
    numbers: Iterator[int] = count(_FIRST_PART)

    def staged(cube: Cube, own: int, mask: int, exclude: int) -> Cube:
        def inner(part: Cube, number: int) -> Cube:
            return staged(part, number, next(numbers), next(numbers))

        cube = replace(
            cube,
            mask=cube.mask and inner(cube.mask, mask),
            exclude=cube.exclude and inner(cube.exclude, exclude),
        )
        if isinstance(cube.raster, Pieced):
            parts = [replace(inner(part, next(numbers)), geolocation=None) for part in cube.parts]
            return replace(cube, raster=cube.raster.with_parts(parts))
        # Only a whole scene's Dask array is handed to the tasks block by block.
        if cube.held is None or (own == _SCENE and hasattr(cube.held, "dask")):
            return cube
        return _stage(cube, space, own, check)

    return staged(cube, _SCENE, _MASK, _EXCLUDE)
