"""Gaussian process regression of each class's indicator, with leave-group-out cross-validation."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from dlss_dask.active.covariance import (
    PRIOR_WEIGHTS,
    SPECTRAL_WEIGHTS,
    KernelInputs,
    Scaler,
    as_float64,
    cauchy_strips,
    covariance,
    kernel_matrices,
    nearest_squared_distance,
)
from dlss_dask.active.descriptors import Descriptors, DescriptorWindow
from dlss_dask.active.examples import Examples, group_ranks, stratified_order
from dlss_dask.phases import Arrays
from dlss_dask.threads import one_thread

MAX_INDUCING_POINTS = 1000
"""They set the model's size and the time to predict. Up to this many examples it is exact."""
_TUNING_SIZE = 256  # examples that the hyperparameters are fitted to; their cost is cubic
_SPECTRAL_NOISE = 0.1  # with the kernels on a pixel's own spectrum alone
_TRIAL, _TRIAL_CENTRES = 1500, 200  # examples and inducing points, enough to compare kernels
_MIN_NOISE = 0.005
_JITTER = 1e-6
_HELD_OUT = 3000  # examples, which is ample for one factor
_BATCH_SIZE = 4096  # pixels, which bounds the temporary arrays
PRIOR_NOISE = 0.05
"""The variance of an answer, beside a total of about 2.5 for the kernels."""
_PRIOR_WIDTH = 1.5  # of the log weights; a few answers then move them little
_MAX_CONTRASTS = 3  # many classes are not as many independent observations
_STEPS = 15  # the weights need not be exact
_SHARPNESS, _SHARPNESS_WIDTH = 5.0, 0.35
"""Scores times this are log odds, as found over the scenes of docs/method.md; its log's spread."""
_LABEL_NOISE = 0.03  # so that one slip does not flatten all confidence


def fit_hyperparameters(points: KernelInputs, targets: np.ndarray) -> tuple[np.ndarray, float]:
    """The kernels' weights and the noise that maximise marginal likelihood times prior."""
    from scipy import optimize  # a `segment` without answers should not wait for it

    count, classes = targets.shape
    if classes < 2 or not targets.any():
        return PRIOR_WEIGHTS, PRIOR_NOISE
    parts = np.vstack([kernel_matrices(points), np.eye(count)[None]]).reshape(-1, count * count)
    prior, contrasts = np.log([*PRIOR_WEIGHTS, PRIOR_NOISE]), min(classes - 1, _MAX_CONTRASTS)

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        """With the overall scale at its best."""
        root = linalg.cholesky((np.exp(logs) @ parts).reshape(count, count), check_finite=False)
        inverse = linalg.lapack.dpotri(root)[0]
        inverse += np.triu(inverse, 1).T
        solved = inverse @ targets
        fit, off = np.sum(solved * targets), (logs - prior) / _PRIOR_WIDTH
        value = count / 2 * np.log(fit) + np.log(root.diagonal()).sum()
        slope = np.exp(logs) / 2 * (parts @ (inverse - count / fit * solved @ solved.T).ravel())
        return contrasts * value + off @ off / 2, contrasts * slope + off / _PRIOR_WIDTH

    bounds, options = [(at - 4, at + 4) for at in prior], {"maxiter": _STEPS, "ftol": 1e-4}
    found = np.exp(optimize.minimize(cost, prior, jac=True, bounds=bounds, options=options).x)
    found *= PRIOR_WEIGHTS.sum() / found[:-1].sum()
    return found[:-1], float(found[-1])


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


