"""A store's classes as scoring sees them, paired with a truth's."""

import numpy as np

from dlss_dask.active.class_names import class_number
from dlss_dask.evaluation.pairing import Categories, Category, Pairing, best_match, pair_taught
from dlss_dask.store.answers.replay import Answers
from dlss_dask.store.result import Result

TAUGHT = "taught_labels"


def pair_classes(
    result: Result,
    name: str,
    answers: Answers,
    truth: Categories,
    pairs: np.ndarray,
    weights: np.ndarray,
) -> Pairing:
    """The pairing for one map. `pairs` holds rows of (map, truth) values."""
    if name != TAUGHT:
        clusters = {one.value: Category(one.name) for one in result.classes(name)}
        return best_match(clusters, truth, pairs, weights)
    numbers = {one.value: one.numbers for one in answers.registry}
    mapped = {
        one.value: Category(
            one.name,
            frozenset([*filter(None, [class_number(one.name)]), *numbers.get(one.value, ())]),
        )
        for one in result.classes(name)
        if one.pixels or one.value in answers.counts
    }
    return pair_taught(mapped, truth, pairs, weights)
