"""The ways to choose the next queries, by name."""

from collections.abc import Callable

import numpy as np

from dlss_dask.errors import check_choice
from dlss_dask.store.answers.answer_log import Answers, Pixel
from dlss_dask.teaching.algorithm_3 import ambiguous_pixels
from dlss_dask.teaching.answered_scene import AnsweredScene

MAX_QUERIES = 2000

Strategy = Callable[[AnsweredScene, Answers, int], list[Pixel]]


def random_pixels(scene: AnsweredScene, answers: Answers, count: int) -> list[Pixel]:
    """Pixels drawn uniformly: the control."""
    random, drawn = np.random.default_rng(len(answers.labels)), []
    for window in scene.space.layout.blocks:
        places = np.argwhere(scene.open_clusters(window, answers)) + window[:2]
        keys = random.random(len(places))
        drawn += [(keys[i], *places[i].tolist()) for i in np.argsort(keys)[:count]]
        drawn = sorted(drawn)[:count]
    return [(row, col) for _, row, col in drawn]


STRATEGIES: dict[str, Strategy] = {
    "scene": AnsweredScene.queries,
    "paper": ambiguous_pixels,
    "random": random_pixels,
}


def strategy_named(name: str) -> Strategy:
    return STRATEGIES[check_choice("strategy", name, STRATEGIES)]