@dataclass(frozen=True)
class GaussianProcess:
    """A fitted sparse Gaussian process (subset of regressors). The class that scores most wins.

    It is only arrays, under 1 MB, which a store keeps under these field names.
    """

    scaler: Scaler
    values: np.ndarray
    """Each class's value in the map."""
    weights: np.ndarray
    centres: np.ndarray
    """The `spaces` of the inducing points."""
    by_centre: np.ndarray
    by_graph: np.ndarray
    by_feature: np.ndarray
    """Each class's coefficients for the Cauchy kernels and the two linear ones."""
    sharpness: np.ndarray
    """The inverse temperature of the softmax."""

    def arrays(self) -> Arrays:
        own = asdict(self)
        return dict(own.pop("scaler") | own)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "GaussianProcess":
        own: dict[str, Any] = dict(arrays)
        return cls(Scaler(own.pop("centre"), own.pop("maps")), **own)

    def decision_function(self, points: KernelInputs) -> np.ndarray:
        """(pixel, class)."""
        found = points.graph @ self.by_graph + points.linear @ self.by_feature
        for rows, strip in cauchy_strips(points.spaces, self.centres, self.weights):
            found[rows] += strip @ self.by_centre
        return np.asarray(found)

    def _softmax(self, scores: np.ndarray) -> np.ndarray:
        found = np.exp((scores - scores.max(axis=1, keepdims=True)) * np.float32(self.sharpness))
        return np.asarray(found / found.sum(axis=1, keepdims=True))

    def predict_proba(self, descriptors: Descriptors) -> np.ndarray:
        """(pixel, class): the probability of each class."""
        return self._softmax(self.decision_function(self.scaler.transform(descriptors)))

    def novelty_score(self, points: KernelInputs, scores: np.ndarray) -> np.ndarray:
        """How far pixels lie from every example, and the more so where no class claims them."""
        distance = nearest_squared_distance(points, self.centres)
        return np.asarray(distance * np.exp(-scores.max(axis=1).clip(0, 1)))

    def predict(
        self, padded: DescriptorWindow, pixels: np.ndarray, novelty: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's class value and confidence, which is 0 while there is only one class.

        `novelty`, if given, is filled in too.
        """
        values, confidence = np.zeros(len(pixels), int), np.zeros(len(pixels), np.float32)
        for start in range(0, len(pixels), _BATCH_SIZE):
            part = slice(start, start + _BATCH_SIZE)
            points = self.scaler.transform(padded.descriptors(pixels[part]))
            scores = self.decision_function(points)
            values[part] = self.values[scores.argmax(axis=1)]
            confidence[part] = self._softmax(scores).max(axis=1) * (self.values.size > 1)
            if novelty is not None:
                novelty[part] = self.novelty_score(points, scores)
        return values, confidence


class Fit(NamedTuple):
    """A fitted model, with its examples and their leave-group-out cross-validation scores."""

    model: GaussianProcess
    examples: Examples
    held_out: np.ndarray
    """(example, class) scores; NaN where not found, or where no other group has the class."""


def _held_out_residuals(examples: Examples, rows: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Leave-group-out residuals, in closed form. The products of `rows` are the hat matrix."""
    found = np.full_like(residuals, np.nan)
    pairs = np.unique(np.column_stack([examples.values, examples.groups]), axis=0)
    values, counts = np.unique(pairs[:, 0], return_counts=True)
    has_other_group = np.isin(examples.values, values[counts > 1])
    alone = np.bincount(examples.groups)[examples.groups] == 1
    single = has_other_group & alone
    found[single] = residuals[single] / (1 - np.square(rows[single]).sum(axis=1))[:, None]
    left = _HELD_OUT
    groups = np.unique(examples.groups[has_other_group & ~alone])
    for group in np.random.default_rng(0).permutation(groups):
        members = np.flatnonzero(examples.groups == group)
        if members.size <= min(left, MAX_INDUCING_POINTS):
            system = np.eye(members.size) - rows[members] @ rows[members].T
            found[members], left = np.linalg.solve(system, residuals[members]), left - members.size
    return found


def _targets(examples: Examples) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The classes' values, each example's class from 0, and its centred indicators."""
    values, classes = np.unique(examples.values, return_inverse=True)
    return values, classes, np.eye(values.size)[classes] - 1 / values.size


def _fit(
    scaler: Scaler, examples: Examples, kept: np.ndarray, weights: np.ndarray, noise: float
) -> Fit:
    """The `kept` examples are the inducing points."""
    values, classes, targets = _targets(examples)
    points = as_float64(scaler.transform(examples.descriptors))
    centres = points.take(np.sort(kept))
    prior = covariance(centres, centres, weights) + _JITTER * np.eye(centres.size)
    root = linalg.cholesky(prior, lower=True, check_finite=False)
    precision = np.sqrt(examples.weights / (noise + _MIN_NOISE))[:, None]
    design = precision * covariance(points, centres, weights)
    design = linalg.solve_triangular(root, design.T, lower=True, overwrite_b=True)
    posterior = linalg.cholesky(design @ design.T + np.eye(centres.size), lower=True)
    design = linalg.solve_triangular(posterior, design, lower=True, overwrite_b=True)
    fitted = design @ (precision * targets)
    by_centre = linalg.solve_triangular(posterior, fitted, lower=True, trans=1)
    by_centre = linalg.solve_triangular(root, by_centre, lower=True, trans=1)

    residuals = precision * targets - design.T @ fitted
    held_out = targets - _held_out_residuals(examples, design.T, residuals) / precision
    tested = np.isfinite(held_out[:, 0])
    totals = np.bincount(examples.groups, examples.weights)
    votes = examples.weights / np.maximum(totals, 1)[examples.groups]
    by_graph = weights[0] * centres.graph.T @ by_centre
    by_feature = weights[1] * centres.linear.T @ by_centre
    arrays = [part.astype(np.float32) for part in (centres.spaces, by_centre, by_graph, by_feature)]
    arrays.append(np.array(fit_sharpness(held_out[tested], classes[tested], votes[tested])))
    return Fit(GaussianProcess(scaler, values, weights, *arrays), examples, held_out)


def _held_out_correct(fit: Fit) -> int:
    found = fit.model.values[fit.held_out.argmax(axis=1)]
    return int(((found == fit.examples.values) & np.isfinite(fit.held_out[:, 0])).sum())


@one_thread()
def fit_gaussian_process(scaler: Scaler, examples: Examples) -> Fit:
    """Fit a model to one or more examples.

    The kernels on a pixel's surroundings can overfit a few polygons. So with polygons, those on
    its own spectrum are used alone if they do better on polygons that are held out.
    """
    order = stratified_order(examples.values, examples.groups)
    subset = order[group_ranks(examples.groups[order]) == 0][:_TUNING_SIZE]
    points, targets = scaler.transform(examples.descriptors[subset]), _targets(examples)[2][subset]
    choices = [fit_hyperparameters(points, targets), (SPECTRAL_WEIGHTS, _SPECTRAL_NOISE)]
    if np.unique(examples.groups).size < len(examples):
        some = examples[order[:_TRIAL]]
        kept = np.arange(_TRIAL_CENTRES)[: len(some)]
        trials = [_fit(scaler, some, kept, *one) for one in choices]
        if _held_out_correct(trials[1]) > _held_out_correct(trials[0]):
            choices.reverse()
    return _fit(scaler, examples, order[:MAX_INDUCING_POINTS], *choices[0])
