"""Which files an output may replace: only those that the same kind of output wrote."""

import codecs
from collections.abc import Callable, Mapping
from typing import Any

from dlss_dask.errors import InputError
from dlss_dask.store.location import Location


def check_apart(target: Location, store: Location, attrs: Mapping[str, Any]) -> None:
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


def starting_with(*headers: str) -> Callable[[Location], bool]:
    """Recognises a CSV file by its first columns."""
    starts = tuple(header.encode() for header in headers)
    return lambda file: file.read(256).removeprefix(codecs.BOM_UTF8).startswith(starts)
