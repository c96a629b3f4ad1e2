"""Each taught class's probability. They are as many maps as classes, so no store keeps them."""

from collections.abc import Iterator

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.store.result import Result
from dlss_dask.teaching.answered_scene import AnsweredScene
from dlss_dask.teaching.taught_map import predict
from dlss_dask.tiling import Grid, Window

_WINDOW = (256, 512)


def class_probabilities(result: Result) -> Iterator[tuple[Window, np.ndarray]]:
    """Windows of (y, x, class), in the order of the classes' values; 0 where there is no data.

    The class in `taught_labels` is always the likeliest, also where Algorithm 3 or an earlier
    version chose it.
    """
    scene = AnsweredScene(result)
    answers = scene.log.read()
    values = np.array([one.value for one in result.classes("taught_labels")])
    fit = scene.fit(answers)
    if not fit or answers.batches > result.attrs.get("answer_batches", answers.batches):
        raise InputError(f"The answers in {result.store} are not all painted. Run `teach` first.")
    for at in Grid.of_tiles(result.shape, _WINDOW):
        valid, found = predict(fit.model, scene.reader, at)
        chances = np.zeros((len(found.values), values.size), np.float32)
        chances[:, np.searchsorted(values, fit.model.values)] = found.probabilities
        rows, best = np.arange(len(chances)), chances.argmax(axis=1)
        stored = np.searchsorted(values, result.store.read("taught_labels", at)[valid])
        chances[rows, best], chances[rows, stored] = chances[rows, stored], chances[rows, best]
        chances[rows, stored] = np.nextafter(chances[rows, stored], np.float32(1))  # wins a tie
        answered = answers.to_raster(at)[valid] > 0
        chances[answered] = stored[answered, None] == np.arange(values.size)
        window = np.zeros((*at.shape, values.size), np.float32)
        window[valid] = chances
        yield at, window
