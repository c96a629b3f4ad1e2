"""`curves`: accuracy against the number of answers, for every strategy."""

from typing import Any, Unpack

from dlss_dask.active.simulation import epf_levels, paper_curves, scene_curves
from dlss_dask.arguments import Address, Source
from dlss_dask.delivering.figures.pictures import save_figure
from dlss_dask.errors import InputError, check_integer
from dlss_dask.experiments.studies import curves_figure, labelled_scene, study_files
from dlss_dask.inputs.opening import ReadOptions
from dlss_dask.scene.in_memory import reduce_scene
from dlss_dask.storage.output_files import write_csv
from dlss_dask.threads import one_thread

_HEADER = ["strategy", "answers", "oa"]


def curves(
    source: Source,
    directory: Address,
    truth: Source,
    *,
    count: int | None = None,
    rounds: int = 5,
    truth_variable: str | None = None,
    field: str | None = None,
    **options: Unpack[ReadOptions],
) -> dict[str, Any]:
    """Run each active-learning strategy with a truth as the oracle, and plot its OA.

    Maps are scored with no Hungarian matching. `directory` gets ``curves.csv`` and ``curves.png``.

    Parameters
    ----------
    count : int, optional
        The labelled pixels that a strategy asks about in a round. By default K.
    rounds : int, default=5
        How many times it asks.
    source, directory, truth, truth_variable, field, **options
        As for `study`.

    Returns
    -------
    dict
        The files' paths, and under ``oa`` each strategy's OA by number of answers.
    """
    check_integer("rounds", rounds, 1, 100)
    table, picture = study_files(directory, "curves", _HEADER, options.get("storage_options"))
    pixels, known, classes = labelled_scene(source, truth, truth_variable, options, field)
    count = classes if count is None else check_integer("count", count, 1, 2000)
    budgets = range(count, count * rounds + 1, count)
    extra = sorted({0, 3, *(total - classes for total in budgets if total > classes)})
    with one_thread():
        scene = reduce_scene(pixels, (64, 64))
        if scene is None:
            raise InputError("Every pixel of the scene is nodata.")
        found = scene_curves(scene, known, count, rounds)
        found |= paper_curves(pixels, known, classes, extra) | epf_levels(pixels, known)
    rows = [(name, *point) for name, curve in found.items() for point in curve.items()]
    write_csv(table.url, _HEADER, rows, table.options)
    save_figure(curves_figure(found), picture)
    return {"table": str(table), "picture": str(picture), "oa": found}
