"""A Gaussian process on pixels. It regresses each class's indicator, and the largest wins."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from dlss_dask.active.covariance import (
    OWN_WEIGHTS,
    Points,
    ViewScaler,
    covariance,
    curved_strips,
    nearest_gap,
    precise,
)
from dlss_dask.active.examples import Examples, in_turn, ranks
from dlss_dask.active.hyperparameters import likeliest_weights, sharpness
from dlss_dask.active.views import Surroundings, Views
from dlss_dask.phases import Arrays
from dlss_dask.threads import one_thread

MOST_CENTRES = 1000
"""The model's size, and so the time to paint a pixel. Up to this many examples it is exact."""
_WITNESSES = 256  # the examples that weigh the kernels; their cost is cubic
_OWN_NOISE = 0.1  # with the kernels on a pixel's own spectrum alone
_TRIAL, _TRIAL_CENTRES = 1500, 200  # examples and centres that are enough to compare kernels
_LEAST_NOISE = 0.005
_JITTER = 1e-6
_HELD_OUT = 3000  # examples, which is ample for one factor
_AT_ONCE = 4096  # pixels, which bounds the temporary arrays


@dataclass(frozen=True)
class GaussianProcess:
    """All that is needed to paint a pixel from its views. It is only arrays, under 1 MB."""

    lens: ViewScaler
    values: np.ndarray
    """Each class's value in the map."""
    weights: np.ndarray
    centres: np.ndarray
    """The `spaces` of the examples that it keeps."""
    by_centre: np.ndarray
    by_graph: np.ndarray
    by_feature: np.ndarray
    """Each class's coefficients for the curved kernels and the two linear ones."""
    sharpness: np.ndarray

    def arrays(self) -> Arrays:
        own = asdict(self)
        return dict(own.pop("lens") | own)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "GaussianProcess":
        own: dict[str, Any] = dict(arrays)
        return cls(ViewScaler(own.pop("centre"), own.pop("maps")), **own)

    def scores(self, points: Points) -> np.ndarray:
        """(pixel, class)."""
        found = points.graph @ self.by_graph + points.linear @ self.by_feature
        for rows, strip in curved_strips(points.spaces, self.centres, self.weights):
            found[rows] += strip @ self.by_centre
        return np.asarray(found)

    def _softmax(self, scores: np.ndarray) -> np.ndarray:
        found = np.exp((scores - scores.max(axis=1, keepdims=True)) * np.float32(self.sharpness))
        return np.asarray(found / found.sum(axis=1, keepdims=True))

    def chances(self, views: Views) -> np.ndarray:
        """(pixel, class): the chance that each class is the right one."""
        return self._softmax(self.scores(self.lens.points(views)))

    def strangeness(self, points: Points, scores: np.ndarray) -> np.ndarray:
        """How far pixels lie from every example, and the more so where no class claims them."""
        return np.asarray(
            nearest_gap(points, self.centres) * np.exp(-scores.max(axis=1).clip(0, 1))
        )

    def paint(
        self, around: Surroundings, pixels: np.ndarray, strangeness: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's class value and confidence, which is 0 while there is only one class.

        `strangeness`, if given, is filled in too.
        """
        values, confidence = np.zeros(len(pixels), int), np.zeros(len(pixels), np.float32)
        for start in range(0, len(pixels), _AT_ONCE):
            part = slice(start, start + _AT_ONCE)
            scores = self.scores(points := self.lens.points(around.views(pixels[part])))
            values[part] = self.values[scores.argmax(axis=1)]
            confidence[part] = self._softmax(scores).max(axis=1) * (self.values.size > 1)
            if strangeness is not None:
                strangeness[part] = self.strangeness(points, scores)
        return values, confidence


class Fit(NamedTuple):
    """A model, and what it makes of each of its examples when that one's group is left out."""

    model: GaussianProcess
    examples: Examples
    held_out: np.ndarray
    """(example, class) scores; NaN where not found, or where no other group has the class."""


def _held_out(examples: Examples, rows: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The residuals with each group left out. The products of `rows` are the hat matrix."""
    found = np.full_like(residuals, np.nan)
    pairs = np.unique(np.column_stack([examples.values, examples.groups]), axis=0)
    values, counts = np.unique(pairs[:, 0], return_counts=True)
    backed = np.isin(examples.values, values[counts > 1])
    alone = np.bincount(examples.groups)[examples.groups] == 1
    single = backed & alone
    found[single] = residuals[single] / (1 - np.square(rows[single]).sum(axis=1))[:, None]
    left = _HELD_OUT
    for group in np.random.default_rng(0).permutation(np.unique(examples.groups[backed & ~alone])):
        if (members := np.flatnonzero(examples.groups == group)).size <= min(left, MOST_CENTRES):
            system = np.eye(members.size) - rows[members] @ rows[members].T
            found[members], left = np.linalg.solve(system, residuals[members]), left - members.size
    return found


def _targets(examples: Examples) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The classes' values, each example's class from 0, and its centred indicators."""
    values, classes = np.unique(examples.values, return_inverse=True)
    return values, classes, np.eye(values.size)[classes] - 1 / values.size


def _fit(
    lens: ViewScaler, examples: Examples, kept: np.ndarray, weights: np.ndarray, noise: float
) -> Fit:
    """The `kept` examples are the inducing points."""
    values, classes, targets = _targets(examples)
    points = precise(lens.points(examples.views))
    centres = points.take(np.sort(kept))
    prior = covariance(centres, centres, weights) + _JITTER * np.eye(centres.size)
    root = linalg.cholesky(prior, lower=True, check_finite=False)
    precision = np.sqrt(examples.weights / (noise + _LEAST_NOISE))[:, None]
    design = precision * covariance(points, centres, weights)
    design = linalg.solve_triangular(root, design.T, lower=True, overwrite_b=True)
    posterior = linalg.cholesky(design @ design.T + np.eye(centres.size), lower=True)
    design = linalg.solve_triangular(posterior, design, lower=True, overwrite_b=True)
    fitted = design @ (precision * targets)
    by_centre = linalg.solve_triangular(posterior, fitted, lower=True, trans=1)
    by_centre = linalg.solve_triangular(root, by_centre, lower=True, trans=1)

    residuals = precision * targets - design.T @ fitted
    held_out = targets - _held_out(examples, design.T, residuals) / precision
    tested = np.isfinite(held_out[:, 0])
    totals = np.bincount(examples.groups, examples.weights)
    votes = examples.weights / np.maximum(totals, 1)[examples.groups]
    by_graph = weights[0] * centres.graph.T @ by_centre
    by_feature = weights[1] * centres.linear.T @ by_centre
    arrays = [part.astype(np.float32) for part in (centres.spaces, by_centre, by_graph, by_feature)]
    arrays.append(np.array(sharpness(held_out[tested], classes[tested], votes[tested])))
    return Fit(GaussianProcess(lens, values, weights, *arrays), examples, held_out)


def _agreeing(lesson: Fit) -> int:
    found = lesson.model.values[lesson.held_out.argmax(axis=1)]
    return int(((found == lesson.examples.values) & np.isfinite(lesson.held_out[:, 0])).sum())


@one_thread()
def learn(lens: ViewScaler, examples: Examples) -> Fit:
    """Fit a model to one or more examples.

    The kernels on a pixel's surroundings can learn a few polygons by heart. So with polygons, those
    on its own spectrum are used alone if they do better on polygons that are held out.
    """
    order = in_turn(examples.values, examples.groups)
    witnesses = order[ranks(examples.groups[order]) == 0][:_WITNESSES]
    points, targets = lens.points(examples.views[witnesses]), _targets(examples)[2][witnesses]
    choices = [likeliest_weights(points, targets), (OWN_WEIGHTS, _OWN_NOISE)]
    if np.unique(examples.groups).size < len(examples):
        some = examples[order[:_TRIAL]]
        trials = [_fit(lens, some, np.arange(_TRIAL_CENTRES)[: len(some)], *one) for one in choices]
        if _agreeing(trials[1]) > _agreeing(trials[0]):
            choices.reverse()
    return _fit(lens, examples, order[:MOST_CENTRES], *choices[0])
