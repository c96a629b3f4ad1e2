"""A fixed sample of the scene, which tells the classes' shares and how much each answer moves."""

from collections import Counter
from typing import Any

import numpy as np

from dlss_dask.tiling import Shape, Window
from dlss_dask.workbench.edits.undoing import to_undo
from dlss_dask.workbench.rendering.overviews import Lattice, Overviews
from dlss_dask.workbench.rendering.snapshot import Snapshot
from dlss_dask.workbench.reviewing import agreement

_SAMPLE = 6400  # pixels: shares are within about a percent, and painting them takes 30 ms
_RECENT = 40  # answers in the plot


class Convergence:
    """Not for several threads at once."""

    def __init__(self, overviews: Overviews, scene: Shape) -> None:
        self._overviews, self._at = overviews, Lattice.over(Window(0, 0, *scene), _SAMPLE)
        self._values: np.ndarray | None = None
        self._steps: dict[str, dict[str, Any]] = {}

    def follow(self, moment: Snapshot) -> None:
        """Paint the sample, and note what the latest batch did to it if that held answers."""
        before, self._values = self._values, moment.paint(self._overviews.coarse(self._at, 1))[0]
        batch = to_undo(moment.answers)
        if before is None or not (batch and batch.size and batch is moment.answers.log[-1]):
            return
        changed = float(np.mean(before != self._values)) if before.size else 0.0
        self._steps[batch.name] = {"changed": changed, "agreement": agreement(moment)}

    def shares(self) -> dict[int, float]:
        """Of the pixels with data, by class value."""
        values = [] if self._values is None else self._values.tolist()
        return {value: count / len(values) for value, count in Counter(values).items()}

    def recent(self, moment: Snapshot) -> list[dict[str, Any]]:
        """The answers since the server started that still stand, the oldest first."""
        gone = moment.answers.withdrawn
        return [step for name, step in self._steps.items() if name not in gone][-_RECENT:]
