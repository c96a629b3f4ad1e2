"""Any table, whether CSV or a workbook's sheet, as text."""

import csv
import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from dlss_dask.errors import InputError
from dlss_dask.labels.files.csv_sheets import END, text_lines, unguarded
from dlss_dask.labels.files.documents import limited_content
from dlss_dask.labels.files.records import chosen_layer
from dlss_dask.labels.files.workbooks import read_workbook
from dlss_dask.readers.sniffing import decode
from dlss_dask.storage.location import Location

MAX_SHEET_BYTES = 20 * 2**20
ZIP, OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_SAMPLE_LINES = 200


def other_spreadsheet(file: Location) -> InputError:
    return InputError(
        f"{file} is a spreadsheet's own file that is not read: .xls, .xlsb, .ods, or one that is "
        "damaged or has a password. Save it as CSV or .xlsx."
    )


def _is_workbook(content: bytes) -> bool:
    return content.startswith(ZIP) and b"xl/workbook.xml" in content and b"PK\x05\x06" in content


def table_text(
    file: Location, field: str | None = None, fits: Callable[[str], bool] = bool
) -> tuple[str, str | None]:
    """A CSV file's text or that of a workbook's sheet, and `field` without the sheet's name.

    The sheet is the one that `field` names as SHEET:, or else the only visible one that `fits`.
    """
    with file.reading():
        if not file.is_visible():
            raise InputError(f"{file} does not exist. Check the path.")
        content = limited_content(file, MAX_SHEET_BYTES, "a sheet")
        if not content.startswith((ZIP, OLE)):
            return decode(content, file), field
        if not _is_workbook(content):
            raise other_spreadsheet(file)
        sheets = read_workbook(content, file)
    if not sheets:
        return "", field
    named = [name for name in sheets if field and field.startswith(f"{name}:")]
    shown = [name for name, sheet in sheets.items() if not sheet.hidden] or list(sheets)
    likely = named or [name for name in shown if fits(sheets[name].text)] or shown[:1]
    name, field = chosen_layer(likely, field, file, "sheet")
    if sheets[name].problem:
        raise InputError(sheets[name].problem)
    return sheets[name].text, field


def _delimiter(lines: list[str]) -> str:
    """The one that splits most lines alike. A comma may be a decimal mark, so it yields a tie."""
    votes = dict.fromkeys("\t;|,", 0)
    for delimiter in votes:
        with suppress(csv.Error):
            rows = csv.reader(lines[:_SAMPLE_LINES], delimiter=delimiter, skipinitialspace=True)
            widths = Counter(len(row) for row in rows if len(row) > 1)
            votes[delimiter] = max(widths.values(), default=0)
    most = max(votes.values())
    return next(one for one, count in votes.items() if count >= 0.8 * most) if most else ","


def table_rows(file: Location, field: str | None = None) -> tuple[list[list[str]], str | None]:
    """The rows of a CSV file in any dialect and encoding, or of a workbook, as stripped text.

    Titles and blank rows are kept, so rows may differ in length. Decimal commas stay as they are.
    A `field` of SHEET: or SHEET:COLUMN chooses among sheets; the column is returned with the rows.
    """
    text, field = table_text(file, field)
    lines = text_lines(text)
    if stated := re.fullmatch(r'"?sep=(.)"?\s*', lines[0] if lines else ""):
        lines[0] = "\n"
    delimiter = "," if file.read(4) == ZIP else stated[1] if stated else _delimiter(lines)
    try:
        rows = list(csv.reader([*lines, END], delimiter=delimiter, skipinitialspace=True))
        if rows.pop() != [END]:
            raise csv.Error("a quotation mark is never closed")
    except csv.Error as error:
        raise InputError(f"Cannot read {file} as CSV: {error}. Save it again.") from None
    return [[unguarded(cell.strip()) for cell in row] for row in rows], field
