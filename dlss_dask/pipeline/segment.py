"""`segment` and `submit`: the phases from a cube to a finished store."""

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, Unpack

from dlss_dask.diffusion.settings import Settings, check_classes
from dlss_dask.errors import InputError
from dlss_dask.io.opening import ReadOptions, open_input
from dlss_dask.io.store import Store
from dlss_dask.pipeline.claim import claim, describe_run
from dlss_dask.pipeline.executors import LIGHT_JOB, Where
from dlss_dask.pipeline.job import Job, start_job
from dlss_dask.pipeline.phases import Phases
from dlss_dask.pipeline.plan import Plan, make_plan
from dlss_dask.pipeline.progress_bar import listener_for
from dlss_dask.pipeline.runner import Progress
from dlss_dask.tiling import grids_of, tile_size

if TYPE_CHECKING:
    import xarray as xr

SMALL_SCENE = 150_000
"""Pixels up to which a run with no cluster named uses this process's threads."""


def tile_settings(estimator: Any, tile_classes: object) -> Settings:
    """The method's settings from a `DLSS`, if given, and the `tile_classes` argument."""
    if estimator is not None and type(estimator).__name__ != "DLSS":
        raise InputError(f"estimator must be a dlss_dask.DLSS; got {type(estimator).__name__}.")
    settings = Settings(**estimator.get_params()) if estimator is not None else Settings()
    count = check_classes("tile_classes", tile_classes)
    return settings if count == "auto" else replace(settings, n_clusters=count)


def submit(
    source: Any,
    store: Any,
    *,
    classes: int | str = "auto",
    tile_classes: int | str = "auto",
    tile: int | tuple[int, int] | str = 64,
    estimator: Any = None,
    client: Any = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: bool | Callable[[Progress], None] = False,
    **options: Unpack[ReadOptions],
) -> Job:
    """Start `segment`, which documents the arguments, and return a `Job` at once.

    Bad arguments and a store that cannot be used raise here, before any work.
    """
    settings, size = tile_settings(estimator, tile_classes), tile_size(tile)
    count = check_classes("classes", classes)
    where = Where(client, workers).resolved()
    cube = open_input(source, options)
    plan = make_plan(cube, size, settings)
    method = asdict(settings)
    parameters = {
        "classes": count,
        "tile": size,
        "tile_classes": method.pop("n_clusters"),
        **method,
    }
    attrs = describe_run("segment", cube, parameters) | {"layout": plan.layout()}
    mine = claim(
        Store.at(store, options.get("storage_options")), cube, attrs, overwrite, ("classes",)
    )
    plan = Plan(*grids_of(mine.attrs["layout"]), plan.task_bytes)
    reusing = mine.earlier is not None and "class_candidates" in mine.earlier  # it once finished
    small = math.prod(cube.shape) <= (LIGHT_JOB if reusing else SMALL_SCENE)
    phases = Phases(cube, plan, settings, count, mine, where.in_process(small))
    return start_job(
        mine.workspace,
        mine.held,
        None if mine.complete else phases,
        where,
        small=small,
        task_bytes=plan.task_bytes,
        listener=listener_for(progress),
    )


def segment(
    source: Any,
    store: Any,
    *,
    classes: int | str = "auto",
    tile_classes: int | str = "auto",
    tile: int | tuple[int, int] | str = 64,
    estimator: Any = None,
    client: Any = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: bool | Callable[[Progress], None] = False,
    **options: Unpack[ReadOptions],
) -> "xr.Dataset":
    """Make the class maps of a scene and write them to a zarr store.

    The same call again does only what is missing. With another `classes` it reuses the tile work
    and replaces ``labels``, ``confidence`` and the class table.

    Parameters
    ----------
    source : path, URL, NumPy array or xarray object
        The scene, as `open_cube` takes it.
    store : path or URL
        Where the result goes. Workers must be able to reach it.
    classes : int or "auto", default="auto"
        The number of scene-wide classes in ``labels``, at most 255.
    tile_classes : int or "auto", default="auto"
        K within each tile, for ``tile_labels``.
    tile : int or (int, int), default=64
        A tile's height and width, at most 512 × 512 pixels.
    estimator : DLSS, optional
        Its parameters are used on each tile. A number in `tile_classes` replaces its K.
    client : distributed.Client or str, optional
        A client, which is left open, or a scheduler's address. By default Dask's current client
        if there is one, else a local cluster; a small scene then runs on this process's threads.
    workers : int, optional
        Start a local cluster of this many worker processes, and close it afterwards.
    overwrite : bool, default=False
        Start afresh in a dlss-dask store that holds another run. Nothing else is ever replaced.
    progress : bool or callable, default=False
        Show a progress bar, or call this with each change in `Job.progress`.
    **options
        How to read `source`; see `open_cube`. `storage_options` also serves `store`.

    Returns
    -------
    xarray.Dataset
        The store, opened lazily. docs/store.md lists its variables.

    Raises
    ------
    InputError
        If an argument or the input cannot be used.
    RunError
        If the run cannot finish. Finished work is kept.
    """
    return submit(
        source,
        store,
        classes=classes,
        tile_classes=tile_classes,
        tile=tile,
        estimator=estimator,
        client=client,
        workers=workers,
        overwrite=overwrite,
        progress=progress,
        **options,
    ).result()
