"""`teach`: store answers, and paint the map that follows from them."""

import logging
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING

from dlss_dask.arguments import DaskClient, Source, StorageOptions, StoreLike
from dlss_dask.engine.executors import ExecutorChoice
from dlss_dask.engine.job import JobSpec, start_job
from dlss_dask.engine.progress import Listener
from dlss_dask.errors import InputError, check_choice, check_integer
from dlss_dask.labels.label_rules import LabelReader, LabelRules
from dlss_dask.labels.parsed_labels import parse_labels
from dlss_dask.store.answers.replay import Pixel
from dlss_dask.store.result import Result
from dlss_dask.teaching import recording
from dlss_dask.teaching.algorithm_3 import check_tile_labels
from dlss_dask.teaching.answered_scene import AnsweredScene
from dlss_dask.teaching.ask import MAX_QUERIES, STRATEGIES
from dlss_dask.teaching.outside_sources import OutsideSource
from dlss_dask.teaching.taught_map import repaint_spec

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger("dlss_dask")

Label = str | float | None
Oracle = Callable[[int, int], Label]
Given = Source | Mapping[Pixel, Label] | Iterable[tuple[int, int, Label]] | Oracle
Withdrawn = str | int | Pixel


def store_answers(
    store: StoreLike,
    answers: Given = (),
    field: str | None = None,
    unlabelled: int | str | None = "auto",
    replace: bool = False,
    withdraw: Withdrawn | list[Withdrawn] | None = None,
    context: bool | None = None,
    count: int | None = None,
    rounds: int = 1,
    mask: Source | None = None,
    strategy: str = "scene",
    storage_options: StorageOptions = None,
) -> JobSpec:
    """Check the arguments of `teach`, store what they give, and describe the job that paints."""
    choose = STRATEGIES[check_choice("strategy", strategy, STRATEGIES)]
    if context not in (None, True, False):
        raise InputError(f"context must be True, False or None; got {context!r:.80}.")
    scene = AnsweredScene(Result.open(store, "segment", storage_options), mask)
    if not callable(answers) and (count is not None or rounds != 1 or mask is not None):
        raise InputError("count, rounds and mask apply only where answers is a function.")
    if strategy == "paper":
        check_tile_labels(scene.result)
    parsed, rules = None, LabelRules.of(scene.log.read(), unlabelled)
    outside = OutsideSource.open(answers, scene.result, field, storage_options, rules)
    if callable(answers):
        count = check_integer("count", count, 1, MAX_QUERIES)
        check_integer("rounds", rounds, 1)
    elif outside:
        outside.check(scene)
    else:
        parsed = parse_labels(
            answers, scene.result, scene.reader.valid, field, storage_options, rules
        )
        if parsed.validation:
            raise InputError(
                f"{parsed.source or 'That'} is a validation sample, which measures the map only if "
                "it is never taught. Give it to `score --truth`."
            )
    if replace and not (outside or (parsed and parsed.source)):
        raise InputError("--replace needs a file, whose earlier batches it replaces.")
    unwanted = [] if withdraw is None else withdraw if isinstance(withdraw, list) else [withdraw]
    if parsed and (parsed.source or parsed.points or parsed.areas or parsed.clusters):
        stored = recording.record_file(scene, parsed, unwanted, replace)
        log.info("Stored %d new answer%s.", stored, "" if stored == 1 else "s")
        if blank := list(parsed.points.values()).count(""):
            log.info("%d pixels have no label. They are not asked again, but can be taught.", blank)
    else:
        recording.withdraw(scene, unwanted)
    if outside:
        stored = outside.record(scene, replace)
        log.info("Stored %d new answer%s.", stored, "" if stored == 1 else "s")
    if context is not None:
        scene.log.set_context(bool(context))
    elif not scene.log.read().context:
        log.info(
            "Each pixel is classed by itself, as before. --context brings in its surroundings."
        )
    if callable(answers):
        reader = LabelReader(rules)
        for _ in range(rounds):
            for pixel in choose(scene, scene.log.read(), count or 1):
                recording.record(scene, {pixel: reader.read(answers(*pixel))})
        reader.log_notes("the answers")
    return repaint_spec(scene.result, "paper" if strategy == "paper" else "scene")


def warn_if_untaught(attrs: Mapping[str, object]) -> None:
    if not attrs.get("taught"):
        log.warning("The store has no answers yet, so there is no taught_labels.")


def teach(
    store: StoreLike,
    answers: Given = (),
    *,
    field: str | None = None,
    unlabelled: int | str | None = "auto",
    replace: bool = False,
    withdraw: Withdrawn | list[Withdrawn] | None = None,
    context: bool | None = None,
    count: int | None = None,
    rounds: int = 1,
    mask: Source | None = None,
    strategy: str = "scene",
    client: DaskClient | str | None = None,
    workers: int | None = None,
    progress: bool | Listener = False,
    storage_options: StorageOptions = None,
) -> "xr.Dataset":
    """Store answers, and paint ``taught_labels``, its confidence and ``novelty`` from them all.

    A later answer for a pixel replaces an earlier one. If any entry is wrong, none is applied.

    Parameters
    ----------
    store, storage_options
        As for `ask`.
    answers : path, dict, iterable, array or function
        A sheet, workbook, vector file, drawing or label raster (docs/labels.md),
        ``{(row, col): label}``,
        ``(row, col, label)`` triples, or an oracle ``f(row, col) -> label``. A label is a name or
        a number; None, "", 0, "?" and words for a blank, such as "NA", skip the pixel. Or spectra
        from outside the scene: a spectral library, or another taught store (docs/libraries.md).
    field : str, optional
        The column that holds the class, if it has no usual name.
    unlabelled : int, "none" or "auto", default="auto"
        The number that means unlabelled. With any but 0, or with "none" or None, 0 is a class.
        "auto" is 0, with a note where 0 looks like a class. Outside rasters, it takes 0 as a class
        once the store has one of that number.
    replace : bool, default=False
        Let the file's present content replace all that a file of its name taught before. That is
        one batch, which can be withdrawn.
    withdraw : "last", int, str, (row, col), or a list of those, optional
        Withdraw the last batch, a batch by the number that `legend` lists, the latest batch from a
        file of this name, or the point or polygon at a pixel.
    context : bool, optional
        Whether a pixel's surroundings count, as they do at first. False classes each pixel by its
        own spectrum alone. The store remembers the choice.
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
    choice = ExecutorChoice(client, workers).resolved()
    own = (field, unlabelled, replace, withdraw, context, count, rounds, mask, strategy)
    spec = store_answers(store, answers, *own, storage_options)
    warn_if_untaught((dataset := start_job(spec, choice, progress).result()).attrs)
    return dataset
