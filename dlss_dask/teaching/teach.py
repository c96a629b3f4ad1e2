"""`teach`: store answers, and paint the map that follows from them."""

import logging
import os
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from dlss_dask.active.class_names import clean_label
from dlss_dask.arguments import Address, DaskClient, Source, StorageOptions, StoreLike
from dlss_dask.engine.executors import Where
from dlss_dask.engine.progress import Listener
from dlss_dask.errors import InputError, check_integer
from dlss_dask.store.answers import Pixel
from dlss_dask.store.location import Location
from dlss_dask.store.result import Result
from dlss_dask.teaching.answered_scene import AnsweredScene
from dlss_dask.teaching.sheets import Row, read_sheet
from dlss_dask.teaching.strategies import MAX_QUERIES, strategy_named
from dlss_dask.teaching.taught_map import repaint

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger("dlss_dask")

Label = str | float | None
Oracle = Callable[[int, int], Label]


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


def teach(
    store: StoreLike,
    answers: Address | Mapping[Pixel, Label] | Iterable[tuple[int, int, Label]] | Oracle = (),
    *,
    count: int | None = None,
    rounds: int = 1,
    mask: Source | None = None,
    strategy: str = "scene",
    client: DaskClient | str | None = None,
    workers: int | None = None,
    progress: bool | Listener = False,
    storage_options: StorageOptions = None,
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
    choose = strategy_named(strategy)
    where = Where(client, workers).resolved()
    scene = AnsweredScene(Result.open(store, "segment", storage_options), mask)
    if callable(answers):
        count = check_integer("count", count, 1, MAX_QUERIES)
        for _ in range(check_integer("rounds", rounds, 1)):
            for pixel in choose(scene, scene.log.read(), count):
                scene.record({pixel: clean_label(answers(*pixel))})
    elif count is not None or rounds != 1 or mask is not None:
        raise InputError("count, rounds and mask apply only where answers is a function.")
    else:
        sheet = (
            Location.of(answers, storage_options)
            if isinstance(answers, str | os.PathLike)
            else None
        )
        rows = read_sheet(sheet) if sheet else _rows(answers)
        labels = scene.checked(rows, str(sheet or "the answers"))
        log.info("Stored %d new answers.", scene.record(labels))
        if blank := list(labels.values()).count(""):
            log.info("%d pixels have no label. They are not asked again, but can be taught.", blank)
    if not scene.log.read().classes:
        log.warning("The store has no answers yet, so there is no taught_labels.")
    return repaint(
        scene.result, "paper" if strategy == "paper" else "scene", where, progress
    ).result()
