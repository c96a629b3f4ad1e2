"""From seeds to a label for every point: DL, and the two stages of DLSS (Algorithm 2)."""

from typing import Any

import numpy as np

from dlss_dask.compiled import kernel


@kernel
def follow_parents(order: np.ndarray, parent: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """DL: each point without a seed label takes its parent's."""
    labels = seeds.copy()
    for point in order:
        if labels[point] == 0:
            labels[point] = labels[parent[point]]
    return labels


@kernel
def _consensus(
    image: np.ndarray, row: Any, col: Any, radius: int, count_unlabelled: bool, votes: np.ndarray
) -> int:
    """The label of more than half of the window's voters, or 0 (equation 7).

    `image` holds 0 for unlabelled pixels, as the centre is, and `votes.size - 1` for nodata.
    """
    votes[:] = 0
    for y in range(max(row - radius, 0), min(row + radius + 1, image.shape[0])):
        for x in range(max(col - radius, 0), min(col + radius + 1, image.shape[1])):
            votes[image[y, x]] += 1
    voters, best = votes[0] - 1 if count_unlabelled else 0, 1
    for label in range(1, votes.size - 1):
        voters += votes[label]
        if votes[label] > votes[best]:
            best = label
    return best if 2 * votes[best] > voters else 0


@kernel
def two_stage(
    order: np.ndarray,
    parent: np.ndarray,
    seeds: np.ndarray,
    valid: np.ndarray,
    radius: int,
    count_unlabelled: bool,
) -> np.ndarray:
    """DLSS labels for the points, which are the true pixels of the image `valid` in row order.

    Stage 1 gives a point its parent's label unless the spatial consensus disagrees or the parent
    was itself deferred. Stage 2 gives the rest the consensus, or else the parent's label.
    """
    rows, cols = np.nonzero(valid)
    labels = seeds.copy()
    votes = np.zeros(labels.max() + 2, np.int32)
    image = np.full(valid.shape, votes.size - 1, np.int32)
    for point in range(labels.size):
        image[rows[point], cols[point]] = labels[point]
    for last_stage in (False, True):
        for point in order:
            spectral = labels[parent[point]]
            if labels[point] or not (spectral or last_stage):
                continue
            spatial = _consensus(image, rows[point], cols[point], radius, count_unlabelled, votes)
            if last_stage or not spatial or spatial == spectral:
                labels[point] = image[rows[point], cols[point]] = spatial or spectral
    return labels
