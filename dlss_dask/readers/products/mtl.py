"""Landsat's MTL metadata, in its three spellings."""

import json
import re
from collections.abc import Iterator
from typing import Any

from dlss_dask.errors import InputError
from dlss_dask.readers.products.provider_xml import MAX_BYTES, parsed
from dlss_dask.storage.location import Location

_Item = tuple[str, str, str]
"""A group, a key and a value."""


def _in_text(text: str) -> Iterator[_Item]:
    group = ""
    for line in text.splitlines():
        key, _, value = (part.strip(' \t"\0') for part in line.partition("="))
        if key == "GROUP":
            group = value
        elif value:
            yield group, key, value


def _in_json(group: str, content: dict[str, Any]) -> Iterator[_Item]:
    for key, value in content.items():
        yield from _in_json(key, value) if isinstance(value, dict) else [(group, key, str(value))]


def _items(location: Location) -> list[_Item]:
    text = location.read(MAX_BYTES).decode("utf-8-sig", "replace").lstrip()
    if text.startswith("<"):
        groups = parsed(location).iter()
        return [(g.tag, e.tag, (e.text or "").strip()) for g in groups for e in g]
    if not text.startswith("{"):
        return list(_in_text(text))
    try:
        return list(_in_json("", json.loads(text)))
    except (ValueError, RecursionError) as error:
        raise InputError(f"Cannot read the JSON in {location}: {error}. Copy it again.") from None


def fields_of(location: Location) -> dict[str, str]:
    """The values by today's keys. Level 2 repeats keys for the Level 1 that it was made from."""
    items = _items(location)
    levels = {value[:2] for _, key, value in items if key == "PROCESSING_LEVEL"}
    fields: dict[str, str] = {}
    for group, key, value in items:
        if not ("L2" in levels and group.startswith("LEVEL1")):
            key = re.sub(r"^BAND(\d+)_FILE_NAME$", r"FILE_NAME_BAND_\1", key)  # before 2012
            key = re.sub(r"^(L|QCAL)(MIN|MAX)_BAND(\d+)$", r"\1\2_BAND_\3", key)
            fields.setdefault(re.sub(r"_BAND_6([12])$", r"_BAND_6_VCID_\1", key), value)
    return fields
