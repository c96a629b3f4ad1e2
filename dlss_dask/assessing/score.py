"""`score`: a store's maps against a truth, or against the answers for a validation sample."""

import os
from collections.abc import Mapping
from typing import Any

from dlss_dask.active.class_names import class_number, clean_label
from dlss_dask.arguments import Address, Source, StorageOptions, StoreLike
from dlss_dask.assessing.truth_scores import truth_scores
from dlss_dask.assessing.validation import validation_scores
from dlss_dask.assessing.validation_sheets import sheet_scores
from dlss_dask.errors import InputError
from dlss_dask.evaluation.pairing import HOW_TO_NAME
from dlss_dask.labels.files.label_files import read_records
from dlss_dask.labels.files.legend_file import read_legend
from dlss_dask.labels.layers import layer_of
from dlss_dask.storage.location import Location
from dlss_dask.store.answers.answer_log import warn_if_behind
from dlss_dask.store.result import Result


def legend_names(
    legend: Address | Mapping[int, str] | None, storage_options: StorageOptions
) -> dict[int, str]:
    """The name of each value in a legend file or dict. 0 is unlabelled, whatever it is called."""
    entries: list[tuple[str, object, object]]
    if legend is None:
        return {}
    if isinstance(legend, Mapping):
        entries = [("The legend", value, name) for value, name in legend.items()]
    elif isinstance(legend, str | os.PathLike):
        file = Location.of(legend, storage_options)
        if not (rows := [row for row in read_legend(file) if row.name]):
            raise InputError(f"{file} names no class. Give it the columns value and name.")
        entries = [(f"{file}, {row.place},", row.value, row.name) for row in rows]
    else:
        raise InputError("legend must be the path of a CSV of value and name, or such a dict.")
    names: dict[int, str] = {}
    for place, value, given in entries:
        if value in (0, "0"):
            continue
        number, name = class_number(clean_label(value)), clean_label(given)
        if not (number and name):
            raise InputError(
                f"{place} gives the value {value!r:.40} the name {given!r:.40}. Each class needs "
                "its number in the truth, and a name."
            )
        if names.setdefault(number, name).casefold() != name.casefold():
            raise InputError(f"{place} names {number} {name!r}, after {names[number]!r}. Keep one.")
    return names


def recorded_scores(result: Result, draw_id: str | None = None) -> dict[str, dict[str, Any]] | None:
    """The scores of a sample that was answered in the workbench, to which no legend applies."""
    found = validation_scores(result, draw_id)
    for entry in (found or {}).values():
        entry["notes"] = [note.removesuffix(HOW_TO_NAME) for note in entry["notes"]]
    return found


def score(
    store: StoreLike,
    truth: Source,
    *,
    truth_variable: str | None = None,
    field: str | None = None,
    legend: Address | Mapping[int, str] | None = None,
    storage_options: StorageOptions = None,
) -> dict[str, dict[str, Any]]:
    """The accuracy of each map in a store, over the pixels that the truth labels.

    The classes of ``taught_labels`` are compared by name, or else by number. Clusters, and classes
    that share neither with the truth, are first matched to it by the Hungarian method. Nodata is
    left out, and for ``taught_labels`` so are the pixels that were taught.

    Parameters
    ----------
    store : path, URL or the Dataset that `segment` returned
    truth : path, URL or array
        A raster of class numbers, in which 0 is unlabelled; a vector file or sheet; or the filled
        sheet of ``ask(strategy="validation")``, which gives estimates weighted by area.
    truth_variable : str, optional
        The array to read where the truth file holds several.
    field : str, optional
        The class column of a vector file or sheet.
    legend : path, URL or dict, optional
        The name of each of the truth's values, as a CSV of value and name or as a dict.
    storage_options : dict, optional
        Passed to fsspec for URLs.

    Returns
    -------
    dict
        Under each map's name: ``oa``, ``aa``, ``kappa``, ``pixels``, ``matched``, ``confusion``,
        ``per_class``, ``matching``, ``left_out`` and ``notes``. A figure that no pixel defines is
        None. ``tile_labels`` is matched within each tile: ``tiles`` lists those scores, and its
        own are their mean, weighted by labelled pixels. A validation sheet adds ``oa_interval``
        as (low, high), ``sample``, and intervals and areas in ``per_class``.
    """
    result = Result.open(store, "segment", storage_options)
    warn_if_behind(result)
    names = legend_names(legend, storage_options)
    if isinstance(truth, str | os.PathLike) and not truth_variable:
        records = read_records(Location.of(truth, result.store.location.options), field)
        if records and (estimates := sheet_scores(result, records, names)):
            return estimates
    return truth_scores(
        result, layer_of(result, truth, "truth", truth_variable, field=field), names
    )
