"""`plan`: what `segment` would do, and about how long it would take."""

import math
import timeit
from typing import Any, Unpack

import numpy as np

from dlss_dask.diffusion.settings import check_classes
from dlss_dask.io.opening import ReadOptions, open_input
from dlss_dask.pipeline.executors import Where
from dlss_dask.pipeline.plan import make_plan
from dlss_dask.pipeline.segment import tile_settings
from dlss_dask.threads import one_thread
from dlss_dask.tiling import tile_size

# Work in the floating-point operations of a matrix product, fitted to benchmarks/scale.py.
_WORK_PER_PIXEL = 2.0e6
_SERIAL_WORK = 4.0e11


def _operations_per_second() -> float:
    matrix = np.ones((768, 768), np.float32)
    with one_thread():
        return 2 * 768**3 / min(timeit.repeat(lambda: matrix @ matrix, number=1, repeat=4))


def plan(
    source: Any,
    *,
    classes: int | str = "auto",
    tile_classes: int | str = "auto",
    tile: int | tuple[int, int] | str = 64,
    estimator: Any = None,
    workers: int | None = None,
    **options: Unpack[ReadOptions],
) -> dict[str, Any]:
    """The tiles, blocks, memory per task and estimated time of `segment` with these arguments.

    Nothing is written and no cluster is started. The time is for `workers` cores like this
    machine's (by default, as many as a local run would use); trust it to a factor of two.
    """
    check_classes("classes", classes)
    settings, where = tile_settings(estimator, tile_classes), Where(workers=workers)
    cube = open_input(source, options)
    found = make_plan(cube, tile_size(tile), settings)
    count, pixels = where.local_count(found.task_bytes), math.prod(cube.shape)
    work = pixels * (_WORK_PER_PIXEL + pixels / len(found.tiles) * cube.bands.size)
    serial = _SERIAL_WORK * min(pixels / 100_000, 1)
    seconds = (work / min(count, len(found.blocks)) + serial) / _operations_per_second()
    return {
        "shape": [*cube.shape, int(cube.bands.size)],
        "tile": list(found.tiles.step),
        "tiles": len(found.tiles),
        "block": list(found.blocks.step),
        "blocks": len(found.blocks),
        "memory_per_task_mib": math.ceil(found.task_bytes / 2**20),
        "workers": count,
        "estimated_seconds": math.ceil(seconds),
        "notes": list(cube.notes),
    }
