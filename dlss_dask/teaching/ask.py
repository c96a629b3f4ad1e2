"""`ask`: the pixels to label next."""

import logging
from collections.abc import Callable

import numpy as np

from dlss_dask.arguments import Address, Source, StorageOptions, StoreLike
from dlss_dask.assessing.validation import draw_validation
from dlss_dask.errors import InputError, check_choice, check_integer
from dlss_dask.labels.files.label_files import read_records
from dlss_dask.labels.files.query_sheets import COLUMNS, SheetFiles
from dlss_dask.labels.files.records import Records, cell_text
from dlss_dask.labels.parsed_labels import ParsedLabels, parse_records
from dlss_dask.storage.location import Location
from dlss_dask.store.answers.answer_log import Answers, Pixel
from dlss_dask.store.result import Result
from dlss_dask.teaching.algorithm_3 import ambiguous_pixels
from dlss_dask.teaching.answered_scene import AnsweredScene
from dlss_dask.teaching.recording import is_stored_answer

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


def _has_user_cells(sheet: Records) -> bool:
    cells = (item for record in sheet.records for item in record.cells.items())
    return any(cell_text(cell) for name, cell in cells if name not in COLUMNS)


def _parse_query_sheet(scene: AnsweredScene, sheet: Location) -> ParsedLabels | None:
    """What a file says, if it could be one that `ask` wrote."""
    try:
        if (records := read_records(sheet)) is None:
            return None
        parsed = parse_records(records, scene.result, scene.reader.valid)
    except InputError:
        return None
    shapes = {one.geometry.geom_type for one in records.records if one.geometry is not None}
    # Without any label, the answers may be in a column that `teach` is yet to be told of.
    unread = not any(parsed.points.values()) and _has_user_cells(records)
    return None if shapes - {"Point"} or parsed.clusters or unread else parsed


def _check_replaceable(scene: AnsweredScene, sheet: Location) -> None:
    """Refuse to write over a file, unless it is a sheet whose labels are all in the store."""
    if not sheet.exists():
        return
    if (parsed := _parse_query_sheet(scene, sheet)) is None:
        raise InputError(f"{sheet} exists and is not a sheet to replace. Choose another name.")
    filled = {at: label for at, label in parsed.points.items() if label}
    if filled and parsed.validation:
        raise InputError(f"{sheet} holds validation answers. Choose another name.")
    answers = scene.log.read()
    if not all(is_stored_answer(answers, at, label) for at, label in filled.items()):
        raise InputError(
            f"{sheet} holds answers that are not in the store yet. Teach it first, or choose "
            "another name."
        )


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
        A CSV to write, with a ``label`` column to fill in. A scene with a CRS also gets a
        .geojson of the same name. A file is replaced only if all its labels have been taught.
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
        for target in filter(None, (files.table, files.points)):
            _check_replaceable(scene, target)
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
