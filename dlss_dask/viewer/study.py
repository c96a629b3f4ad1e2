"""`study`: the paper's parameter analysis of DLSS on one scene."""

import os
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from dlss_dask.diffusion.settings import check_classes
from dlss_dask.errors import InputError
from dlss_dask.evaluation.sweeps import sweep
from dlss_dask.io.opening import ReadOptions, open_input, open_truth, read_classes
from dlss_dask.io.tables import write_csv
from dlss_dask.threads import one_thread
from dlss_dask.tiling import MAX_TILE_PIXELS
from dlss_dask.viewer.plots import save_figure, sweep_figure


def labelled_scene(
    source: Any, truth: Any, truth_variable: str | None, options: ReadOptions
) -> tuple[np.ndarray, np.ndarray, int]:
    """A scene small enough to be one tile, its truth, and the truth's number of classes."""
    cube = open_input(source, options)
    if np.prod(cube.shape) > MAX_TILE_PIXELS:
        raise InputError(
            f"This takes the scene as one tile of at most {MAX_TILE_PIXELS:,} pixels; this has "
            f"{np.prod(cube.shape):,}. Take a part with --window."
        )
    layer = open_truth(truth, cube, truth_variable, options.get("storage_options"))
    known, pixels = read_classes(layer, cube.whole), cube.read(cube.whole)
    count = int(np.count_nonzero(np.unique(known[np.isfinite(pixels).any(axis=2)])))
    if count < 2:
        raise InputError(f"The truth must label two or more classes in the scene; it has {count}.")
    check_classes("The truth's number of classes", count)
    return pixels, known, count


def study(
    source: Any,
    directory: str | os.PathLike[str],
    truth: Any,
    *,
    truth_variable: str | None = None,
    **options: Unpack[ReadOptions],
) -> dict[str, Any]:
    """Score DLSS over diffusion times 0-100 and spatial radii 0-10, all from one graph.

    The scene is one tile, with K from the truth. `directory` gets ``study.csv`` and
    ``study.png``, which also shows the sorted D_t. The other arguments are as for `compare`.

    Returns
    -------
    dict
        The files' paths, ``classes``, ``estimated_classes``, and the OA at each value of
        ``diffusion_time`` and ``spatial_radius``.
    """
    pixels, known, count = labelled_scene(source, truth, truth_variable, options)
    with one_thread():
        found = sweep(pixels, known, count)
    table, picture = (Path(directory) / f"study.{kind}" for kind in ("csv", "png"))
    rows = [
        [name, value, *one[:3]] for name, of in found.scores.items() for value, one in of.items()
    ]
    write_csv(table, ["parameter", "value", "oa", "aa", "kappa"], rows)
    save_figure(sweep_figure(found, count), picture)
    return {
        "table": str(table),
        "picture": str(picture),
        "classes": count,
        "estimated_classes": found.estimated_classes,
        **{name: {value: one.oa for value, one in of.items()} for name, of in found.scores.items()},
    }
