"""Validation samples and their answers, in files that are only ever added.

They lie in a folder of `_answers`, so they outlive `--overwrite`, and nothing there is taught.
"""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from dlss_dask.errors import InputError
from dlss_dask.storage.location import Location
from dlss_dask.store.answers.answer_log import append_entry, damaged_entry, entry_names
from dlss_dask.store.answers.replay import Pixel
from dlss_dask.store.group import ANSWERS
from dlss_dask.store.manifest import check_version
from dlss_dask.store.result import Result

_ID_DIGITS = 10
"""Enough that two stores' draws differ, and few enough to read in a sheet."""


@dataclass(frozen=True)
class ValidationSample:
    """A stratified random sample, with all that is needed to weigh its answers later."""

    seed: int
    map: str
    """The map whose classes are the strata."""
    mask: str | None
    scene: dict[str, Any]
    """The input's `shape` and `fingerprint`; the maps' `window`, `georeference` and `valid`."""
    strata: list[dict[str, Any]]
    """`value`, `name`, and the `pixels` and `square_metres` that could be drawn."""
    taught: list[dict[str, Any]]
    """The same, and `key`, for the pixels that could not be drawn because they were taught."""
    lessons: list[int]
    """The training pixels of the whole scene: as points, and in areas. The name is stored."""
    sample: list[list[int]]
    """Row and column in the maps, and place in `strata`, in the order of the sheet."""

    @cached_property
    def id(self) -> str:
        """It starts with a word, so that no spreadsheet takes it for a number or a date."""
        content = json.dumps(asdict(self), sort_keys=True).encode()
        return f"draw-{hashlib.sha256(content).hexdigest()[:_ID_DIGITS]}"

    @property
    def pixels(self) -> list[Pixel]:
        return [(row, col) for row, col, _ in self.sample]


class ValidationLog:
    """A store's append-only log of validation samples (draws) and their reference labels."""

    def __init__(self, result: Result) -> None:
        self._store, self._folder = result.store, result.store.location / ANSWERS / "validation"

    def _content(self, file: Location, key: str) -> Any:
        """An entry, which must have this key."""
        try:
            content = json.loads(file.read())
            check_version(self._store, content)
            if key not in content:
                raise KeyError(key)
            return content
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError):
            raise damaged_entry(file) from None

    def _files(self) -> dict[str, str]:
        return {name[9:-5]: name for name in entry_names(self._folder)}

    def ids(self) -> list[str]:
        """The oldest first."""
        return list(self._files())

    def draw(self, draw_id: str) -> ValidationSample:
        if draw_id not in (files := self._files()):
            raise InputError(
                f"{self._store} has no validation draw {draw_id!r:.40}. Use the store that the "
                "sample was drawn from, or draw one with `ask --strategy validation`."
            )
        file = self._folder / files[draw_id]
        try:
            found = ValidationSample(**self._content(file, "draw")["draw"])
        except TypeError:
            raise damaged_entry(file) from None
        if found.id != draw_id:
            raise damaged_entry(file)
        return found

    def add(self, draw: ValidationSample) -> None:
        if draw.id not in self._files():
            append_entry(self._folder, {"draw": asdict(draw)}, draw.id)

    def _entries(self, draw_id: str) -> Iterator[tuple[Pixel, str | None, str]]:
        folder = self._folder / draw_id
        for name in entry_names(folder):
            content = self._content(folder / name, "answers")
            for row, col, label in content["answers"]:
                yield (row, col), label, content.get("classes", {}).get(label, "")

    def answers(self, draw_id: str) -> dict[Pixel, str]:
        """The latest label of each pixel; "" is a skip."""
        labels = {pixel: label for pixel, label, _ in self._entries(draw_id)}
        return {pixel: label for pixel, label in labels.items() if label is not None}

    def class_keys(self, draw_id: str) -> dict[Pixel, str]:
        """The key of the taught class that each pixel's label meant; "" if none is known."""
        return {pixel: key for pixel, _, key in self._entries(draw_id)}

    def record(self, draw_id: str, pixel: Pixel, label: str | None, key: str | None = None) -> None:
        entry = {"answers": [[*pixel, label]], "classes": {label: key} if key else {}}
        append_entry(self._folder / draw_id, entry)
