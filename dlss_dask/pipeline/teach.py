"""`ask` and `teach`."""

import logging
import math
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

from dlss_dask.active.labels import clean_label, same_label
from dlss_dask.errors import InputError, check_choice, check_integer
from dlss_dask.io.answers import Pixel
from dlss_dask.io.lease import Lease
from dlss_dask.io.location import Location
from dlss_dask.io.result import Result
from dlss_dask.io.sheets import Row, read_sheet, write_geojson, write_sheet
from dlss_dask.pipeline.classroom import Classroom
from dlss_dask.pipeline.executors import LIGHT_JOB, Where
from dlss_dask.pipeline.job import Job, start_job
from dlss_dask.pipeline.progress_bar import listener_for
from dlss_dask.pipeline.runner import Progress, Runner
from dlss_dask.pipeline.taught import paint_answers
from dlss_dask.pipeline.tile_queries import ambiguous_pixels, random_pixels

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger("dlss_dask")

MAX_QUERIES = 2000
_STRATEGIES = {"scene": Classroom.queries, "paper": ambiguous_pixels, "random": random_pixels}


def _check_replaceable(room: Classroom, sheet: Location) -> None:
    """Refuse to write over a file, unless it is a sheet whose labels are all in the store."""
    if not sheet.exists():
        return
    try:
        filled, known = room.checked(read_sheet(sheet), str(sheet)), room.log.read().labels
    except InputError:
        raise InputError(
            f"{sheet} exists and is not a sheet to replace. Choose another name."
        ) from None
    if any(label and not same_label(label, known.get(at, "")) for at, label in filled.items()):
        raise InputError(
            f"{sheet} holds answers that are not in the store yet. Teach it first, or choose "
            "another name."
        )


def ask(
    store: Any,
    sheet: Any = None,
    *,
    count: int,
    mask: Any = None,
    strategy: str = "scene",
    storage_options: Mapping[str, Any] | None = None,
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
    strategy : {"scene", "paper", "random"}, default="scene"
        Where answers help the whole scene most; Algorithm 3's smallest F_t, shared evenly among
        the tiles; or anywhere.
    storage_options : dict, optional
        Passed to fsspec for URLs.

    Returns
    -------
    list of (row, col)
        The most useful first.
    """
    count = check_integer("count", count, 1, MAX_QUERIES)
    choose = _STRATEGIES[check_choice("strategy", strategy, _STRATEGIES)]
    room = Classroom(Result.open(store, "segment", storage_options), mask)
    place = room.result.georeference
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
            _check_replaceable(room, target)
    pixels = choose(room, room.log.read(), count)
    if not pixels:
        raise InputError("No pixel is left to ask about: all are seen, masked or nodata.")
    if len(pixels) < count:
        log.warning("Only %d pixels are left to ask about.", len(pixels))
    if table:
        write_sheet(table, pixels, place)
    if points and place:
        write_geojson(points, pixels, place)
    return pixels


def _rows(answers: Any) -> list[Row]:
    """The entries of a dict, a table with our columns, or (row, col, label) triples."""
    try:
        if hasattr(answers, "columns"):
            entries = answers.to_dict("records")
        else:
            pairs = answers.items() if isinstance(answers, Mapping) else None
            triples = answers if pairs is None else [(*pixel, label) for pixel, label in pairs]
            entries = [dict(zip(("row", "col", "label"), one, strict=True)) for one in triples]
    except (TypeError, ValueError):
        raise InputError(
            "answers must be a sheet's path, a {(row, col): label} dict, (row, col, label) "
            "triples or a function of row and col."
        ) from None
    return [Row(f"entry {number}", cells) for number, cells in enumerate(entries, 1)]


def repaint(
    result: Result,
    strategy: str = "scene",
    where: Where | None = None,
    progress: bool | Callable[[Progress], None] = False,
) -> Job:
    """Start bringing `taught_labels` up to date, after any other writer has finished."""
    with ExitStack() as held:
        lease = held.enter_context(Lease(result.store, patience=120))
        now = Result(result.store, result.store.finished("segment"))

        def steps(runner: Runner) -> None:
            paint_answers(runner, now.attrs, strategy)

        return start_job(
            replace(Classroom(now).space, lease=lease.file),
            held.pop_all(),
            steps,
            where or Where(),
            small=math.prod(now.shape) <= LIGHT_JOB,
            task_bytes=200 * now.blocks.largest,
            listener=listener_for(progress),
        )


def teach(
    store: Any,
    answers: str | os.PathLike[str] | Mapping[Pixel, Any] | Iterable[Any] | Callable[..., Any] = (),
    *,
    count: int | None = None,
    rounds: int = 1,
    mask: Any = None,
    strategy: str = "scene",
    client: Any = None,
    workers: int | None = None,
    progress: bool | Callable[[Progress], None] = False,
    storage_options: Mapping[str, Any] | None = None,
) -> "xr.Dataset":
    """Store answers, and paint ``taught_labels`` from all the answers so far.

    A later answer for a pixel replaces an earlier one. If any entry is wrong, none is applied.

    Parameters
    ----------
    store, storage_options
        As for `ask`.
    answers : path, dict, iterable or function
        A filled sheet (CSV or GeoJSON), ``{(row, col): label}``, ``(row, col, label)`` triples,
        or an oracle ``f(row, col) -> label``. A label is a name or a number; None, "" and 0 skip
        the pixel.
    count, rounds, mask
        For an oracle: it is asked `rounds` times about `count` pixels, chosen as `ask` does.
    strategy : {"scene", "paper", "random"}, default="scene"
        "paper" labels each tile by Algorithm 3. The others spread answers over the whole scene.
    client, workers, progress
        As for `segment`.

    Returns
    -------
    xarray.Dataset
        The store, opened lazily.
    """
    choose = _STRATEGIES[check_choice("strategy", strategy, _STRATEGIES)]
    where = Where(client, workers).resolved()
    room = Classroom(Result.open(store, "segment", storage_options), mask)
    if callable(answers):
        count = check_integer("count", count, 1, MAX_QUERIES)
        for _ in range(check_integer("rounds", rounds, 1)):
            for pixel in choose(room, room.log.read(), count):
                room.record({pixel: clean_label(answers(*pixel))})
    elif count is not None or rounds != 1 or mask is not None:
        raise InputError("count, rounds and mask apply only where answers is a function.")
    else:
        sheet = (
            Location.of(answers, storage_options)
            if isinstance(answers, str | os.PathLike)
            else None
        )
        rows = read_sheet(sheet) if sheet else _rows(answers)
        labels = room.checked(rows, str(sheet or "the answers"))
        log.info("Stored %d new answers.", room.record(labels))
        if blank := list(labels.values()).count(""):
            log.info("%d pixels have no label. They are not asked again, but can be taught.", blank)
    if not room.log.read().classes:
        log.warning("The store has no answers yet, so there is no taught_labels.")
    return repaint(
        room.result, "paper" if strategy == "paper" else "scene", where, progress
    ).result()
