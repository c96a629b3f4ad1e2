"""The analyst's answers: a log of small files that are only ever added.

Each file appears whole or not at all and has a name of its own, so a kill or a second writer
cannot damage what is there, and no lock is needed.
"""

import json
import logging
import uuid
from collections.abc import Mapping
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any

from dlss_dask.active.class_names import class_values
from dlss_dask.errors import RunError
from dlss_dask.store.georeference import Georeference
from dlss_dask.store.group import ANSWERS
from dlss_dask.store.result import Result

log = logging.getLogger("dlss_dask")

Pixel = tuple[int, int]


class Answers:
    """The answers at one moment. A pixel's label is "" if it was skipped."""

    def __init__(
        self, labels: dict[Pixel, str], history: list[str], elsewhere: int, batches: int
    ) -> None:
        self.batches = batches
        self.labels = labels
        self.elsewhere = elsewhere
        """How many answers are kept for another scene, or for pixels outside the maps."""
        used = {label.casefold() for label in labels.values() if label}
        self.classes = class_values(label for label in history if label.casefold() in used)
        """Each class's value in `taught_labels`."""

    def values(self) -> dict[Pixel, int]:
        """The class value of each answered pixel."""
        by_key = {name.casefold(): value for name, value in self.classes.items()}
        return {pixel: by_key[label.casefold()] for pixel, label in self.labels.items() if label}


class AnswerLog:
    """Reads and adds to a store's answers. They are kept in the input's own rows and columns."""

    def __init__(self, result: Result) -> None:
        self._folder, self._window = result.store.location / ANSWERS, result.window
        self._shape = result.attrs["input_shape"][:2]
        place = result.georeference
        self._place = place and place.shifted(-self._window.row, -self._window.col)
        self._read: dict[str, dict[str, Any]] = {}

    def _names(self) -> list[str]:
        return [n for n in self._folder.entries() if n.endswith(".json") and n[:8].isdecimal()]

    def __len__(self) -> int:
        """How many batches are stored."""
        return len(self._names())

    def _batch(self, name: str) -> dict[str, Any]:
        if name not in self._read:
            try:
                self._read[name] = json.loads((self._folder / name).read())
            except ValueError:
                raise RunError(
                    f"{self._folder / name} is damaged. Restore it, or move it out of the store."
                ) from None
        return self._read[name]

    def _same_scene(self, batch: Mapping[str, Any]) -> bool:
        if batch["shape"] != self._shape:
            return False
        if not (self._place and batch["georeference"]):
            return True
        return self._place.same_grid(Georeference(**batch["georeference"]), self._shape)

    def read(self) -> Answers:
        """Replay the log; the latest entry for a pixel holds."""
        labels: dict[Pixel, str | None] = {}
        history, elsewhere = [], set()
        height, width = self._window.shape
        for batch in map(self._batch, names := self._names()):
            same = self._same_scene(batch)
            for row, col, label in batch["answers"]:
                pixel = (row - self._window.row, col - self._window.col)
                if same and 0 <= pixel[0] < height and 0 <= pixel[1] < width:
                    labels[pixel] = label
                    history.append(label or "")
                elif label:
                    elsewhere.add((row, col, *batch["shape"]))
        standing = {pixel: label for pixel, label in labels.items() if label is not None}
        return Answers(standing, history, len(elsewhere), len(names))

    def add(self, labels: Mapping[Pixel, str | None]) -> None:
        """Store these labels together. "" marks a skip, and None withdraws an entry."""
        if not labels:
            return
        top, left = self._window[:2]
        batch = {
            "time": datetime.now(UTC).isoformat(timespec="seconds"),
            "shape": self._shape,
            "georeference": self._place and asdict(self._place),
            "answers": [[row + top, col + left, label] for (row, col), label in labels.items()],
        }
        number = 1 + max((int(name[:8]) for name in self._names()), default=0)
        file = self._folder / f"{number:08d}-{uuid.uuid4().hex[:12]}.json"
        file.write(json.dumps(batch).encode())


def warn_if_behind(result: Result) -> None:
    """Say so if `taught_labels` was not painted from the answers that are stored now."""
    stored = len(AnswerLog(result))
    if (painted := result.attrs.get("answer_batches", stored)) > stored:
        log.warning(
            "%d of the %d files of answers that %s had are missing, as after a partial copy.",
            *(painted - stored, painted, result.store),
        )
    elif painted < stored:
        log.warning("The latest answers are not in taught_labels yet. Run `teach` to paint them.")
