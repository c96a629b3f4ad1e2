"""The answers and what they teach, frozen so that tiles can be drawn while the next is stored."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dlss_dask.active.classifier import Fit
from dlss_dask.active.novelty import NOVEL
from dlss_dask.store.answers.class_registry import TaughtClass
from dlss_dask.store.answers.replay import Answers
from dlss_dask.teaching.answered_scene import AnsweredScene
from dlss_dask.teaching.training import TrainingSet
from dlss_dask.threads import one_thread
from dlss_dask.tiling import Window
from dlss_dask.workbench.rendering.overviews import LatticeViews

_AT_ONCE = 4096  # pixels, which bounds the temporary arrays


class Painting(NamedTuple):
    """What the model says of some pixels."""

    values: np.ndarray
    confidence: np.ndarray
    novel: np.ndarray
    """Whether a pixel is unlike anything taught."""

    @classmethod
    def blank(cls, shape: tuple[int, ...]) -> "Painting":
        return cls(*(np.zeros(shape, kind) for kind in (np.int32, np.float16, bool)))


@dataclass(frozen=True)
class Snapshot:
    """One version of the answers, with its training set and Gaussian process fit."""

    answers: Answers
    training: TrainingSet
    fit: Fit | None

    @classmethod
    def of(cls, scene: AnsweredScene) -> "Snapshot":
        answers = scene.log.read()
        return cls(answers, scene.training(answers), scene.fit(answers))

    @property
    def version(self) -> int:
        """It grows with every batch, since the log is only added to."""
        return self.answers.batches

    @property
    def taught(self) -> list[int]:
        """The values of the classes that the model can give."""
        return self.fit.model.values.tolist() if self.fit else []

    @property
    def classes(self) -> list[TaughtClass]:
        """In the order in which they came, so that a new class moves no other's key."""
        listed = {one.key for one in self.answers.legend_classes(self.taught)}
        return [one for one in self.answers.registry if one.key in listed]

    @property
    def colors(self) -> dict[int, str]:
        return {one.value: one.color for one in self.answers.registry}

    def changed_window(self, maps: Window) -> Window | None:
        """The box outside which the last batch left the drawn answers as they were, if it has one.

        `maps` is the part of the input that the maps cover.
        """
        batch = self.answers.log[-1] if self.answers.log else None
        if batch is None or batch.content.get("withdraw") or batch.content.get("legend"):
            return None
        boxes = [outline.area.box for outline in batch.outlines]
        boxes += [Window(row, col, 1, 1) for row, col, _ in batch.content["answers"]]
        if not boxes:
            return None
        table = np.array(boxes)
        low, high = table[:, :2].min(axis=0), (table[:, :2] + table[:, 2:]).max(axis=0)
        return Window(*(low - maps[:2]).tolist(), *(high - low).tolist())

    def uncovered(self, clusters: np.ndarray) -> np.ndarray:
        """Which clusters hold no answer. Examples from another scene speak for them all."""
        if (self.training.pixels < 0).any():
            return np.zeros(clusters.shape, bool)
        return (clusters > 0) & ~np.isin(clusters, np.unique(self.training.clusters))

    def paint(self, viewed: LatticeViews) -> Painting:
        """Of the valid pixels."""
        values, confidence, novel = painting = Painting.blank((count := len(viewed.graph),))
        if self.fit:
            with one_thread():
                for part in (slice(at, at + _AT_ONCE) for at in range(0, count, _AT_ONCE)):
                    found = self.fit.model.predict(viewed.descriptors(part))
                    values[part], confidence[part] = found.values, found.confidence
                    novel[part] = found.novelty > NOVEL
        return painting
