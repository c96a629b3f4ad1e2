"""The pixel that the page proposes next."""

import numpy as np

from dlss_dask.assessing.validation import validation_pixels
from dlss_dask.store.answers.replay import Answers, Pixel
from dlss_dask.teaching.answered_scene import AnsweredScene


class Guide:
    """The active-learning query. It outlasts legend edits, as a class is often named for it."""

    def __init__(self, scene: AnsweredScene) -> None:
        self._scene = scene
        self.current: Pixel | None = None
        self.reserved = validation_pixels(scene.result)
        """Validation pixels, whose answers must not be taught."""

    def query(self, answers: Answers) -> Pixel | None:
        held, count = self.current, 1
        if held and held not in answers.labels and not np.any(answers.holds(np.array([held]))):
            return held
        while True:
            offered = self._scene.queries(answers, count)
            self.current = next((pixel for pixel in offered if pixel not in self.reserved), None)
            if self.current or len(offered) < count:
                return self.current
            count *= 4
