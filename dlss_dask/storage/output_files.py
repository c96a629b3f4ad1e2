"""Files for the user, and CSV that a spreadsheet opens as it is."""

import codecs
import csv
import io
import math
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dlss_dask.arguments import Address, StorageOptions
from dlss_dask.errors import InputError
from dlss_dask.storage.location import Location


@contextmanager
def staging_folder(target: Location) -> Iterator[Path]:
    """A temporary folder. It lies beside a local target, so that the move is one step.

    There it is not private, since on Windows a file keeps the permissions of the folder that it
    was made in.
    """
    if target.local:
        (beside := Path(target.url).parent).mkdir(parents=True, exist_ok=True)
        (folder := beside / f".dlss-dask-{uuid.uuid4().hex[:8]}").mkdir()
    else:
        folder = Path(tempfile.mkdtemp(prefix="dlss-dask-"))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def check_not_input(target: Location, store: Location, attrs: Mapping[str, Any]) -> None:
    """Refuse to write into a store, or over anything that it was made from."""
    read = map(Location, [attrs["input"], *attrs.get("input_files", ())])
    if store.holds(target) or any(file.holds(target) for file in read):
        raise InputError(f"{target} is part of the store or its input. Choose another path.")


def check_replaceable(target: Location, is_ours: Callable[[Location], bool]) -> None:
    """Refuse a file that holds anything, unless `is_ours` recognises it."""
    with target.writing():
        if target.is_file() and target.size() and not is_ours(target):
            raise InputError(
                f"{target} holds a scene, answers or other data that this command did not write, "
                "so it is not replaced. Choose another name."
            )


def header_matcher(*headers: str) -> Callable[[Location], bool]:
    """Recognises a CSV file by its first columns."""
    starts = tuple(header.encode() for header in headers)
    return lambda file: file.read(256).removeprefix(codecs.BOM_UTF8).startswith(starts)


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
