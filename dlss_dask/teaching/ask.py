"""`ask`: the pixels to label next."""

import logging
from contextlib import suppress
from pathlib import PurePath

from dlss_dask.arguments import Address, Source, StorageOptions, StoreLike
from dlss_dask.errors import InputError, check_choice, check_integer
from dlss_dask.readers.labels.label_files import read_records
from dlss_dask.store.location import Location
from dlss_dask.store.result import Result
from dlss_dask.teaching.answered_scene import AnsweredScene
from dlss_dask.teaching.given import read_given
from dlss_dask.teaching.recording import says_the_same
from dlss_dask.teaching.sheets import write_geojson, write_sheet
from dlss_dask.teaching.strategies import MAX_QUERIES, STRATEGIES
from dlss_dask.teaching.validation import draw_validation

log = logging.getLogger("dlss_dask")


def _check_replaceable(scene: AnsweredScene, sheet: Location) -> None:
    """Refuse to write over a file, unless it is a sheet whose labels are all in the store."""
    if not sheet.exists():
        return
    given, answers = None, scene.log.read()
    with suppress(InputError):
        if read_records(sheet) is not None:
            given = read_given(sheet.url, scene.result, scene.viewer.valid, None, sheet.options)
    if given is None or given.areas or given.clusters:
        raise InputError(f"{sheet} exists and is not a sheet to replace. Choose another name.")
    filled = {at: label for at, label in given.points.items() if label}
    if filled and given.validation:
        raise InputError(f"{sheet} holds validation answers. Choose another name.")
    if not all(says_the_same(answers, at, label) for at, label in filled.items()):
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
    place = scene.result.georeference
    table = points = None
    if sheet is not None:
        table = Location.of(sheet, storage_options)
        if table.name.lower().endswith((".xlsx", ".xls", ".ods")):
            raise InputError(f"Sheets are CSV, which any spreadsheet opens. Name {table} .csv.")
        if place and place.crs:
            points = table.sibling(f"{PurePath(table.name).stem}.geojson")
        if table.name.lower().endswith(".geojson"):
            if points is None:
                raise InputError("GeoJSON needs a scene with a CRS. Ask for a .csv sheet.")
            table = None
        for target in filter(None, (table, points)):
            _check_replaceable(scene, target)
    if validating:
        return draw_validation(scene.result, count, seed, mask, sheet, storage_options)
    pixels = STRATEGIES[strategy](scene, scene.log.read(), count)
    if not pixels:
        raise InputError("No pixel is left to ask about: all are seen, masked or nodata.")
    if len(pixels) < count:
        log.warning("Only %d pixels are left to ask about.", len(pixels))
    if table:
        write_sheet(table, pixels, place)
    if points and place:
        write_geojson(points, pixels, place)
    return pixels
