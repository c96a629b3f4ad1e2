"""What the other answers make of each answer: likely mistakes, and agreement over all."""

from typing import Any

import numpy as np
from scipy.special import softmax

from dlss_dask.store.answers.replay import AreaAnswer
from dlss_dask.workbench.rendering.snapshot import Snapshot

MOST_LISTED = 200
"""More lines would not be read, and those that matter come first."""


def agreement(moment: Snapshot) -> float | None:
    """The share of answers that the others predict. A stroke is left out whole, and is one."""
    if not (lesson := moment.lesson) or len(moment.taught) < 2:
        return None
    examples, tested = lesson.examples, np.isfinite(lesson.held_out[:, 0])
    if not tested.any():
        return None
    totals = np.bincount(examples.groups, examples.weights)
    votes = examples.weights / np.maximum(totals, 1)[examples.groups]
    right = lesson.model.values[lesson.held_out[tested].argmax(axis=1)] == examples.values[tested]
    return float(np.average(right, weights=votes[tested]))


class _CrossValidation:
    """The held-out chances of the examples."""

    def __init__(self, moment: Snapshot) -> None:
        self._taught, pixels = moment.taught, moment.training.pixels
        self.pixels, self._chances = pixels[:0], np.zeros((0, len(self._taught)))
        if (lesson := moment.lesson) and len(self._taught) > 1:
            scores = lesson.held_out
            tested = np.isfinite(scores[:, 0])
            self.pixels = pixels[tested]
            self._chances = softmax(scores[tested] * lesson.model.sharpness, axis=1)

    def verdict(self, value: int, rows: Any) -> dict[str, Any]:
        """The chance of the class that was given, and a likelier one if there is any."""
        if value not in self._taught or not len(chances := self._chances[rows]):
            return {"value": value, "chance": None, "likelier": None}
        mean = chances.mean(axis=0)
        best, own = self._taught[int(mean.argmax())], float(mean[self._taught.index(value)])
        return {"value": value, "chance": own, "likelier": None if best == value else best}


def _area_line(answer: AreaAnswer, jury: _CrossValidation) -> dict[str, Any]:
    area, cluster = answer.area, answer.given.cluster
    row, col = area.pixels(np.array([area.size // 2]))[0].tolist()
    what = f"cluster {cluster[1]}" if cluster else f"{area.size:,} pixels at {row}, {col}"
    line = {"id": answer.name, "what": what, "row": row, "col": col, "box": area.box}
    return line | jury.verdict(answer.value, area.holds(jury.pixels))


def review(moment: Snapshot, value: int | None = None) -> dict[str, Any]:
    """The answers, or those of one class: likely mistakes first, and then the latest."""
    answers, jury = moment.answers, _CrossValidation(moment)
    places = {(row, col): [place] for place, (row, col) in enumerate(jury.pixels.tolist())}
    lines: list[dict[str, Any]] = [
        {"id": None, "what": f"pixel {row}, {col}", "row": row, "col": col, "box": (row, col, 1, 1)}
        | jury.verdict(own, places.get((row, col), []))
        for (row, col), own in answers.values().items()
        if value in (None, own)
    ]
    drawn = sorted((*answers.areas, *answers.clusters), key=lambda one: one.name)
    lines += [_area_line(one, jury) for one in drawn if value in (None, one.value)]
    lines.reverse()
    lines.sort(key=lambda line: line["chance"] if line["likelier"] else 1)
    return {"answers": lines[:MOST_LISTED], "total": len(lines)}
