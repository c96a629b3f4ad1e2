"""Reads a legend: a CSV file of class values, names and colours."""

from collections.abc import Collection
from typing import NamedTuple

from dlss_dask.active.class_names import class_number, clean_label, whole_number
from dlss_dask.errors import InputError
from dlss_dask.labels.files.categories import clean_color
from dlss_dask.labels.files.csv_sheets import read_table
from dlss_dask.labels.files.label_files import sheet_text
from dlss_dask.labels.files.records import Record, cell_text, column_name, problems_error
from dlss_dask.labels.label_rules import is_missing_word
from dlss_dask.storage.location import Location

_VALUES = ("value", "id", "code", "number", "class_id", "class id", "classvalue")
_NAMES = ("name", "label", "class_name", "class name", "classname")
_COLORS = ("color", "colour")


class LegendRow(NamedTuple):
    """One class of a legend file."""

    place: str
    value: int | None
    """0 is a class only where the labels say so."""
    name: str
    """Empty if the row only gives a colour."""
    color: str | None


def _columns(names: list[str]) -> tuple[str, str, str]:
    """The value's, name's and colour's column, or "". `class` is whichever is lacking."""
    value, name, color = (
        next((one for one in usual if one in names), "") for usual in (_VALUES, _NAMES, _COLORS)
    )
    if "class" in names:
        value, name = (value or "class", name) if name else (value, "class")
    return value, name, color


def _row(record: Record, columns: tuple[str, str, str], classes: Collection[str]) -> LegendRow:
    if record.problem:
        raise InputError(record.problem)
    cells = (cell_text(record.cells.get(one)) if one else "" for one in columns)
    value, name, color = ("" if is_missing_word(c) and c not in classes else c for c in cells)
    if (number := clean_label(value)) and not class_number(number):
        raise InputError(f"a value must be a positive whole number; got {value!r:.40}")
    zero = whole_number(value) == 0
    if value and not number and not (zero and "0" in classes):  # 0 is nodata
        return LegendRow(record.place, None, "", None)
    shade = clean_color(color) if color else None
    return LegendRow(record.place, 0 if zero else class_number(number), clean_label(name), shade)


def read_legend(file: Location, classes: Collection[str] = ()) -> list[LegendRow]:
    """The rows that name a class. Any bad row is reported by line.

    The value 0, and a name such as NA, count only if they are among `classes`.
    """
    table = read_table(
        sheet_text(file), str(file), lambda names: sum(map(bool, _columns(names))) > 1
    )
    if table is None:
        raise InputError(
            f"{file} has no header line with two of the columns value, name and color."
        )
    header, records = table
    columns, rows, problems = _columns(list(map(column_name, header))), [], []
    seen: dict[int, LegendRow] = {}
    for record in records:
        try:
            row = _row(record, columns, classes)
            if row.value and seen.setdefault(row.value, row)[1:] != row[1:]:
                raise InputError(f"the value {row.value} is also on {seen[row.value].place}")
            rows += [row] * bool(row.value is not None or row.name)
        except InputError as error:
            problems.append((record.place, error))
    if problems:
        raise problems_error("Nothing was applied", file, problems)
    return rows
