"""OA, AA and Cohen's κ over the labelled pixels."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment


class Scores(NamedTuple):
    """Overall accuracy, average accuracy and Cohen's κ; NaN where no pixel is labelled."""

    oa: float
    aa: float
    kappa: float
    pixels: int


def pair_counts(labels: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Rows of (label, truth, pixels) where both are above 0. Those of several windows stack."""
    both = (labels > 0) & (truth > 0)
    codes = labels[both].astype(np.int64) << 32 | truth[both].astype(np.int64)
    codes, counts = np.unique(codes, return_counts=True)
    return np.column_stack([codes >> 32, codes & 0xFFFFFFFF, counts])


def _contingency_table(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    labels, rows = np.unique(pairs[:, 0], return_inverse=True)
    classes, columns = np.unique(pairs[:, 1], return_inverse=True)
    table = np.zeros((labels.size, classes.size))
    np.add.at(table, (rows, columns), pairs[:, 2])
    return labels, classes, table


def hungarian_matching(pairs: np.ndarray) -> dict[int, int]:
    """The one-to-one assignment of labels to truth classes that agrees most (Hungarian method)."""
    labels, classes, table = _contingency_table(pairs)
    rows, columns = linear_sum_assignment(table, maximize=True)
    return dict(zip(labels[rows].tolist(), classes[columns].tolist(), strict=True))


def scores_of(pairs: np.ndarray, *, match: bool = True) -> Scores:
    """Scores from `pair_counts`. With `match`, labels are first assigned to truth classes."""
    if not len(pairs):
        return Scores(np.nan, np.nan, np.nan, 0)
    labels, classes, table = _contingency_table(pairs)
    if match:
        rows, columns = linear_sum_assignment(table, maximize=True)
    else:
        _, rows, columns = np.intersect1d(labels, classes, return_indices=True)
    total, sizes = table.sum(), table.sum(axis=0)
    correct = table[rows, columns]
    oa = correct.sum() / total
    chance = table.sum(axis=1)[rows] @ sizes[columns] / total**2
    kappa = (oa - chance) / (1 - chance) if chance < 1 else 1.0
    aa = (correct / sizes[columns]).sum() / classes.size
    return Scores(float(oa), float(aa), float(kappa), int(total))


def accuracy(labels: np.ndarray, truth: np.ndarray, *, match: bool = True) -> Scores:
    """Score a label map against a truth of the same shape, in which 0 is unlabelled."""
    return scores_of(pair_counts(labels, truth), match=match)


def align_labels(labels: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """`labels` renumbered as their matched truth classes; the rest get numbers above those."""
    assigned = hungarian_matching(pair_counts(labels, truth)) | {0: 0}
    values, inverse = np.unique(labels, return_inverse=True)
    spare = int(truth.max(initial=0)) + 1
    return np.array([assigned.get(int(v), spare + i) for i, v in enumerate(values)])[inverse]
