"""The classifier: two stacked Gaussian processes, calibrated, and a novelty detector."""

from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np

from dlss_dask.active.covariance import SPECTRAL_WEIGHTS, KernelInputs, Scaler, as_float64
from dlss_dask.active.descriptors import Descriptors, DescriptorWindow
from dlss_dask.active.examples import Examples, group_ranks, stratified_order
from dlss_dask.active.gaussian_process import (
    GaussianProcess,
    Hyperparameters,
    fit_gaussian_process,
    fit_hyperparameters,
    indicators,
)
from dlss_dask.active.novelty import NoveltyDetector, SceneSample, chance_of_a_taught_class
from dlss_dask.phases import Arrays
from dlss_dask.threads import one_thread

MAX_INDUCING_POINTS = 600
"""They set the model's size and the time to predict. Up to this many examples it is exact."""
_FEW_INDUCING_POINTS, _FEW_ERRORS = 128, 0.003
"""So few do for many answers if cross-validation then finds at most this share of errors."""
_TUNING_SIZE = 256  # examples that the hyperparameters are fitted to; their cost is cubic
_SPECTRAL_NOISE = 0.1
_BATCH_SIZE = 4096  # pixels, which bounds the temporary arrays
_SHARPNESS, _SHARPNESS_WIDTH = 5.0, 0.35
"""Scores times this are log odds, as found over the scenes of docs/method.md; its log's spread."""
_LABEL_NOISE = 0.03  # so that one slip does not flatten all confidence
_STACKING_SHARPNESS = 8.0  # counts held-out errors, and near misses a little
_USUAL_SHARE = 0.7  # of the context, until held-out errors speak against it
_AREA_BIAS = 0.45  # areas are drawn away from edges, so their errors overstate that share by this


def _softmax(odds: np.ndarray) -> np.ndarray:
    """Along the first axis. Importing SciPy's would slow every command."""
    chances = np.exp(odds - odds.max(axis=0))
    return np.asarray(chances / chances.sum(axis=0))


class Prediction(NamedTuple):
    """What the classifier says of some pixels."""

    values: np.ndarray
    confidence: np.ndarray
    """The chance that the value is right. It is 0 while there is only one class."""
    novelty: np.ndarray
    probabilities: np.ndarray
    """(pixel, class), summing to 1. They are more even where a pixel is novel."""


@dataclass(frozen=True)
class Classifier:
    """A fitted classifier. The class whose two scores add up to the most wins."""

    scaler: Scaler
    values: np.ndarray
    """Each class's value in the map."""
    contextual: GaussianProcess
    """On a pixel, its surroundings and the graph."""
    spectral: GaussianProcess
    """On the pixel alone. It keeps rivers and borders where the image has them."""
    sharpness: float
    """The inverse temperature of the softmax."""
    detector: NoveltyDetector

    def arrays(self) -> Arrays:
        """It is only arrays, under 1 MB."""
        parts = {
            "contextual": self.contextual._asdict(),
            "spectral": self.spectral._asdict(),
            "novel": self.detector.arrays(),
        }
        found = {f"{name}_{key}": part[key] for name, part in parts.items() for key in part}
        found |= {"values": self.values, "sharpness": np.array(self.sharpness)}
        return found | asdict(self.scaler)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Classifier":
        contextual, spectral = (
            GaussianProcess(*(arrays[f"{name}_{key}"] for key in GaussianProcess._fields))
            for name in ("contextual", "spectral")
        )
        novel = {key.removeprefix("novel_"): part for key, part in arrays.items()}
        detector = NoveltyDetector.from_arrays(novel)
        scaler, sharpness = Scaler(arrays["centre"], arrays["maps"]), float(arrays["sharpness"])
        return cls(scaler, arrays["values"], contextual, spectral, sharpness, detector)

    def decision_function(self, points: KernelInputs) -> np.ndarray:
        """(pixel, class)."""
        found = self.contextual.decision_function(points)
        return np.asarray(found + self.spectral.decision_function(points))

    def predict(self, descriptors: Descriptors) -> Prediction:
        scores = self.decision_function(self.scaler.transform(descriptors))
        chances = _softmax(self.sharpness * scores.T)
        novelty = self.detector.novelty(descriptors)
        taught = chance_of_a_taught_class(novelty)
        confidence = chances.max(axis=0) * taught * (self.values.size > 1)
        chances = chances * taught + (1 - taught) / self.values.size
        return Prediction(self.values[scores.argmax(axis=1)], confidence, novelty, chances.T)

    def predict_window(self, padded: DescriptorWindow, pixels: np.ndarray) -> Prediction:
        """The same for any number of rows of (row, col)."""
        # The graph's part of the scores is found once for each node, not for each pixel.
        by_node, same = padded.basis @ self.contextual.by_graph, np.eye(self.values.size, dtype="f")
        short = replace(
            self,
            contextual=self.contextual._replace(by_graph=same),
            spectral=self.spectral._replace(by_graph=0 * same),
        )
        parts = [
            short.predict(padded.descriptors(pixels[start : start + _BATCH_SIZE], by_node))
            for start in range(0, max(len(pixels), 1), _BATCH_SIZE)
        ]
        return Prediction(*map(np.concatenate, zip(*parts, strict=True)))


