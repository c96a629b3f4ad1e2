"""`submit`: start `segment` in the background."""

import math
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Unpack

from dlss_dask.arguments import DaskClient, Size, Source, StoreLike
from dlss_dask.diffusion.settings import Settings, check_classes
from dlss_dask.engine.executors import LIGHT_JOB, ExecutorChoice
from dlss_dask.engine.job import Job, JobSpec, start_job
from dlss_dask.engine.progress import Listener
from dlss_dask.engine.store_writer import StoreWriter
from dlss_dask.engine.targets import NewResult
from dlss_dask.errors import InputError
from dlss_dask.first_run import compile_ahead
from dlss_dask.inputs.opening import ReadOptions, guesses, open_input
from dlss_dask.scene import steps
from dlss_dask.segmenting import tile_dlss
from dlss_dask.segmenting.schedule import Schedule
from dlss_dask.segmenting.sizing import lay_out, task_bytes
from dlss_dask.segmenting.swath_record import is_kept
from dlss_dask.store.group import Store
from dlss_dask.teaching.taught_map import teaching_phases
from dlss_dask.tiling import tile_size

if TYPE_CHECKING:
    from dlss_dask.diffusion.estimator import DLSS

SMALL_SCENE = 150_000
"""Pixels up to which a run with no cluster named uses this process's threads."""
_FEW_CORES, _MIDDLING_SCENE = 4, 4_000_000
"""So few threads seldom wait for the GIL. On a scene up to this size that costs less than the start
of a cluster."""


class _Segmented(NewResult):
    """A store that lacks what places its swath is not complete, so that a rerun adds it."""

    def claim(self) -> StoreWriter:
        claim = super().claim()
        with ExitStack() as on_failure:
            on_failure.enter_context(claim.held)
            claim.complete = claim.complete and is_kept(self.cube, claim)
            on_failure.pop_all()
        return claim


def tile_settings(estimator: "DLSS | None", tile_classes: object) -> Settings:
    """The method's settings from a `DLSS`, if given, and the `tile_classes` argument."""
    if estimator is not None and type(estimator).__name__ != "DLSS":
        raise InputError(f"estimator must be a dlss_dask.DLSS; got {type(estimator).__name__}.")
    settings = Settings(**estimator.get_params()) if estimator is not None else Settings()
    count = check_classes("tile_classes", tile_classes)
    return settings if count == "auto" else replace(settings, n_clusters=count)


def submit(
    source: Source,
    store: StoreLike,
    *,
    classes: int | str = "auto",
    tile_classes: int | str = "auto",
    tile_labels: bool = True,
    tile: Size = 64,
    estimator: "DLSS | None" = None,
    client: DaskClient | str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: bool | Listener = False,
    **options: Unpack[ReadOptions],
) -> Job:
    """Start `segment`, which documents the arguments, and return a `Job` at once.

    Bad arguments and a store that cannot be used raise here, before any work.
    """
    settings, size = tile_settings(estimator, tile_classes), tile_size(tile)
    count = check_classes("classes", classes)
    where = ExecutorChoice(client, workers).resolved()
    cube = open_input(source, options)
    layout, method = lay_out(cube, size), asdict(settings)
    per_tile, repair = method.pop("n_clusters"), guesses(options)
    wanted = settings if tile_labels else None
    survey = steps.survey_phases(cube.name, repair=repair)
    schedule = Schedule(cube, survey, steps.class_phases(count), wanted)
    target = _Segmented(
        Store.at(store, options.get("storage_options")),
        "segment",
        cube,
        layout,
        schedule.outputs,
        overwrite,
        parameters={"classes": count, "tile": size, "tile_classes": per_tile, **method}
        | {"repair": None if repair else False},
        free=("classes",),
    )

    memory = task_bytes(cube, layout, wanted)

    def small(claim: StoreWriter) -> bool:
        pixels, few = math.prod(cube.shape), where.local_count(memory) <= _FEW_CORES
        if claim.workspace.done(tile_dlss.TABLE if tile_labels else "nodes"):
            return pixels <= LIGHT_JOB
        return pixels <= (_MIDDLING_SCENE if few or not tile_labels else SMALL_SCENE)

    stages = (schedule.phases, teaching_phases)
    order = JobSpec(target, stages, memory, small, partial(compile_ahead, tile_labels))
    return start_job(order, where, progress)
