"""Pool-based active learning: greedy variance reduction, weighted by margin."""

import numpy as np
from scipy import linalg

from dlss_dask.active.classifier import Fit
from dlss_dask.active.covariance import PRIOR_WEIGHTS, Scaler, covariance, variance
from dlss_dask.active.descriptors import Descriptors
from dlss_dask.active.examples import stratified_order
from dlss_dask.active.novelty import NOVEL
from dlss_dask.threads import one_thread

POOL_SIZE = 3000
"""Candidates: a class of a thousandth of the pixels has a few among them."""
_TARGETS = 1000  # the first of the pool, which stand for the scene
_MAX_SEEN = 300  # of the examples; with more, the margins say all that is needed
_NOISE = 0.15  # the variance of an answer, set high so that one does not settle too much
_SKIP_NOISE = 1.0
"""A skip tells nothing, but pixels like it are as hard to answer, so count as partly seen."""
_MARGIN_SCALE = 0.2  # in deviations; a pixel with a wider margin counts as settled
_SETTLED_WEIGHT = 0.05  # settled ground is still asked about at last: it may hide a class
_EXPLORE_EVERY, _FEWEST_NOVEL = 5, 5
"""Every fifth query goes to pixels unlike anything taught or skipped, if the pool holds five."""
_NOVEL_SHARE = 0.01  # of the scene; if more is novel, it comes first


@one_thread()
def select_queries(
    count: int, pool: Descriptors, scaler: Scaler, fit: Fit | None, skipped: Descriptors
) -> list[int]:
    """Up to `count` rows of a pool that is in random order, the most useful first.

    Each removes the most variance from pixels whose class is unclear. Variance does not depend on
    what is answered, so each pick allows for the picks before it.
    """
    weights, seen, noise = PRIOR_WEIGHTS, skipped[-_MAX_SEEN:], np.zeros(0)
    if fit:
        examples, weights = fit.examples, fit.model.contextual.weights
        examples = examples[stratified_order(examples.values, examples.groups)[:_MAX_SEEN]]
        seen = Descriptors.concatenate([examples.descriptors, seen])
        noise = _NOISE / examples.weights
    noise = np.concatenate([noise, np.full(len(seen) - noise.size, _SKIP_NOISE)])
    points, known = scaler.transform(pool), scaler.transform(seen)
    count, targets = min(count, points.size), slice(_TARGETS)

    root = np.linalg.cholesky(covariance(known, known, weights) + np.diag(noise))
    explained = np.zeros((known.size + count, points.size), np.float32)
    whitening = np.linalg.inv(root).astype(np.float32)
    explained[: known.size] = whitening @ covariance(known, points, weights)
    remaining = np.maximum(variance(points, weights) - np.square(explained).sum(axis=0), 0)
    joint = covariance(points, points.take(targets), weights)
    if known.size:  # in place, and on the transpose, which is in the order that BLAS wants
        own = explained[: known.size]
        joint = linalg.blas.sgemm(
            -1, own[:, targets].T, own.T, beta=1, c=joint.T, trans_b=True, overwrite_c=True
        ).T

    ambiguity = np.ones(points.size)
    if fit and fit.model.values.size > 1:
        second, first = np.sort(fit.model.decision_function(points))[:, -2:].T
        margin = (first - second) / np.sqrt(remaining + _NOISE)
        ambiguity = _SETTLED_WEIGHT + np.exp(-margin / _MARGIN_SCALE)
    joint *= np.sqrt(ambiguity[targets], dtype=np.float32)

    chosen: list[int] = []
    for step in range(known.size, known.size + count):
        gain = np.einsum("ij,ij->i", joint, joint) / (remaining + _NOISE)
        gain[chosen] = -1
        if fit and ((explore := (step + 1) % _EXPLORE_EVERY == 0) or not chosen):
            asked = Descriptors.concatenate([skipped[-_MAX_SEEN:], pool[np.array(chosen, int)]])
            novel = fit.model.detector.having_seen(asked).novelty(pool) > NOVEL
            if novel.sum() >= _FEWEST_NOVEL if explore else novel[:POOL_SIZE].mean() > _NOVEL_SHARE:
                gain[~novel] = -1
        chosen.append(pick := int(gain.argmax()))
        if len(chosen) == count:
            break
        column = covariance(points, points.take([pick]), weights)[:, 0]
        column -= explained[:step, pick] @ explained[:step]
        explained[step] = column = column / np.float32(np.sqrt(remaining[pick] + _NOISE))
        remaining = np.maximum(remaining - column**2, 0)
        along = column[targets] * np.sqrt(ambiguity[targets], dtype=np.float32)
        joint = linalg.blas.sger(-1, along, column, a=joint.T, overwrite_a=True).T
    return chosen
