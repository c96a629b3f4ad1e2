"""Learning curves: each strategy gets a truth's labels, but only at the pixels that it asks for."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dlss_dask.active.classifier import fit_classifier
from dlss_dask.active.covariance import Scaler, graph_basis
from dlss_dask.active.descriptors import Descriptors, DescriptorWindow
from dlss_dask.active.examples import Examples
from dlss_dask.active.queries import POOL_SIZE, select_queries
from dlss_dask.baselines.epf import epf
from dlss_dask.diffusion.ambiguity import learn
from dlss_dask.diffusion.method import dlss
from dlss_dask.diffusion.settings import Settings
from dlss_dask.evaluation.metrics import accuracy
from dlss_dask.scene.in_memory import ReducedScene
from dlss_dask.threads import ignoring_warnings

REPEATS = 10
"""Strategies that draw at random are averaged over this many seeds."""
_MAX_SCORED = 100_000  # labelled pixels, whose descriptors are held in memory

Curve = dict[int, float]


def _oa(labels: np.ndarray, truth: np.ndarray) -> float:
    return accuracy(labels, truth, match=False).oa


def _scene_run(
    descriptors: Descriptors, scaler: Scaler, truth: np.ndarray, count: int, seed: int | None
) -> Iterator[float]:
    """The OA after each round of `count` answers, which are chosen at random if there is a seed."""
    random, asked, fit = np.random.default_rng(seed or 0), np.zeros(0, int), None
    while True:
        pool = random.permutation(np.setdiff1d(np.arange(truth.size), asked))[: POOL_SIZE + count]
        picks = list(range(count))
        if seed is None:
            picks = select_queries(count, descriptors[pool], scaler, fit, descriptors[:0])
        asked = np.concatenate([asked, pool[picks[: pool.size]]])
        fit = fit_classifier(scaler, Examples.of_points(descriptors[asked], truth[asked]))
        labels = fit.model.predict(descriptors).values
        labels[asked] = truth[asked]
        yield _oa(labels, truth)


def scene_curves(
    scene: ReducedScene, truth: np.ndarray, count: int, rounds: int
) -> dict[str, Curve]:
    """The Gaussian process, with its own queries and with random ones."""
    pixels = np.argwhere((truth > 0) & (scene.node_map > 0))
    pixels = np.random.default_rng(0).permutation(pixels)[:_MAX_SCORED]
    window = DescriptorWindow(scene.features, scene.node_map, graph_basis(scene.nodes), scene.mnf)
    scaler = Scaler.of(scene.nodes.means, scene.nodes.pixels, scene.mnf)
    descriptors, known = window.descriptors(pixels), truth[tuple(pixels.T)]
    curves = {}
    for name, seeds in (("scene", [None]), ("scene, random pixels", list(range(REPEATS)))):
        runs = [_scene_run(descriptors, scaler, known, count, seed) for seed in seeds]
        curves[name] = {
            count * done: float(np.mean([next(run) for run in runs]))
            for done in range(1, rounds + 1)
        }
    return curves


def paper_curves(
    cube: np.ndarray, truth: np.ndarray, classes: int, extra: list[int]
) -> dict[str, Curve]:
    """Algorithm 3 on the scene as one tile, with `extra` answers after the K for its modes."""
    settings = Settings(classes)
    found = dlss(cube, settings)
    known = truth[found.geometry.spectra.valid]

    def oa(strategy: str, count: int, seed: int) -> float:
        seeded = replace(settings, random_state=seed)
        labels, _ = learn(found, seeded, lambda at: int(known[at]), count, strategy, known > 0)
        return _oa(labels, known)

    return {
        name: {
            classes + count: float(np.mean([oa(strategy, count, seed) for seed in range(repeats)]))
            for count in extra
        }
        for name, strategy, repeats in (
            ("Algorithm 3", "paper", 1),
            ("Algorithm 3, iterated", "iterated", 1),
            ("Algorithm 3, random pixels", "random", REPEATS),
        )
    }


def epf_levels(cube: np.ndarray, truth: np.ndarray) -> dict[str, Curve]:
    """EPF trained on a random 1% and 5% of the labelled pixels."""
    labelled, curves = np.flatnonzero(truth), {}
    for percent in (1, 5):
        count, scores = max(round(labelled.size * percent / 100), 1), []
        for seed in range(REPEATS):
            training = np.zeros_like(truth)
            picked = np.random.default_rng(seed).choice(labelled, count, replace=False)
            training.flat[picked] = truth.flat[picked]
            with ignoring_warnings(Warning):  # folds that hold a single class
                scores.append(_oa(epf(cube, training), truth))
        curves[f"EPF, {percent}%"] = {count: float(np.mean(scores))}
    return curves
