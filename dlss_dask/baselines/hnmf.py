"""Hierarchical clustering by rank-two NMF (Gillis, Kuang and Park, 2015)."""

from typing import NamedTuple

import numpy as np

_HALF_WIDTH = 0.05
"""A split should leave few ratios within this distance of its threshold."""


def _rank_one_energy(table: np.ndarray) -> float:
    return float(np.linalg.eigvalsh(table.T @ table)[-1])


def rank_two_nmf(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Non-negative (rows, 2) coefficients and (2, band) spectra whose product is near `table`.

    Successive projection picks the two extreme rows of the best rank-two approximation.
    """
    plane = np.linalg.eigh(table.T @ table)[1][:, -2:]
    flat = table @ plane
    first = flat[np.square(flat).sum(axis=1).argmax()]
    rest = flat - np.outer(flat @ first, first) / (first @ first or 1)
    spectra = (np.array([first, flat[np.square(rest).sum(axis=1).argmax()]]) @ plane.T).clip(0)
    gram, products = spectra @ spectra.T, table @ spectra.T
    free = products @ np.linalg.pinv(gram)
    # With two unknowns, a solution that is not free lies on the better of the two axes.
    single = products.clip(0) / np.maximum(np.diag(gram), 1e-300)
    single *= np.eye(2)[(single * products).argmax(axis=1)]
    return np.where((free >= 0).all(axis=1, keepdims=True), free, single), spectra


def _threshold(ratios: np.ndarray) -> float:
    """The cut in 0..1 that best trades balanced sides against few ratios nearby."""
    cuts, ratios = np.linspace(0.01, 0.99, 99), np.sort(ratios)
    low, high = (cuts - _HALF_WIDTH).clip(0), (cuts + _HALF_WIDTH).clip(max=1)
    below = np.searchsorted(ratios, cuts) / ratios.size
    near = np.searchsorted(ratios, high, "right") - np.searchsorted(ratios, low)
    with np.errstate(divide="ignore"):
        cost = -np.log(below * (1 - below)) + np.exp(near / ratios.size / (high - low))
    return float(cuts[cost.argmin()])


class _Leaf(NamedTuple):
    """A cluster, and its best split."""

    gain: float
    rows: np.ndarray
    upper: np.ndarray


def _leaf(table: np.ndarray, rows: np.ndarray) -> _Leaf:
    """A cluster, its best split, and how much that would lower the rank-one error."""
    own = table[rows]
    coefficients, _ = rank_two_nmf(own)
    ratios = coefficients[:, 0] / np.maximum(coefficients.sum(axis=1), 1e-300)
    upper = ratios >= _threshold(ratios)
    if upper.all() or not upper.any():
        return _Leaf(-np.inf, rows, upper)
    gain = _rank_one_energy(own[upper]) + _rank_one_energy(own[~upper]) - _rank_one_energy(own)
    return _Leaf(gain, rows, upper)


def hnmf(table: np.ndarray, count: int) -> np.ndarray:
    """Split the leaf with the largest gain until there are `count`. Negative values count as 0."""
    table = table.clip(0).astype(float)
    leaves = [_leaf(table, np.arange(len(table)))]
    while len(leaves) < count:
        leaves.sort(key=lambda leaf: leaf.gain)
        if leaves[-1].gain == -np.inf:
            break
        _, rows, upper = leaves.pop()
        leaves += [_leaf(table, rows[upper]), _leaf(table, rows[~upper])]
    labels = np.zeros(len(table), int)
    for number, leaf in enumerate(leaves):
        labels[leaf.rows] = number
    return labels
