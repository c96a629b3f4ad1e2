"""Reads the sheets of an Excel workbook as CSV text, so that they are read as any sheet is."""

import csv
import io
import re
import zipfile
from contextlib import closing
from typing import Any, NamedTuple

from dlss_dask.errors import InputError
from dlss_dask.storage.location import Location
from dlss_dask.threads import ignoring_warnings

_MAX_INFLATED, _MAX_CELLS = 2**28, 10_000_000
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")


class Worksheet(NamedTuple):
    """A line of its text is a row of the sheet."""

    text: str
    hidden: bool = False
    problem: str = ""
    """Why it must not be used."""


def _too_large(file: Location) -> InputError:
    return InputError(
        f"{file} is beyond a workbook's limits of {_MAX_CELLS:,} cells to a sheet and "
        f"{_MAX_INFLATED >> 20} MiB unpacked. Copy the table to a new workbook, or split it."
    )


def _cell_text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        return f"{value:.15g}"  # as many digits as Excel keeps
    return "" if value is None else re.sub(r"[\r\n]+", " ", str(value))


def _rows(sheet: Any, xml: bytes, file: Location) -> list[list[str]]:
    """A cell that is merged down a column stands in each of its rows."""
    from openpyxl.utils import range_boundaries

    sheet.reset_dimensions()  # some writers state them wrongly
    rows, count = [], 0
    for values in sheet.values:
        if (count := count + max(len(values), 1)) > _MAX_CELLS:
            raise _too_large(file)
        rows.append(list(map(_cell_text, values)))
        while rows[-1] and not rows[-1][-1]:
            rows[-1].pop()
    width = max(map(len, rows), default=0)
    if width * sum(map(bool, rows)) > _MAX_CELLS:
        raise _too_large(file)
    rows = [row and row + [""] * (width - len(row)) for row in rows]
    for cells in _MERGED.findall(xml):
        left, top, _, bottom = range_boundaries(cells.decode())
        if left <= width and top <= len(rows) and rows[top - 1]:
            for row in filter(None, rows[top:bottom]):
                row[left - 1] = rows[top - 1][left - 1]
    return rows


def _uncalculated(sheet: Any, formulas: Any, stale: bool) -> str | None:
    """A cell whose formula has no result. Scripts store none, or 0 in a `stale` workbook."""
    formulas.reset_dimensions()
    cells = [
        (written.coordinate, cell)
        for rows in zip(formulas.rows, sheet.rows, strict=True)
        for written, cell in zip(*rows, strict=True)
        if written.data_type == "f"
    ]
    zeros = stale and all(cell.value == 0 for _, cell in cells)
    empty = (at for at, cell in cells if zeros or (cell.value is None and cell.data_type == "n"))
    return next(empty, None)


def read_workbook(content: bytes, file: Location) -> dict[str, Worksheet]:
    """The sheets that hold anything. Formulas give their stored results, and are never run."""
    from openpyxl import load_workbook

    def opened(results: bool) -> Any:
        options = {"read_only": True, "data_only": results, "keep_links": False}
        return closing(load_workbook(io.BytesIO(content), **options))

    with zipfile.ZipFile(io.BytesIO(content)) as archive, ignoring_warnings(UserWarning):
        if sum(member.file_size for member in archive.infolist()) > _MAX_INFLATED:
            raise _too_large(file)
        found = {}
        with opened(True) as book, opened(False) as written:
            stale = bool(book.calculation and book.calculation.fullCalcOnLoad)
            for sheet in book.worksheets:
                xml, text, problem = archive.read(sheet._worksheet_path), io.StringIO(), ""
                csv.writer(text).writerows(rows := _rows(sheet, xml, file))
                if re.search(rb"<(\w+:)?f[ >]", xml) and (
                    cell := _uncalculated(sheet, written[sheet.title], stale)
                ):
                    problem = (
                        f"The formula in cell {cell} of sheet {sheet.title} in {file} has no "
                        "stored result. Open the workbook in a spreadsheet, and save it."
                    )
                if any(rows):
                    hidden = sheet.sheet_state != "visible"
                    found[sheet.title] = Worksheet(text.getvalue(), hidden, problem)
        return found
