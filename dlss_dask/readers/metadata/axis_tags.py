"""The names of an array's axes, where attributes state them: ilastik, OME, NEON and others."""

import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dlss_dask.readers.metadata.array_entries import Entry
from dlss_dask.readers.metadata.attributes import as_text, get_attribute

_TAGS = ("dimension_labels", "dims", "axistags", "axes", "dimension_names", "axis_order")


def _names(tag: Any) -> list[str]:
    """From "cyx", "band, y, x", a list of names or of objects, or such a list as JSON."""
    if isinstance(tag, np.ndarray):
        tag = tag.item() if tag.size == 1 else tag.tolist()
    if isinstance(tag, str | bytes):
        text = as_text(tag)
        with suppress(ValueError, RecursionError):
            return _names(json.loads(text))
        return list(text) if re.fullmatch(r"(?i)[tczyxbs]+", text) else re.findall(r"\w+", text)
    if isinstance(tag, Mapping):
        return _names(tag.get("axes"))
    axes = tag if isinstance(tag, list | tuple) else ()
    return [as_text(get_attribute(a, "key", "name") if isinstance(a, Mapping) else a) for a in axes]


def tagged_dims(attrs: Mapping[str, Any], count: int) -> tuple[str, ...] | None:
    """The names in the first tag that has one for each of `count` axes."""
    tags = (_names(get_attribute(attrs, name)) for name in _TAGS)
    return next((tuple(names) for names in tags if len(set(names)) == len(names) == count), None)


def with_ome_axes(entries: Sequence[Entry], groups: Mapping[str, Any]) -> list[Entry]:
    """OME-Zarr names the axes in the group. Its overviews and labels are read only by name."""
    found = {entry.name: entry for entry in entries}
    for group, attrs in groups.items():
        with suppress(LookupError, TypeError):  # other conventions have a "multiscales" too
            image = attrs.get("ome", attrs)["multiscales"][0]
            for level, dataset in enumerate(image["datasets"]):
                entry = found[f"{group}/{dataset['path']}".lstrip("/")]
                dims = entry.dims or tagged_dims(image, len(entry.shape))
                spare = level > 0 or "labels" in group.split("/")
                found[entry.name] = replace(entry, dims=dims, linked=spare)
    return list(found.values())
