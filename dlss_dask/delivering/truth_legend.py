"""The names of a truth's classes."""

import os
from collections.abc import Mapping

from dlss_dask.active.class_names import class_number, clean_label
from dlss_dask.arguments import Address, StorageOptions
from dlss_dask.errors import InputError
from dlss_dask.readers.labels.legend_file import read_legend
from dlss_dask.store.location import Location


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
