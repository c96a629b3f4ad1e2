"""The paper's active learning (Algorithm 3): ask where the two nearest modes are equally near."""

from collections.abc import Callable, Mapping

import numpy as np

from dlss_dask.diffusion.labelling import follow_parents
from dlss_dask.diffusion.method import Clustering, propagate_labels, seed_labels
from dlss_dask.diffusion.modes import DensityTree
from dlss_dask.diffusion.settings import Settings

STRATEGIES = ("paper", "iterated", "random")


def _distances(embedding: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    found = [np.linalg.norm(embedding - seed, axis=1) for seed in embedding[seeds]]
    return np.reshape(found, (len(seeds), len(embedding))).T


def ambiguity(embedding: np.ndarray, seeds: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """F_t (equation 8): the gap between the diffusion distances to the two nearest classes."""
    distances = _distances(embedding, seeds)
    nearest = [distances[:, classes == kind].min(axis=1) for kind in np.unique(classes)]
    if len(nearest) < 2:  # nothing is ambiguous, so the furthest points come first
        return -distances.min(axis=1, initial=np.inf)
    first, second = np.sort(nearest, axis=0)[:2]
    return np.asarray(second - first)


def most_ambiguous_first(found: Clustering) -> np.ndarray:
    """The points in order of rising F_t."""
    gaps = ambiguity(found.embedding, found.modes, np.arange(found.modes.size))
    return np.argsort(gaps, kind="stable")


def label_from_answers(
    tree: DensityTree, known: Mapping[int, int], valid: np.ndarray, settings: Settings
) -> np.ndarray:
    """Label as DLSS does, seeded with the `known` class of some points, the densest among them."""
    values, classes = np.unique(list(known.values()), return_inverse=True)
    seeds = np.zeros(tree.order.size, np.int32)
    seeds[list(known)] = classes + 1
    return np.asarray(values[propagate_labels(tree, seeds, valid, settings) - 1])


def learn(
    found: Clustering,
    settings: Settings,
    oracle: Callable[[int], int],
    count: int,
    strategy: str,
    allowed: np.ndarray,
) -> tuple[np.ndarray, list[int]]:
    """Ask `oracle` about each mode and `count` more points. Returns the labels and those asked.

    The paper leaves open how modes get class ids; here they are asked for, each at the densest
    allowed point of its cluster. The oracle returns 0 where it does not know.
    """
    tree, allowed = found.tree, allowed.copy()
    asked: list[int] = []
    answers: dict[int, int] = {}

    def ask(ranking: np.ndarray) -> int:
        for point in ranking[allowed[ranking]][:1].tolist():
            allowed[point] = False
            asked.append(point)
            if value := oracle(point):
                answers[point] = value
                return value
        return 0

    clusters = follow_parents(tree.order, tree.parent, seed_labels(allowed.size, found.modes))
    at_modes = {
        mode: ask(tree.order[clusters[tree.order] == clusters[mode]])
        for mode in found.modes.tolist()
    }
    named = {mode: value for mode, value in at_modes.items() if value}
    ranking = most_ambiguous_first(found)
    if strategy == "random":
        ranking = np.random.default_rng(settings.random_state).permutation(ranking.size)
    for _ in range(count):
        if strategy == "iterated" and answers:
            seeds, classes = np.array(list((named | answers).items())).T
            ranking = np.argsort(ambiguity(found.embedding, seeds, classes), kind="stable")
        ask(ranking)
    if not answers:
        return np.zeros(allowed.size, int), asked
    points = list(answers)
    for mode in at_modes.keys() - named.keys():
        nearest = _distances(found.embedding, np.array([mode]))[points].argmin()
        named[mode] = answers[points[nearest]]
    return label_from_answers(tree, named | answers, found.geometry.spectra.valid, settings), asked
