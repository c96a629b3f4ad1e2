"""Gaussian process regression of each class's indicator, with leave-group-out cross-validation."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from dlss_dask.active.covariance import (
    PRIOR_WEIGHTS,
    KernelInputs,
    covariance,
    kernel_matrices,
    space_terms,
)
from dlss_dask.active.distance_loops import cauchy_scores
from dlss_dask.active.examples import Examples

_MIN_NOISE = 0.005
_JITTER = 1e-6
_HELD_OUT, _LARGEST_GROUP = 3000, 1000  # examples, which is ample for two factors
PRIOR_NOISE = 0.05
"""The variance of an answer, beside a total of about 2.5 for the kernels."""
_PRIOR_WIDTH = 1.5  # of the log weights; a few answers then move them little
_MAX_CONTRASTS = 3  # many classes are not as many independent observations
_STEPS = 15  # the weights need not be exact
_HINGE_STEPS = 40  # nor need the hinge loss be at its least

Hyperparameters = tuple[np.ndarray, float]


def fit_hyperparameters(points: KernelInputs, targets: np.ndarray) -> Hyperparameters:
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


class GaussianProcess(NamedTuple):
    """A fitted sparse Gaussian process (subset of regressors), with a score for each class."""

    weights: np.ndarray
    centres: np.ndarray
    """The `spaces` of the inducing points, as far as they have a weight."""
    by_centre: np.ndarray
    by_graph: np.ndarray
    by_feature: np.ndarray
    """Each class's coefficients for the Cauchy kernels and the two linear ones."""

    def times(self, factor: float) -> "GaussianProcess":
        """With its scores scaled. At 0 it keeps no inducing point, and costs no time."""
        kept, scale = slice(None if factor else 0), np.float32(factor)
        scaled = (scale * part for part in (self.by_centre[kept], self.by_graph, self.by_feature))
        return GaussianProcess(self.weights, self.centres[:, kept], *scaled)

    def decision_function(self, points: KernelInputs) -> np.ndarray:
        """(pixel, class)."""
        found = self.by_graph.T @ points.graph.T + self.by_feature.T @ points.linear.T
        if len(self.by_centre):
            terms = space_terms(self.weights)
            found += cauchy_scores(points.spaces, self.centres, terms, self.by_centre)
        return np.asarray(found.T)  # in Fortran order, since NumPy is slow along short rows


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
        if members.size <= min(left, _LARGEST_GROUP):
            system = np.eye(members.size) - rows[members] @ rows[members].T
            found[members], left = np.linalg.solve(system, residuals[members]), left - members.size
    return found


def indicators(values: np.ndarray) -> np.ndarray:
    """(example, class): 1 for its own class and 0 for the others, less their mean."""
    known, classes = np.unique(values, return_inverse=True)
    return np.asarray(np.eye(known.size)[classes] - 1 / known.size)


def fit_gaussian_process(
    points: KernelInputs,
    examples: Examples,
    inducing: np.ndarray,
    weights: np.ndarray,
    noise: float,
    hinge: bool = False,
) -> tuple[GaussianProcess, np.ndarray]:
    """Fit to the examples, whose float64 `points` these are. `inducing` names some of them.

    Also returns their leave-group-out scores, which are NaN where not found, or where no other
    group has the class. With `hinge`, a score beyond its target costs nothing, as in an SVM. The
    held-out scores are still those of least squares.
    """
    targets, centres = indicators(examples.values), points.take(np.sort(inducing))
    centres = centres._replace(spaces=centres.spaces[: (len(weights) - 2) // 2])
    prior = covariance(centres, centres, weights) + _JITTER * np.eye(centres.size)
    root = linalg.cholesky(prior, lower=True, check_finite=False)
    precision = np.sqrt(examples.weights / (noise + _MIN_NOISE))[:, None]
    design = precision * covariance(points, centres, weights)
    design = linalg.solve_triangular(root, design.T, lower=True, overwrite_b=True)
    posterior = linalg.cholesky(design @ design.T + np.eye(centres.size), lower=True)
    design = linalg.solve_triangular(posterior, design, lower=True, overwrite_b=True)
    fitted = design @ (wanted := precision * targets)
    residuals = wanted - design.T @ fitted
    held_out = targets - _held_out_residuals(examples, design.T, residuals) / precision
    for _ in range(_HINGE_STEPS * hinge):
        scores = design.T @ fitted
        fitted = design @ np.where((scores > wanted) == (targets > 0), scores, wanted)

    by_centre = linalg.solve_triangular(posterior, fitted, lower=True, trans=1)
    by_centre = linalg.solve_triangular(root, by_centre, lower=True, trans=1)
    by_graph = weights[0] * centres.graph.T @ by_centre
    by_feature = weights[1] * centres.linear.T @ by_centre
    arrays = (centres.spaces, by_centre, by_graph, by_feature)
    return GaussianProcess(weights, *(part.astype(np.float32) for part in arrays)), held_out