class Fit(NamedTuple):
    """A fitted model, with its examples and their leave-group-out cross-validation scores."""

    model: Classifier
    examples: Examples
    held_out: np.ndarray
    """(example, class) scores; NaN where not found, or where no other group has the class."""


def fit_sharpness(held_out: np.ndarray, classes: np.ndarray, weights: np.ndarray) -> float:
    """Temperature scaling: the factor on held-out scores that best calibrates their softmax."""
    right = held_out.argmax(axis=1) == classes
    behind = held_out - held_out.max(axis=1, keepdims=True)
    logs = np.linspace(-1.5, 1.5, 31)
    costs = (logs / _SHARPNESS_WIDTH) ** 2 / 2
    for place, factor in enumerate(_SHARPNESS * np.exp(logs)):
        chance = (1 - _LABEL_NOISE) / np.exp(factor * behind).sum(axis=1)
        costs[place] -= weights @ np.log(np.where(right, chance, 1 - chance))
    return float(_SHARPNESS * np.exp(logs[costs.argmin()]))


def fit_context_share(
    held_out: list[np.ndarray], classes: np.ndarray, votes: np.ndarray, usual: float
) -> float:
    """Stacking: the contextual scores' share that makes the fewest held-out errors."""
    shares = np.linspace(0, 1, 11)
    costs = (2 * (shares - usual)) ** 2
    for place, share in enumerate(shares if classes.size else ()):
        scores = share * held_out[0] + (1 - share) * held_out[1]
        costs[place] -= (
            votes @ _softmax(_STACKING_SHARPNESS * scores.T)[classes, range(classes.size)]
        )
    return float(shares[costs.argmin()])


def _stacked_processes(
    points: KernelInputs, examples: Examples, inducing: np.ndarray, tuned: Hyperparameters | None
) -> tuple[GaussianProcess, GaussianProcess, np.ndarray]:
    """The contextual and the spectral process in their shares, and their held-out scores."""
    few = inducing[: MAX_INDUCING_POINTS // 2]
    spectral, held_out = fit_gaussian_process(
        points, examples, few, SPECTRAL_WEIGHTS, _SPECTRAL_NOISE, hinge=True
    )
    if tuned is None:
        return spectral.times(0), spectral, held_out
    contextual, scores = fit_gaussian_process(points, examples, inducing, *tuned)
    tested, groups = np.isfinite(held_out[:, 0]), examples.groups
    votes = examples.weights / np.sqrt(np.maximum(np.bincount(groups, examples.weights), 1))[groups]
    in_area = np.bincount(groups)[groups] > 1
    usual = _USUAL_SHARE - _AREA_BIAS * np.average(in_area & tested, weights=examples.weights)
    classes = np.unique(examples.values, return_inverse=True)[1]
    both = [scores[tested], held_out[tested]]
    share = fit_context_share(both, classes[tested], votes[tested], float(usual))
    held_out = share * scores + (1 - share) * held_out
    return contextual.times(share), spectral.times(1 - share), held_out


@one_thread()
def fit_classifier(
    scaler: Scaler, examples: Examples, context: bool = True, scene: SceneSample | None = None
) -> Fit:
    """Fit a classifier to one or more examples. Without `context`, only a pixel itself counts."""
    values, classes = np.unique(examples.values, return_inverse=True)
    order, groups = stratified_order(examples.values, examples.groups), examples.groups
    points, tuned = as_float64(scaler.transform(examples.descriptors)), None
    if context:
        subset = order[group_ranks(groups[order]) == 0][:_TUNING_SIZE]
        tuned = fit_hyperparameters(points.take(subset), indicators(examples.values)[subset])
    may_do = [_FEW_INDUCING_POINTS] * (len(examples) > 3 * _FEW_INDUCING_POINTS)
    for count in (*may_do, MAX_INDUCING_POINTS):
        contextual, spectral, held_out = _stacked_processes(points, examples, order[:count], tuned)
        tested = np.isfinite(held_out[:, 0])
        wrong = held_out[tested].argmax(axis=1) != classes[tested]
        if np.unique(classes[tested]).size == values.size and wrong.mean() <= _FEW_ERRORS:
            break
    votes = examples.weights / np.maximum(np.bincount(groups, examples.weights), 1)[groups]
    sharpness = fit_sharpness(held_out[tested], classes[tested], votes[tested])
    detector = NoveltyDetector.fit(examples, order[: MAX_INDUCING_POINTS // 2], context, scene)
    model = Classifier(scaler, values, contextual, spectral, sharpness, detector)
    return Fit(model, examples, held_out)
