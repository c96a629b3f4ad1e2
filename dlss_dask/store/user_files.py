"""Files for the user, and CSV that a spreadsheet opens as it is."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dlss_dask.arguments import Address, StorageOptions
from dlss_dask.store.location import Location

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _cell(value: Any) -> Any:
    """NaN is left blank. Text that a spreadsheet would run as a formula gets an apostrophe."""
    value = value.item() if isinstance(value, np.generic | np.ndarray) else value
    if isinstance(value, str):
        return f"'{value}" if value.lstrip("'").startswith(FORMULA_STARTS) else value
    return "" if isinstance(value, float) and math.isnan(value) else value


def write_file(path: Address, content: bytes, storage_options: StorageOptions = None) -> None:
    """Write a file for the user in one step, with a clear message if the path is unusable."""
    target = Location.of(path, storage_options)
    with target.writing():
        target.write(content)


def write_csv(
    path: Address,
    header: Sequence[str],
    rows: Iterable[Sequence[Any]],
    storage_options: StorageOptions = None,
) -> None:
    """Write UTF-8, marked as such only if it is not ASCII, which Excel needs to show accents."""
    text = io.StringIO()
    csv.writer(text).writerows([header, *([_cell(value) for value in row] for row in rows)])
    content = text.getvalue()
    write_file(path, content.encode("ascii" if content.isascii() else "utf-8-sig"), storage_options)
