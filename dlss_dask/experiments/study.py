"""`study`: the paper's parameter analysis of DLSS on one scene."""

from typing import Any, Unpack

from dlss_dask.arguments import Address, Source
from dlss_dask.delivering.figures.pictures import save_figure
from dlss_dask.evaluation.sweeps import sweep
from dlss_dask.experiments.studies import labelled_scene, study_files, sweep_figure
from dlss_dask.inputs.opening import ReadOptions
from dlss_dask.storage.output_files import write_csv
from dlss_dask.threads import one_thread

_HEADER = ["parameter", "value", "oa", "aa", "kappa"]


def study(
    source: Source,
    directory: Address,
    truth: Source,
    *,
    truth_variable: str | None = None,
    field: str | None = None,
    **options: Unpack[ReadOptions],
) -> dict[str, Any]:
    """Score DLSS over diffusion times 0-100 and spatial radii 0-10, all from one graph.

    The scene is one tile, with K from the truth. `directory` gets ``study.csv`` and
    ``study.png``, which also shows the sorted D_t.

    Parameters
    ----------
    directory : path or URL
        Where the table and the picture go.
    source, truth, truth_variable, field, **options
        As for `compare`.

    Returns
    -------
    dict
        The files' paths, ``classes``, ``estimated_classes``, and the OA at each value of
        ``diffusion_time`` and ``spatial_radius``.
    """
    table, picture = study_files(directory, "study", _HEADER, options.get("storage_options"))
    pixels, known, count = labelled_scene(source, truth, truth_variable, options, field)
    with one_thread():
        found = sweep(pixels, known, count)
    rows = [
        [name, value, *one[:3]] for name, of in found.scores.items() for value, one in of.items()
    ]
    write_csv(table.url, _HEADER, rows, table.options)
    save_figure(sweep_figure(found, count), picture)
    return {
        "table": str(table),
        "picture": str(picture),
        "classes": count,
        "estimated_classes": found.estimated_classes,
        **{name: {value: one.oa for value, one in of.items()} for name, of in found.scores.items()},
    }
