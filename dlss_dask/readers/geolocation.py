"""Swaths."""

from collections.abc import Mapping, Sequence
from typing import Any

from dlss_dask.readers.container import Entry


class Geolocation:
    pass


def beside(
    entry: Entry, others: Sequence[Entry], axes: tuple[str, ...], file_attrs: Mapping[str, Any]
) -> Geolocation | None:
    return None


def of_dataset(dataset: Any) -> Geolocation | None:
    return None
