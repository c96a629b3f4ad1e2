"""`band_centers`: wavelengths that the user supplies, as numbers or in a file."""

import csv
import os
import re
from dataclasses import replace
from typing import Any

import numpy as np

from dlss_dask.arguments import StorageOptions
from dlss_dask.errors import InputError
from dlss_dask.labels.files.label_files import sheet_text
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.metadata.attributes import NUMBER
from dlss_dask.readers.metadata.wavelengths import in_nanometres
from dlss_dask.storage.location import Location

_CELL = re.compile(rf"\s*({NUMBER})\s*(?:nm|[uµμ]m)?\s*")
_CENTRE = re.compile(r"(?i)wave|cent(er|re|ral)|lambda|\bc?wv?l")


def _number(cell: str) -> float | None:
    match = _CELL.fullmatch(cell.replace(",", "."))
    return float(match[1]) if match else None


def _listed(text: str) -> list[float]:
    """The numbers of a text that holds nothing else."""
    cells = re.split(r"[,;\s]+", re.sub(r"\s*(nm|[uµμ]m)\b", "", text).strip("{}[](),; \r\n\t"))
    numbers = [number for number in map(_number, cells) if number is not None]
    return numbers if len(numbers) == len(cells) else []


def _columns(lines: list[str], delimiter: str) -> list[tuple[str, list[float]]]:
    """The heading and numbers of each column that holds only numbers below its heading."""
    if delimiter == " ":
        rows = [line.split() for line in lines]
    else:
        rows = list(csv.reader(lines, delimiter=delimiter))
    rows = [row for row in rows if "".join(row).strip()]
    first = next((at for at, row in enumerate(rows) if any(map(_number, row))), len(rows))
    found = []
    for at in range(max(map(len, rows), default=0)):
        cells = [row[at] if at < len(row) else "" for row in rows]
        numbers = [number for number in map(_number, cells[first:]) if number is not None]
        if numbers and len(numbers) == len(rows) - first:
            found.append((cells[first - 1] if first else "", numbers))
    return found


def _in_file(file: Location, count: int) -> list[float]:
    """An ENVI header's list, a plain list, or a table's column of wavelengths."""
    if not file.is_file():
        raise InputError(
            f"band_centers must be numbers in nm, such as 490,560,665, or a file of them; {file} "
            "does not exist."
        )
    text = sheet_text(file)
    if header := re.search(r"(?im)^\s*wavelength\s*=\s*(\{[^}]*\})", text):
        return _listed(header[1])
    lines = [line for line in text.splitlines() if line.strip() and line.lstrip()[0] != "#"]
    if len(listed := _listed("\n".join(lines))) == count and in_nanometres(listed, None):
        return listed
    headed = any(_CENTRE.search(line) and re.search("[\t;,|]", line) for line in lines)
    for delimiter in "\t;,| ":
        columns = [one for one in _columns(lines, delimiter) if in_nanometres(one[1], None)]
        named = [one for one in columns if _CENTRE.search(one[0])]
        long = [one for one in columns if min(one[1]) >= 100]  # beside widths in nm
        ranked = [named] if headed else [named, long, columns]
        if chosen := next((some for some in ranked if len(some) == 1), None):
            return chosen[0][1]
    if listed:
        return listed
    raise InputError(
        f"{file} has no clear column of wavelengths. Give one number in nm on each line, or head "
        "the column `wavelength` and fill each of its cells with a number."
    )


def with_band_centers(cube: Cube, given: Any, credentials: StorageOptions) -> Cube:
    """The cube with these wavelengths, one for each stored band."""
    count, numbers = cube.stored_shape[2], _listed(given) if isinstance(given, str) else given
    if isinstance(given, os.PathLike) or (isinstance(given, str) and not numbers):
        with (file := Location.of(given, credentials)).reading():
            numbers = _in_file(file, count)
    try:
        numbers = np.asarray(numbers, float).ravel()
    except (TypeError, ValueError):
        raise InputError(f"band_centers must be numbers in nm; got {given!r:.60}.") from None
    if numbers.size != count:
        raise InputError(
            f"band_centers has {numbers.size} wavelengths, and {cube.name} has {count} bands. Give "
            "one for each band of the input, also for those that are not selected."
        )
    if not (centers := in_nanometres(numbers, "nm")):
        raise InputError(
            f"band_centers must be wavelengths of light in nm, such as 490,560,665; got numbers "
            f"from {numbers.min():g} to {numbers.max():g}."
        )
    instead = ", in place of the file's" * (cube.stored_wavelengths is not None)
    return replace(cube, stored_wavelengths=centers).with_notes(
        f"Wavelengths are those given, {min(centers):g}-{max(centers):g} nm{instead}."
    )
