"""`demo`: Indian Pines from start to picture."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from dlss_dask.arguments import Address
from dlss_dask.assessing.score import score
from dlss_dask.delivering.figures.pictures import (
    display_bands,
    is_our_picture,
    linear_stretch,
    save_figure,
    side_by_side,
)
from dlss_dask.errors import InputError
from dlss_dask.evaluation.metrics import align_labels
from dlss_dask.segmenting.segment import segment
from dlss_dask.storage.location import Location
from dlss_dask.storage.output_files import check_replaceable
from dlss_dask.store.palette import colorize

CREDIT = "Indian Pines: Baumgardner, Biehl and Landgrebe, Purdue University, CC BY 3.0"


def indian_pines_files() -> tuple[Path, Path]:
    """The cube and truth, as .npy files, that the tensorly wheel ships."""
    package = find_spec("tensorly")
    if package is None or package.origin is None:
        raise InputError(
            "The demo's scene ships in the tensorly package. Install the demo extra, or run "
            "`pip install 'tensorly<0.10'`."
        )
    folder = Path(package.origin).parent / "datasets" / "data"
    return folder / "Indian_pines_corrected.npy", folder / "Indian_pines_gt.npy"


def demo(directory: Address = "dlss-dask-demo", *, progress: bool = False) -> dict[str, Any]:
    """Segment Indian Pines on a local Dask cluster, score the result and draw it.

    Returns the paths of the ``store`` and the ``picture`` in `directory`, and the ``scores``.

    Parameters
    ----------
    directory : path, default="dlss-dask-demo"
        Where the store and the picture go.
    progress
        As for `segment`.
    """
    cube_file, truth_file = indian_pines_files()
    folder = Location.of(directory or ".")
    store, picture = folder / "indian_pines.zarr", folder / "indian_pines.png"
    check_replaceable(picture, lambda file: store.exists() or is_our_picture(file))
    result = segment(cube_file, store.url, classes=16, workers=2, progress=progress)
    scores = score(store.url, truth_file)
    cube, truth = np.load(cube_file), np.load(truth_file)
    figure = side_by_side(
        {
            "Scene, false colour": linear_stretch(cube[..., display_bands(cube.shape[2], None)]),
            "Truth": colorize(truth),
            f"labels: OA {scores['labels']['oa']:.2f} with no training": colorize(
                align_labels(result["labels"].values, truth)
            ),
            "tile_labels: DLSS in each tile": colorize(result["tile_labels"].values),
        }
    )
    figure.supxlabel(CREDIT, fontsize=7)
    save_figure(figure, picture)
    return {"store": str(store), "picture": str(picture), "scores": scores}
