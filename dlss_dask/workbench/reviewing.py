"""Checks on the answers: likely mistakes by cross-validation, and whether the map has converged."""

from collections import Counter
from typing import Any

import numpy as np
from scipy.special import softmax

from dlss_dask.active.novelty import MANY_NOVEL
from dlss_dask.store.answers.replay import AreaAnswer
from dlss_dask.tiling import Shape, Window
from dlss_dask.workbench.edits.actions import batch_to_undo
from dlss_dask.workbench.rendering.overviews import Lattice, Overviews
from dlss_dask.workbench.rendering.snapshot import Snapshot

_SAMPLE = 6400  # pixels: shares are within about a percent, and painting them takes 30 ms
_RECENT = 40  # answers in the plot
MAX_LISTED = 200
"""More lines would not be read, and those that matter come first."""


class Convergence:
    """A fixed sample of the map: its class shares, and what each answer moves. Not thread-safe."""

    def __init__(self, overviews: Overviews, scene: Shape) -> None:
        self._overviews, self._at = overviews, Lattice.over(Window(0, 0, *scene), _SAMPLE)
        self._values: np.ndarray | None = None
        self._novel_share = 0.0
        self._steps: dict[str, dict[str, Any]] = {}

    def follow(self, snapshot: Snapshot) -> None:
        """Paint the sample, and note what the latest batch did to it if that held answers."""
        values, _, novel = snapshot.paint(self._overviews.coarse(self._at, 1))
        before, self._values = self._values, values
        self._novel_share = float(novel.mean()) if novel.size else 0.0
        batch = batch_to_undo(snapshot.answers)
        if before is None or not (batch and batch.size and batch is snapshot.answers.log[-1]):
            return
        changed = float(np.mean(before != self._values)) if before.size else 0.0
        self._steps[batch.name] = {"changed": changed, "agreement": agreement(snapshot)}

    def shares(self) -> dict[int, float]:
        """Of the pixels with data, by class value."""
        values = [] if self._values is None else self._values.tolist()
        return {value: count / len(values) for value, count in Counter(values).items()}

    def novelty(self, snapshot: Snapshot) -> dict[str, Any]:
        """The share that is unlike anything taught, and whether that is worth a notice."""
        many = self._novel_share > MANY_NOVEL and len(snapshot.taught) > 1
        return {"share": self._novel_share, "many": many}

    def recent(self, snapshot: Snapshot) -> list[dict[str, Any]]:
        """The answers since the server started that still stand, the oldest first."""
        gone = snapshot.answers.withdrawn
        return [step for name, step in self._steps.items() if name not in gone][-_RECENT:]


def agreement(snapshot: Snapshot) -> float | None:
    """The leave-one-out accuracy of the answers. A stroke is left out whole, and counts once."""
    if not (fit := snapshot.fit) or len(snapshot.taught) < 2:
        return None
    examples, tested = fit.examples, np.isfinite(fit.held_out[:, 0])
    if not tested.any():
        return None
    totals = np.bincount(examples.groups, examples.weights)
    votes = examples.weights / np.maximum(totals, 1)[examples.groups]
    right = fit.model.values[fit.held_out[tested].argmax(axis=1)] == examples.values[tested]
    return float(np.average(right, weights=votes[tested]))


class _CrossValidation:
    """The examples' class probabilities under leave-one-out cross-validation."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._taught, pixels = snapshot.taught, snapshot.training.pixels
        self.pixels, self._chances = pixels[:0], np.zeros((0, len(self._taught)))
        if (fit := snapshot.fit) and len(self._taught) > 1:
            scores = fit.held_out
            tested = np.isfinite(scores[:, 0])
            self.pixels = pixels[tested]
            self._chances = softmax(scores[tested] * fit.model.sharpness, axis=1)

    def verdict(self, value: int, rows: Any) -> dict[str, Any]:
        """The chance of the class that was given, and a likelier one if there is any."""
        if value not in self._taught or not len(chances := self._chances[rows]):
            return {"value": value, "chance": None, "likelier": None}
        mean = chances.mean(axis=0)
        best, own = self._taught[int(mean.argmax())], float(mean[self._taught.index(value)])
        return {"value": value, "chance": own, "likelier": None if best == value else best}


def _area_line(answer: AreaAnswer, held_out: _CrossValidation) -> dict[str, Any]:
    area, cluster = answer.area, answer.outline.cluster
    row, col = area.pixels(np.array([area.size // 2]))[0].tolist()
    what = f"cluster {cluster[1]}" if cluster else f"{area.size:,} pixels at {row}, {col}"
    line = {"id": answer.name, "what": what, "row": row, "col": col, "box": area.box}
    return line | held_out.verdict(answer.value, area.holds(held_out.pixels))


def review(snapshot: Snapshot, value: int | None = None) -> dict[str, Any]:
    """The answers, or those of one class: likely mistakes first, and then the latest."""
    answers, held_out = snapshot.answers, _CrossValidation(snapshot)
    places = {(row, col): [place] for place, (row, col) in enumerate(held_out.pixels.tolist())}
    lines: list[dict[str, Any]] = [
        {"id": None, "what": f"pixel {row}, {col}", "row": row, "col": col, "box": (row, col, 1, 1)}
        | held_out.verdict(own, places.get((row, col), []))
        for (row, col), own in answers.values().items()
        if value in (None, own)
    ]
    drawn = sorted((*answers.areas, *answers.clusters), key=lambda one: one.name)
    lines += [_area_line(one, held_out) for one in drawn if value in (None, one.value)]
    lines.reverse()
    lines.sort(key=lambda line: line["chance"] if line["likelier"] else 1)
    return {"answers": lines[:MAX_LISTED], "total": len(lines)}
