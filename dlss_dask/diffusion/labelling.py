"""From seeds to a label for every point: DL, and the two stages of DLSS (Algorithm 2)."""

import numpy as np

from dlss_dask.compiled import kernel


@kernel
def _follow(order: np.ndarray, parent: np.ndarray, labels: np.ndarray) -> None:
    for place in range(order.size):
        point = order[place]
        if labels[point] == 0:
            labels[point] = labels[parent[point]]


def follow_parents(order: np.ndarray, parent: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """DL: each point without a seed label takes its parent's."""
    labels = seeds.copy()
    _follow(order, parent, labels)
    return labels


@kernel
def _label_stage(
    order: np.ndarray,
    parent: np.ndarray,
    places: np.ndarray,
    image: np.ndarray,
    window: np.ndarray,
    votes: np.ndarray,
    count_unlabelled: bool,
    last_stage: bool,
) -> None:
    """Label the flat, padded `image`, in which the points lie at `places`.

    It holds 0 for unlabelled pixels and `votes.size - 1` for nodata. `window` has the offsets of
    the voters. The consensus is the label of more than half of them, or 0 (equation 7).
    """
    for turn in range(order.size):
        here, spectral = places[order[turn]], image[places[parent[order[turn]]]]
        if image[here] or not (spectral or last_stage):
            continue
        for label in range(votes.size):
            votes[label] = 0
        for place in range(window.size):
            votes[np.uint64(image[np.uint64(here + window[place])])] += 1
        voters, best = votes[0] - 1 if count_unlabelled else 0, 1
        for label in range(1, votes.size - 1):
            voters += votes[label]
            if votes[label] > votes[best]:
                best = label
        if 2 * votes[best] <= voters:
            image[here] = spectral
        elif last_stage or best == spectral:
            image[here] = best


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
    down, across = (min(radius, size - 1) for size in valid.shape)
    padded = np.pad(valid, [(down, down), (across, across)])
    window = np.arange(-down, down + 1)[:, None] * padded.shape[1] + np.arange(-across, across + 1)
    places, votes = np.flatnonzero(padded), np.zeros(seeds.max() + 2, np.int64)
    image = np.full(padded.size, votes.size - 1, np.int32)
    image[places] = seeds
    for last_stage in (False, True):
        _label_stage(
            order, parent, places, image, window.ravel(), votes, count_unlabelled, last_stage
        )
    return np.asarray(image[places], seeds.dtype)
