"""Reads a sheet, however a spreadsheet saved it."""

import csv
import io
from collections.abc import Callable, Iterator
from contextlib import suppress

from dlss_dask.errors import InputError
from dlss_dask.labels.files.records import (
    POSITIONS,
    WKT,
    Record,
    Records,
    column_name,
    places_labels,
)
from dlss_dask.storage.output_files import FORMULA_STARTS

_DELIMITERS = ",;\t|"
_TITLE_LINES = 100
"""The header is looked for this far down, below any title and notes."""
END = "\x1a"
"""Added as a last line. A quotation mark that is never closed swallows it."""

HeaderTest = Callable[[list[str]], bool]


def text_lines(text: str) -> list[str]:
    return io.StringIO(text.rstrip(END), newline="").readlines()


def _header(lines: list[str], fits: HeaderTest) -> tuple[int, str, list[str]] | None:
    """The header's line, its delimiter and its cells."""
    for first, line in enumerate(lines[:_TITLE_LINES]):
        for delimiter in _DELIMITERS:
            with suppress(csv.Error):
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                if fits([column_name(cell) for cell in cells]):
                    return first, delimiter, [cell.strip() for cell in cells]
    return None


def _has_wkt(names: list[str]) -> bool:
    return WKT in names and len(names) > 1


def _label_header(text: str) -> HeaderTest | None:
    """The likeliest test that a line passes. A lone word could be a title."""
    lines = text_lines(text)
    tests = (places_labels, _has_wkt, lambda names: names == [WKT])
    return next((fits for fits in tests if _header(lines, fits)), None)


def has_header(text: str) -> bool:
    return _label_header(text) is not None


def unguarded(cell: str) -> str:
    """Undo the apostrophe that keeps a spreadsheet from running a cell."""
    guarded = cell.startswith("'") and cell.lstrip("'").startswith(FORMULA_STARTS)
    return cell[1:] if guarded else cell


def _body(lines: list[str], first: int, delimiter: str, header: list[str]) -> Iterator[Record]:
    reader = csv.reader([*lines[first + 1 :], END], delimiter=delimiter, skipinitialspace=True)
    start = first + 2
    for raw in reader:
        place, cells = f"line {start}", [unguarded(cell.strip()) for cell in raw]
        start = first + 2 + reader.line_num
        named = dict(zip(header, cells, strict=False))
        if raw == [END] or not any(cells):
            continue
        if column_name(cells[0]) == header[0] and list(map(column_name, cells)) == header:
            continue
        problem = ""
        if start > len(lines) + 1:
            problem = "a cell runs over several lines to the end; check its quotation marks"
        elif any(cells[len(header) :]):
            problem = f"more cells than columns; quote a label that holds {delimiter!r}"
        yield Record(place, named, problem)


def read_table(text: str, name: str, fits: HeaderTest) -> tuple[list[str], list[Record]] | None:
    """The cells of the first line that `fits` as a header, and the lines below it."""
    if (found := _header(lines := text_lines(text), fits)) is None:
        return None
    first, delimiter, columns = found
    if WKT in map(column_name, columns):  # a polygon can be longer than a cell may be by default
        csv.field_size_limit(max(csv.field_size_limit(), max(map(len, lines))))
    try:
        return columns, list(_body(lines, first, delimiter, list(map(column_name, columns))))
    except csv.Error as error:
        raise InputError(f"Cannot read {name} as CSV: {error}. Save it again.") from None


def read_csv(text: str, name: str, field: str | None) -> Records:
    """A sheet of labels."""
    if (found := read_table(text, name, _label_header(text) or places_labels)) is None:
        raise InputError(
            f"{name} has no header line with the columns row, col and label. In place of row and "
            "col it may have x and y, longitude and latitude, WKT, or cluster."
        )
    sheet, header = Records(name, *found, field=field), list(map(column_name, found[0]))
    used = ["label", "cluster", *(column for pair in POSITIONS for column in pair)]
    used += [WKT] * (not places_labels(header))
    with suppress(InputError):  # a mask needs no class column
        used.append(sheet.class_column())
    if twice := [column for column in used if header.count(column) > 1]:
        raise InputError(f"{name} has two columns named {twice[0]}. Remove one.")
    return sheet
