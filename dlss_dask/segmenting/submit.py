"""`submit`: start `segment` in the background."""

import logging
import math
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Unpack

from dlss_dask.arguments import DaskClient, Size, Source, StoreLike
from dlss_dask.diffusion.settings import Settings, check_classes
from dlss_dask.engine.executors import LIGHT_JOB, ExecutorChoice
from dlss_dask.engine.job import Job, JobSpec, start_job
from dlss_dask.engine.progress import Listener
from dlss_dask.engine.store_writer import StoreWriter
from dlss_dask.engine.targets import NewResult
from dlss_dask.errors import InputError
from dlss_dask.inputs.opening import ReadOptions, may_guess, open_input
from dlss_dask.scene import steps
from dlss_dask.scene.preprocessing.survey_options import SurveyOptions
from dlss_dask.segmenting import tile_dlss
from dlss_dask.segmenting.schedule import Schedule
from dlss_dask.segmenting.sizing import lay_out, task_bytes
from dlss_dask.segmenting.swath_record import is_recorded
from dlss_dask.store.group import Store
from dlss_dask.tiling import tile_size

if TYPE_CHECKING:
    from dlss_dask.diffusion.estimator import DLSS

log = logging.getLogger("dlss_dask")

SMALL_SCENE = 150_000
"""Pixels up to which a run with no cluster named uses this process's threads."""
_FEW_CORES, _MIDDLING_SCENE = 4, 4_000_000
"""So few threads seldom wait for the GIL. On a scene up to this size that costs less than the start
of a cluster."""


class _SegmentTarget(NewResult):
    """The target of `segment`. It is incomplete without its geolocation, so a rerun adds that."""

    def open_writer(self) -> StoreWriter:
        writer = super().open_writer()
        with ExitStack() as on_failure:
            on_failure.enter_context(writer.held)
            writer.complete = writer.complete and is_recorded(self.cube, writer)
            on_failure.pop_all()
        return writer


def _estimator_settings(estimator: "DLSS") -> Settings:
    """The same for the same call, so that it can resume: no random state is used up."""
    from dlss_dask.diffusion.estimator import DLSS  # scikit-learn is slow to import

    kind = type(estimator)
    if not isinstance(estimator, DLSS):
        raise InputError(f"estimator must be a dlss_dask.DLSS; got {kind.__name__}.")
    if (kind.fit, kind.fit_predict) != (DLSS.fit, DLSS.fit_predict):
        log.warning("Only the parameters of %s are used: its own fit is not called.", kind.__name__)
    state = estimator.random_state
    return Settings.of(estimator, 0 if state is None else deepcopy(state))


def tile_settings(estimator: "DLSS | None", tile_classes: object) -> Settings:
    """The method's settings from a `DLSS`, if given, and the `tile_classes` argument."""
    settings = Settings() if estimator is None else _estimator_settings(estimator)
    count = check_classes("tile_classes", tile_classes)
    return settings if count == "auto" else replace(settings, n_clusters=count)


def segment_spec(
    choice: ExecutorChoice,
    source: Source,
    store: StoreLike,
    classes: int | str = "auto",
    tile_classes: int | str = "auto",
    tile_labels: bool = True,
    tile: Size = 64,
    estimator: "DLSS | None" = None,
    overwrite: bool = False,
    fill_gaps: bool = False,
    normalize: str | None = None,
    **options: Unpack[ReadOptions],
) -> JobSpec:
    """Check the arguments of `segment`, open the input, and describe the job."""
    settings, size = tile_settings(estimator, tile_classes), tile_size(tile)
    preparing = SurveyOptions(may_guess(options), fill_gaps, normalize)
    count, cube = check_classes("classes", classes), open_input(source, options)
    cube = cube.with_zero_gaps() if fill_gaps else cube
    layout, method = lay_out(cube, size), asdict(settings)
    parameters = {
        "classes": count,
        "tile": size,
        "tile_classes": method.pop("n_clusters"),
        **method,
    }
    survey, wanted = (
        steps.survey_phases(cube.name, preparing),
        settings if tile_labels else None,
    )
    schedule = Schedule(cube, survey, steps.class_phases(count), preparing, wanted)
    at = Store.at(store, options.get("storage_options"))
    target = _SegmentTarget(
        at,
        "segment",
        cube,
        layout,
        schedule.outputs,
        overwrite,
        parameters,
        changeable=("classes",),
    )

    def small(writer: StoreWriter) -> bool:
        pixels = math.prod(cube.shape)
        if writer.workspace.done(tile_dlss.TABLE if tile_labels else "nodes"):
            return pixels <= LIGHT_JOB
        few = choice.local_count(task_bytes(cube, layout, wanted)) <= _FEW_CORES
        return pixels <= (_MIDDLING_SCENE if few or not tile_labels else SMALL_SCENE)

    return schedule.job_spec(target, small)


def submit(
    source: Source,
    store: StoreLike,
    *,
    classes: int | str = "auto",
    tile_classes: int | str = "auto",
    tile_labels: bool = True,
    tile: Size = 64,
    estimator: "DLSS | None" = None,
    fill_gaps: bool = False,
    normalize: str | None = None,
    client: DaskClient | str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: bool | Listener = False,
    **options: Unpack[ReadOptions],
) -> Job:
    """Start `segment`, and return a `Job` at once.

    Bad arguments and a store that cannot be used raise here, before any work.

    Parameters
    ----------
    source, store, classes, tile_classes, tile_labels, tile, estimator, fill_gaps, normalize
        As for `segment`.
    client, workers, overwrite, progress, **options
        As for `segment`.
    """
    choice = ExecutorChoice(client, workers).resolved()
    own = (classes, tile_classes, tile_labels, tile, estimator, overwrite, fill_gaps, normalize)
    spec = segment_spec(choice, source, store, *own, **options)
    return start_job(spec, choice, progress)
