"""From seeds to a label for every point: DL, and the two stages of DLSS (Algorithm 2)."""

import numpy as np

from dlss_dask.compiled import kernel

SPECK_PIXELS = 3
"""The most pixels in a speck. A field of 2 × 2 is none."""
SPECKLED = 0.02
"""The share of a class in specks from which DL's borders are in doubt. From 0.01 to 0.04 the
paper's scenes score the same."""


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
def _find_specks(
    image: np.ndarray, places: np.ndarray, around: np.ndarray, piece: np.ndarray, speck: np.ndarray
) -> None:
    """Mark the points whose connected piece of one class leaves room in `piece`.

    A piece that touches a 0 of the flat `image` is no speck, since it may be the end of a field.
    """
    for point in range(places.size):
        piece[0], size, step = places[point], 1, 0
        while size < piece.size and step < size * around.size:
            other = piece[step // around.size] + around[step % around.size]
            step += 1
            new = image[other] == image[piece[0]]
            for member in range(size):
                new &= piece[member] != other
            piece[size] = other
            size = size + new if image[other] else piece.size
        speck[point] = size < piece.size


def _doubts(spectral: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which classes the spectra confuse, as specks of one in another show in DL's labels.

    Returns each point's kind, which is its class or 0 in a speck, and a table (kind, class) of the
    labels that a point may get. Where most points are in specks, those are the scene's objects.
    """
    image = np.pad(np.zeros(valid.shape, np.int32), 1)
    image[1:-1, 1:-1][valid] = spectral
    around = np.add.outer(np.arange(-1, 2) * image.shape[1], np.arange(-1, 2)).ravel()
    places, speck = np.flatnonzero(image), np.empty(spectral.size, bool)
    _find_specks(image.ravel(), places, around, np.empty(SPECK_PIXELS + 1, np.int64), speck)
    speck &= speck.mean() < 0.5
    allowed = np.eye(spectral.max() + 1, dtype=bool)
    allowed[0] = True
    if (np.bincount(spectral, speck) > SPECKLED * np.bincount(spectral)).any():
        own, beside = spectral[speck], image.ravel()[places[speck] + around[:, None]]
        allowed[own, beside] = allowed[beside, own] = True
    return np.where(speck, 0, spectral), allowed


@kernel
def _label_stage(
    order: np.ndarray,
    parent: np.ndarray,
    places: np.ndarray,
    image: np.ndarray,
    window: np.ndarray,
    votes: np.ndarray,
    kinds: np.ndarray,
    allowed: np.ndarray,
    count_unlabelled: bool,
    last_stage: bool,
) -> None:
    """Label the flat, padded `image`, in which the points lie at `places`.

    It holds 0 for unlabelled pixels and `votes.size - 1` for nodata. `window` has the offsets of
    the voters. The consensus is the label of more than half of them, or 0 (equation 7).
    `kinds` and `allowed` are those of `_doubts`.
    """
    for turn in range(order.size):
        here, spectral = places[order[turn]], image[places[parent[order[turn]]]]
        if image[here] or not (spectral or last_stage):
            continue
        kind = kinds[order[turn]]
        if not allowed[kind, spectral]:  # the parent was overruled
            spectral = kind
        for label in range(votes.size):
            votes[label] = 0
        for place in range(window.size):
            votes[np.uint64(image[np.uint64(here + window[place])])] += 1
        voters, best = votes[0] - 1 if count_unlabelled else 0, 1
        for label in range(1, votes.size - 1):
            voters += votes[label]
            if votes[label] > votes[best]:
                best = label
        if 2 * votes[best] <= voters or not allowed[kind, best]:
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

    If only labelled pixels vote, a few make a consensus, which then floods the next field. That
    mends classes whose spectra are confused and ruins others, so it is held to `_doubts`.
    """
    down, across = (min(radius, size - 1) for size in valid.shape)
    padded = np.pad(valid, [(down, down), (across, across)])
    window = np.arange(-down, down + 1)[:, None] * padded.shape[1] + np.arange(-across, across + 1)
    places, votes = np.flatnonzero(padded), np.zeros(seeds.max() + 2, np.int64)
    image = np.full(padded.size, votes.size - 1, np.int32)
    image[places] = seeds
    kinds, allowed = _doubts(follow_parents(order, parent, seeds), valid)
    allowed |= count_unlabelled
    stage = (order, parent, places, image, window.ravel(), votes, kinds, allowed, count_unlabelled)
    for last_stage in (False, True):
        _label_stage(*stage, last_stage)
    return np.asarray(image[places], seeds.dtype)
