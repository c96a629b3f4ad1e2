"""`ask`: the pixels to label next."""

import logging
from collections.abc import Callable

import numpy as np

from dlss_dask.arguments import Address, Source, StorageOptions, StoreLike
from dlss_dask.assessing.validation import draw_validation
from dlss_dask.errors import InputError, check_choice, check_integer
from dlss_dask.labels.files.query_sheets import SheetFiles
from dlss_dask.storage.location import Location
from dlss_dask.store.answers.replay import Answers, Pixel
from dlss_dask.store.result import Result
from dlss_dask.teaching.algorithm_3 import ambiguous_pixels
from dlss_dask.teaching.answered_scene import AnsweredScene
from dlss_dask.teaching.sheet_reuse import check_sheet_replaceable

log = logging.getLogger("dlss_dask")

MAX_QUERIES = 2000

Strategy = Callable[[AnsweredScene, Answers, int], list[Pixel]]


def random_pixels(scene: AnsweredScene, answers: Answers, count: int) -> list[Pixel]:
    """Pixels drawn uniformly: the control."""
    random, drawn = np.random.default_rng(len(answers.labels)), []
    for window in scene.space.layout.blocks:
        places = np.argwhere(scene.candidate_clusters(window, answers)) + window[:2]
        keys = random.random(len(places))
        drawn += [(keys[i], *places[i].tolist()) for i in np.argsort(keys)[:count]]
        drawn = sorted(drawn)[:count]
    return [(row, col) for _, row, col in drawn]


STRATEGIES: dict[str, Strategy] = {
    "scene": AnsweredScene.queries,
    "paper": ambiguous_pixels,
    "random": random_pixels,
}


def ask(
    store: StoreLike,
    sheet: Address | None = None,
    *,
    count: int,
    mask: Source | None = None,
    strategy: str = "scene",
    seed: int | None = None,
    storage_options: StorageOptions = None,
) -> list[tuple[int, int]]:
    """Choose the pixels to label next. None that was answered or skipped is asked again.

    Parameters
    ----------
    store : path, URL or the Dataset that `segment` returned
    sheet : path, optional
        A file to write, with a ``label`` column to fill in: .gpkg, .geojson, .tsv or else CSV.
        A table for a scene with a CRS on the Earth also gets a .geojson of the same name. A file
        is replaced only if all its labels have been taught, and nothing else was added to it.
    count : int
        How many pixels, at most 2,000.
    mask : path or array, optional
        Ask only where this layer is not 0.
    strategy : {"scene", "paper", "random", "validation"}, default="scene"
        Where answers help the whole scene most; Algorithm 3's smallest F_t, shared evenly among
        the tiles; anywhere; or a stratified sample that `score` turns into an accuracy.
    seed : int, optional
        For "validation": the same seed draws the same sample.
    storage_options : dict, optional
        Passed to fsspec for URLs.

    Returns
    -------
    list of (row, col)
        The most useful first.
    """
    count = check_integer("count", count, 1, MAX_QUERIES)
    validating = check_choice("strategy", strategy, [*STRATEGIES, "validation"]) == "validation"
    if seed is not None and not validating:
        raise InputError("seed applies only to the strategy validation. Leave it out.")
    scene = AnsweredScene(Result.open(store, "segment", storage_options), mask)
    files = None
    if sheet is not None:
        files = SheetFiles.named(Location.of(sheet, storage_options), scene.result)
        for target, _ in files.writers:
            check_sheet_replaceable(scene, target)
    if validating:
        return draw_validation(scene.result, count, seed, mask, sheet, storage_options)
    pixels = STRATEGIES[strategy](scene, scene.log.read(), count)
    if not pixels:
        raise InputError("No pixel is left to ask about: all are seen, masked or nodata.")
    if len(pixels) < count:
        log.warning("Only %d pixels are left to ask about.", len(pixels))
    if files:
        files.write(pixels)
    return pixels
