"""`plan`: what `segment` would do, and about how long it would take."""

import math
import timeit
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from dlss_dask.arguments import Size, Source
from dlss_dask.diffusion.settings import check_classes
from dlss_dask.engine.executors import ExecutorChoice
from dlss_dask.inputs.opening import ReadOptions, open_input
from dlss_dask.scene.preprocessing.survey_options import SurveyOptions
from dlss_dask.segmenting.sizing import lay_out, task_bytes
from dlss_dask.segmenting.submit import tile_settings
from dlss_dask.tables import Facts
from dlss_dask.threads import one_thread
from dlss_dask.tiling import tile_size

if TYPE_CHECKING:
    from dlss_dask.diffusion.estimator import DLSS

# Work in the floating-point operations of a matrix product, fitted to benchmarks/scale.py.
_WORK_PER_PIXEL, _DLSS_PER_PIXEL = 0.6e6, 1.4e6
_SERIAL_WORK = 4.0e11


def _operations_per_second() -> float:
    matrix = np.ones((768, 768), np.float32)
    with one_thread():
        return 2 * 768**3 / min(timeit.repeat(lambda: matrix @ matrix, number=1, repeat=4))


def plan(
    source: Source,
    *,
    classes: int | str = "auto",
    tile_classes: int | str = "auto",
    tile_labels: bool = True,
    tile: Size = 64,
    estimator: "DLSS | None" = None,
    fill_gaps: bool = False,
    normalize: str | None = None,
    workers: int | None = None,
    **options: Unpack[ReadOptions],
) -> dict[str, Any]:
    """The tiles, blocks, memory per task and estimated time of `segment` with these arguments.

    Nothing is written and no cluster is started. Trust the time to a factor of two. It leaves
    out the filling of gaps, which depends on how many patterns they have.

    Parameters
    ----------
    workers : int, optional
        The time is for this many cores like this machine's; by default, those of a local run.
    source, classes, tile_classes, tile_labels, tile, estimator, fill_gaps, normalize, **options
        As for `segment`.
    """
    check_classes("classes", classes)
    SurveyOptions(fill_gaps=fill_gaps, normalize=normalize)  # checks them
    settings, choice = tile_settings(estimator, tile_classes), ExecutorChoice(workers=workers)
    cube = open_input(source, options)
    layout = lay_out(cube, tile_size(tile))
    memory = task_bytes(cube, layout, settings if tile_labels else None)
    count, pixels = choice.local_count(memory), math.prod(cube.shape)
    dlss = _DLSS_PER_PIXEL + pixels / len(layout.tiles) * cube.bands.size
    work = pixels * (_WORK_PER_PIXEL + dlss * tile_labels)
    serial = _SERIAL_WORK * min(pixels / 100_000, 1)
    seconds = (work / min(count, len(layout.blocks)) + serial) / _operations_per_second()
    return Facts(
        shape=[*cube.shape, int(cube.bands.size)],
        tile=list(layout.tiles.step),
        tiles=len(layout.tiles),
        block=list(layout.blocks.step),
        blocks=len(layout.blocks),
        memory_per_task_mib=math.ceil(memory / 2**20),
        workers=count,
        estimated_seconds=math.ceil(seconds),
        notes=list(cube.notes),
    )
