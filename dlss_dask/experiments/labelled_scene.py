"""The scenes that studies run on."""

import numpy as np

from dlss_dask.arguments import Source
from dlss_dask.diffusion.settings import check_classes
from dlss_dask.errors import InputError
from dlss_dask.readers.layers import open_truth, read_classes
from dlss_dask.readers.opening import ReadOptions, open_input
from dlss_dask.tiling import MAX_TILE_PIXELS


def labelled_scene(
    source: Source,
    truth: Source,
    truth_variable: str | None,
    options: ReadOptions,
    field: str | None,
) -> tuple[np.ndarray, np.ndarray, int]:
    """A scene small enough to be one tile, its truth, and the truth's number of classes."""
    cube = open_input(source, options)
    if np.prod(cube.shape) > MAX_TILE_PIXELS:
        raise InputError(
            f"This takes the scene as one tile of at most {MAX_TILE_PIXELS:,} pixels; this has "
            f"{np.prod(cube.shape):,}. Take a part with --window."
        )
    layer = open_truth(truth, cube, truth_variable, options.get("storage_options"), field=field)
    known, pixels = read_classes(layer, cube.whole), cube.read(cube.whole)
    count = int(np.count_nonzero(np.unique(known[np.isfinite(pixels).any(axis=2)])))
    if count < 2:
        raise InputError(f"The truth must label two or more classes in the scene; it has {count}.")
    check_classes("The truth's number of classes", count)
    return pixels, known, count
