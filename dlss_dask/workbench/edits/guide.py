"""The pixel that the page proposes next."""

import numpy as np

from dlss_dask.assessing.validation import reserved
from dlss_dask.store.answers.answer_log import Answers, Pixel
from dlss_dask.teaching.answered_scene import AnsweredScene


class Guide:
    """A query stays while the legend is edited, since a class is often named just for it."""

    def __init__(self, scene: AnsweredScene) -> None:
        self._scene = scene
        self.held: Pixel | None = None
        self.reserved = reserved(scene.result)
        """Validation pixels, whose answers must not be taught."""

    def query(self, answers: Answers) -> Pixel | None:
        held, count = self.held, 1
        if held and held not in answers.labels and not np.any(answers.holds(np.array([held]))):
            return held
        while True:
            offered = self._scene.queries(answers, count)
            self.held = next((pixel for pixel in offered if pixel not in self.reserved), None)
            if self.held or len(offered) < count:
                return self.held
            count *= 4
