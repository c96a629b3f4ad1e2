"""What the answers say of the learner itself: its kernels' weights, and how far to trust it."""

import numpy as np
from scipy import linalg

from dlss_dask.active.covariance import PRIOR_WEIGHTS, Points, kernels

PRIOR_NOISE = 0.05
"""The variance of an answer, beside a total of about 2.5 for the kernels."""
_PRIOR_WIDTH = 1.5  # of the log weights; a few answers then move them little
_MOST_CONTRASTS = 3  # many classes are not as many independent witnesses
_STEPS = 15  # the weights need not be exact
_SHARPNESS, _SHARPNESS_WIDTH = 5.0, 0.35
"""Scores times this are log odds, as found over the scenes of docs/method.md; its log's spread."""
_WRONG_ANSWERS = 0.03  # so that one slip does not flatten all confidence


def likeliest_weights(points: Points, targets: np.ndarray) -> tuple[np.ndarray, float]:
    """The kernels' weights and the noise that maximise the targets' marginal likelihood."""
    from scipy import optimize  # a `segment` without answers should not wait for it

    count, classes = targets.shape
    if classes < 2 or not targets.any():
        return PRIOR_WEIGHTS, PRIOR_NOISE
    parts = np.concatenate([kernels(points), np.eye(count)[None]]).reshape(-1, count * count)
    prior, contrasts = np.log([*PRIOR_WEIGHTS, PRIOR_NOISE]), min(classes - 1, _MOST_CONTRASTS)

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


def sharpness(held_out: np.ndarray, classes: np.ndarray, weights: np.ndarray) -> float:
    """The factor under which the softmax of held-out scores best tells when they are right."""
    right = held_out.argmax(axis=1) == classes
    behind = held_out - held_out.max(axis=1, keepdims=True)
    logs = np.linspace(-1.5, 1.5, 31)
    costs = (logs / _SHARPNESS_WIDTH) ** 2 / 2
    for place, factor in enumerate(_SHARPNESS * np.exp(logs)):
        chance = (1 - _WRONG_ANSWERS) / np.exp(factor * behind).sum(axis=1)
        costs[place] -= weights @ np.log(np.where(right, chance, 1 - chance))
    return float(_SHARPNESS * np.exp(logs[costs.argmin()]))
