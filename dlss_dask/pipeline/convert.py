"""`convert`: any input as a zarr cube in chunks that suit `segment`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from dlss_dask.io.cube import Cube
from dlss_dask.io.opening import ReadOptions, open_input
from dlss_dask.io.store import Store
from dlss_dask.pipeline.claim import Claim, claim, describe_run
from dlss_dask.pipeline.executors import LIGHT_JOB, Where
from dlss_dask.pipeline.job import start_job
from dlss_dask.pipeline.plan import Plan, reading_bytes
from dlss_dask.pipeline.progress_bar import listener_for
from dlss_dask.pipeline.runner import Progress, Runner
from dlss_dask.pipeline.staging import STAGED, reachable
from dlss_dask.pipeline.workspace import Workspace
from dlss_dask.tiling import Grid

if TYPE_CHECKING:
    import xarray as xr


def copy_block(
    space: Workspace, cube: Cube, plan: Plan, block: int, stored: np.ndarray | None = None
) -> None:
    values = cube.read(plan.blocks[block], stored)
    space.check_lease()
    space.store.write("cube", plan.blocks[block], values)
    space.save("copy", block)


@dataclass
class _Conversion:
    cube: Cube
    plan: Plan
    claim: Claim
    in_process: bool

    def __call__(self, runner: Runner) -> None:
        space, plan, source = runner.workspace, self.plan, self.cube
        if self.claim.take_over():
            self._lay_out(space.store)
            space.save("layout", 0)
        if not self.in_process:
            source = reachable(source, plan.blocks, space, runner.check_cancelled)
        runner.over_input("copy", plan, source, copy_block)
        space.folder(STAGED).remove()
        space.store.mark_complete(self.claim.attrs)

    def _lay_out(self, store: Store) -> None:
        cube, place = self.cube, self.cube.georeference
        attrs = place.map_attributes() if place else {}
        store.put_coordinates(place, cube.shape)
        store.put("band", ["band"], cube.bands)
        if cube.wavelengths is not None:
            store.put("wavelength", ["band"], cube.wavelengths, units="nm")
            attrs["coordinates"] = f"wavelength {attrs.get('coordinates', '')}".strip()
        shape = (*cube.shape, cube.bands.size)
        chunks = np.minimum((*self.plan.tiles.step, shape[2]), shape).tolist()
        store.create("cube", ("y", "x", "band"), shape, chunks, cube.float_type, attrs)


def convert(
    source: Any,
    store: Any,
    *,
    client: Any = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: bool | Callable[[Progress], None] = False,
    **options: Unpack[ReadOptions],
) -> "xr.Dataset":
    """Write what `open_cube` reads as the zarr variable ``cube``, in chunks of 128 × 128 pixels.

    The values are floats with NaN for nodata, scaled, and cut to the chosen bands and window.
    Wavelengths and georeference are kept. The arguments are as for `segment`.
    """
    where, cube = Where(client, workers).resolved(), open_input(source, options)
    chunks = Grid.of_tiles(cube.shape, (128, 128))
    plan = Plan(chunks, chunks.grouped((1, 4) if cube.chunks[1] > 256 else (2, 2)))
    attrs = describe_run("convert", cube, {}) | {"layout": plan.layout()}
    mine = claim(Store.at(store, options.get("storage_options")), cube, attrs, overwrite)
    small = math.prod(cube.shape) <= LIGHT_JOB
    return start_job(
        mine.workspace,
        mine.held,
        None if mine.complete else _Conversion(cube, plan, mine, where.in_process(small)),
        where,
        small=small,
        task_bytes=reading_bytes(cube, plan.blocks),
        listener=listener_for(progress),
    ).result()
