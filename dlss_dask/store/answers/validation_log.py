"""Validation samples and their answers, in files that are only ever added.

They lie in a folder of `_answers`, so they outlive `--overwrite`, and nothing there is taught.
"""

import hashlib
import json
import uuid
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from dlss_dask.errors import InputError, RunError
from dlss_dask.storage.location import Location
from dlss_dask.store.answers.answer_log import Pixel, write_entry
from dlss_dask.store.formats import FORMAT_VERSION, VERSION_KEY, check_version
from dlss_dask.store.group import ANSWERS
from dlss_dask.store.result import Result

_ID_DIGITS = 10
"""Enough that two stores' draws differ, and few enough to read in a sheet."""


@dataclass(frozen=True)
class Draw:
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
    """How many pixels had been taught in the whole scene: as points, and in areas."""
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


def _numbered(folder: Location) -> list[str]:
    return sorted(n for n in folder.entries() if n.endswith(".json") and n[:8].isdecimal())


def _append(folder: Location, name: str, content: dict[str, Any]) -> None:
    number = 1 + max((int(other[:8]) for other in _numbered(folder)), default=0)
    write_entry(folder / f"{number:08d}-{name}.json", {VERSION_KEY: FORMAT_VERSION, **content})


def _damaged(file: Location) -> RunError:
    return RunError(f"{file} is damaged. Restore it, or move it out of the store.")


class ValidationLog:
    """Reads and adds to a store's draws."""

    def __init__(self, result: Result) -> None:
        self._store, self._folder = result.store, result.store.location / ANSWERS / "validation"

    def _content(self, file: Location, key: str) -> Any:
        try:
            content = json.loads(file.read())
            check_version(self._store, content)
            return content[key]
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError):
            raise _damaged(file) from None

    def _files(self) -> dict[str, str]:
        return {name[9:-5]: name for name in _numbered(self._folder)}

    def ids(self) -> list[str]:
        """The oldest first."""
        return list(self._files())

    def draw(self, draw_id: str) -> Draw:
        if draw_id not in (files := self._files()):
            raise InputError(
                f"{self._store} has no validation draw {draw_id!r:.40}. Use the store that the "
                "sample was drawn from, or draw one with `ask --strategy validation`."
            )
        file = self._folder / files[draw_id]
        try:
            found = Draw(**self._content(file, "draw"))
        except TypeError:
            raise _damaged(file) from None
        if found.id != draw_id:
            raise _damaged(file)
        return found

    def add(self, draw: Draw) -> None:
        if draw.id not in self._files():
            _append(self._folder, draw.id, {"draw": asdict(draw)})

    def answers(self, draw_id: str) -> dict[Pixel, str]:
        """The latest label of each pixel; "" is a skip."""
        folder, labels = self._folder / draw_id, {}
        for name in _numbered(folder):
            for row, col, label in self._content(folder / name, "answers"):
                labels[row, col] = label
        return {pixel: label for pixel, label in labels.items() if label is not None}

    def record(self, draw_id: str, pixel: Pixel, label: str | None) -> None:
        _append(self._folder / draw_id, uuid.uuid4().hex[:12], {"answers": [[*pixel, label]]})
