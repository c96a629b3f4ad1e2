"""A finished store and its answers, from which queries and taught maps follow."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from dlss_dask.active.gaussian_process import Fit, learn
from dlss_dask.active.queries import POOL, choose
from dlss_dask.arguments import Source
from dlss_dask.engine.workspace import Workspace
from dlss_dask.labels.layers import layer_of
from dlss_dask.readers.cube import Cube
from dlss_dask.store.answers.answer_log import AnswerLog, Answers, Pixel
from dlss_dask.store.result import Result
from dlss_dask.teaching.pixel_views import Viewer
from dlss_dask.teaching.pool import ClusterCounts
from dlss_dask.teaching.source_examples import SourceExamples
from dlss_dask.teaching.training import Training, training_set
from dlss_dask.tiling import Window

_POOL_LIFE = 100  # answers, after which a fresh pool offers other pixels


def inside(window: Window, pixels: Iterable[Pixel]) -> Iterator[tuple[Pixel, Pixel]]:
    """Each pixel that lies in the window, with its position there."""
    for row, col in pixels:
        if 0 <= row - window.row < window.height and 0 <= col - window.col < window.width:
            yield (row, col), (row - window.row, col - window.col)


class AnsweredScene:
    """What `ask`, `teach` and the labelling page share."""

    def __init__(self, result: Result, mask: Source | None = None) -> None:
        self.result, self.log = result, AnswerLog(result)
        self.space = Workspace.of(result)
        self.inheritance = SourceExamples.of(result)
        self.viewer = Viewer(self.space, self.inheritance)
        self._mask: Cube | None = None if mask is None else layer_of(result, mask, "mask")
        self._learnt: tuple[Answers, Training, Fit | None] | None = None
        self._pool: tuple[int, np.ndarray] = (-1, np.zeros((0, 2), int))

    @cached_property
    def _reserved(self) -> set[Pixel]:
        from dlss_dask.assessing.validation import reserved  # slow to import

        return reserved(self.result)

    def _learn(self, answers: Answers) -> tuple[Answers, Training, Fit | None]:
        if (learnt := self._learnt) is None or learnt[0] is not answers:
            training = training_set(self.result, self.viewer, answers)
            if self.inheritance:
                axes = self.viewer.basis.shape[1]
                training = training.with_others(self.inheritance.examples(answers.register, axes))
            examples = training.examples
            lesson = learn(self.viewer.lens, examples) if len(examples) else None
            self._learnt = learnt = answers, training, lesson
        return learnt

    def training(self, answers: Answers) -> Training:
        return self._learn(answers)[1]

    def lesson(self, answers: Answers) -> Fit | None:
        """What the answers teach; None if none lies on a pixel with data."""
        return self._learn(answers)[2]

    def open_clusters(self, window: Window, answers: Answers) -> np.ndarray:
        """A window of `labels`; 0 where it is masked, answered, skipped or kept to validate."""
        clusters = self.result.store.read("labels", window) * (answers.drawn(window) == 0)
        if self._mask is not None:
            clusters *= np.nan_to_num(self._mask.read(window)[..., 0]) != 0
        for _, position in inside(window, [*answers.skipped, *self._reserved]):
            clusters[position] = 0
        return clusters

    def _candidates(self, answers: Answers, count: int) -> np.ndarray:
        drawn_with, pool = self._pool
        seed = len(answers.labels) // _POOL_LIFE
        answered = np.array([(row, col) in answers.labels for row, col in pool.tolist()], bool)
        left = pool[~(answered | answers.holds(pool))]
        if seed == drawn_with and len(left) >= POOL / 2 + count:
            return np.asarray(left)
        census = ClusterCounts(self.result.blocks, lambda at: self.open_clusters(at, answers))
        pool = census.draw(POOL + count, seed)
        self._pool = seed, pool
        return pool

    def queries(self, answers: Answers, count: int) -> list[Pixel]:
        """The pixels whose answers would help the whole scene most."""
        if not len(pool := self._candidates(answers, count)):
            return []
        viewer, skipped = self.viewer, np.array(answers.skipped, int).reshape(-1, 2)[-POOL:]
        unclear = viewer.views(skipped[viewer.valid(skipped)])
        chosen = choose(count, viewer.views(pool), viewer.lens, self.lesson(answers), unclear)
        return [(row, col) for row, col in pool[chosen].tolist()]
