"""A finished store and its answers, from which queries and taught maps follow."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from dlss_dask.active.classifier import Fit, fit_classifier
from dlss_dask.active.descriptors import Descriptors
from dlss_dask.active.examples import Examples
from dlss_dask.active.queries import POOL_SIZE, select_queries
from dlss_dask.arguments import Source
from dlss_dask.engine.workspace import Workspace
from dlss_dask.labels.layers import layer_of
from dlss_dask.readers.cube import Cube
from dlss_dask.store.answers.answer_log import AnswerLog
from dlss_dask.store.answers.replay import Answers, Pixel
from dlss_dask.store.result import Result
from dlss_dask.teaching.descriptor_reader import DescriptorReader
from dlss_dask.teaching.library_examples import LibraryExamples
from dlss_dask.teaching.pool import ClusterCounts
from dlss_dask.teaching.source_examples import SourceExamples
from dlss_dask.teaching.training import TrainingSet, training_set
from dlss_dask.tiling import Window

_ANSWERS_PER_POOL = 100  # then a fresh pool offers other pixels


def pixels_in_window(window: Window, pixels: Iterable[Pixel]) -> Iterator[tuple[Pixel, Pixel]]:
    """Each pixel that lies in the window, with its position there."""
    for row, col in pixels:
        if 0 <= row - window.row < window.height and 0 <= col - window.col < window.width:
            yield (row, col), (row - window.row, col - window.col)


class AnsweredScene:
    """A store with its answers and their fitted model, for `ask`, `teach` and the workbench."""

    def __init__(self, result: Result, mask: Source | None = None) -> None:
        self.result, self.log = result, AnswerLog(result)
        self.space = Workspace.of(result)
        self.source_examples = SourceExamples.of(result)
        self.reader = DescriptorReader(self.space, self.source_examples)
        self.libraries = LibraryExamples(result, self.reader)
        self._mask: Cube | None = None if mask is None else layer_of(result, mask, "mask")
        self._fitted: tuple[Answers, TrainingSet, Fit | None] | None = None
        self._pool: tuple[int, np.ndarray] = (-1, np.zeros((0, 2), int))

    @cached_property
    def _reserved(self) -> set[Pixel]:
        from dlss_dask.assessing.validation import validation_pixels  # slow to import

        return validation_pixels(self.result)

    def _fit(self, examples: Examples, context: bool) -> Fit:
        fit = fit_classifier(self.reader.scaler, examples, context, self.reader.scene)
        if source := self.source_examples:
            detector = fit.model.detector.familiar_with(Descriptors.off_graph(source.ordinary, 0))
            return fit._replace(model=replace(fit.model, detector=detector))
        return fit

    def _fit_once(self, answers: Answers) -> tuple[Answers, TrainingSet, Fit | None]:
        if (fitted := self._fitted) is None or fitted[0] is not answers:
            training = training_set(self.result, self.reader, answers)
            if source := self.source_examples:
                axes = self.reader.basis.shape[1]
                training = training.with_source_examples(source.examples(answers.registry, axes))
            for outside in self.libraries.examples(answers, training.examples):
                training = training.with_source_examples(outside)
            examples = training.examples
            fit = self._fit(examples, answers.context) if len(examples) else None
            self._fitted = fitted = answers, training, fit
        return fitted

    def training(self, answers: Answers) -> TrainingSet:
        return self._fit_once(answers)[1]

    def fit(self, answers: Answers) -> Fit | None:
        """The model fitted to the answers; None if none lies on a pixel with data."""
        return self._fit_once(answers)[2]

    def candidate_clusters(self, window: Window, answers: Answers) -> np.ndarray:
        """A window of `labels`; 0 where it is masked, answered, skipped or kept to validate."""
        clusters = self.result.store.read("labels", window) * (answers.to_raster(window) == 0)
        if self._mask is not None:
            clusters *= np.nan_to_num(self._mask.read(window)[..., 0]) != 0
        for _, position in pixels_in_window(window, [*answers.skipped, *self._reserved]):
            clusters[position] = 0
        return clusters

    def _candidates(self, answers: Answers, count: int) -> np.ndarray:
        drawn_with, pool = self._pool
        seed = len(answers.labels) // _ANSWERS_PER_POOL
        answered = np.array([(row, col) in answers.labels for row, col in pool.tolist()], bool)
        left = pool[~(answered | answers.holds(pool))]
        if seed == drawn_with and len(left) >= POOL_SIZE / 2 + count:
            return np.asarray(left)
        counts = ClusterCounts(self.result.blocks, lambda at: self.candidate_clusters(at, answers))
        pool = counts.draw(POOL_SIZE + count, seed)
        self._pool = seed, pool
        return pool

    def queries(self, answers: Answers, count: int) -> list[Pixel]:
        """The pixels whose answers would help the whole scene most."""
        if not len(pool := self._candidates(answers, count)):
            return []
        reader, skipped = self.reader, np.array(answers.skipped, int).reshape(-1, 2)[-POOL_SIZE:]
        unclear, fit = reader.descriptors(skipped[reader.valid(skipped)]), self.fit(answers)
        chosen = select_queries(count, reader.descriptors(pool), reader.scaler, fit, unclear)
        return [(row, col) for row, col in pool[chosen].tolist()]
