"""A random sample of the pixels that can be asked about, with every cluster in it."""

from collections.abc import Callable

import numpy as np

from dlss_dask.active.examples import ranks
from dlss_dask.tiling import Grid, Window

_MOST_BLOCKS = 24  # that are sampled, besides those for rare clusters; each must be read
_PER_CLUSTER = 10  # extra candidates, so that the rarest cluster can come up


def draw_pool(
    blocks: Grid, open_clusters: Callable[[Window], np.ndarray], size: int, seed: int
) -> np.ndarray:
    """Rows of (row, col), in random order but for the extra ones of each cluster at the end.

    `open_clusters` gives a window of `labels`, with 0 where no question may be asked.
    """
    random = np.random.default_rng(seed)
    counts = np.array([np.bincount(open_clusters(at).ravel(), minlength=256) for at in blocks])
    totals = counts[:, 1:].sum(axis=1)
    order = random.permutation(np.flatnonzero(totals))
    enough = 1 + int(np.searchsorted(totals[order].cumsum(), size))
    chosen = set(order[: max(_MOST_BLOCKS, enough)].tolist())
    for column in counts.T[1:]:
        if column.any() and not column[list(chosen)].any():
            chosen.add(int(column.argmax()))

    found = [np.zeros((0, 4))]
    for window in map(blocks.__getitem__, sorted(chosen)):
        clusters = open_clusters(window)
        pixels = np.argwhere(clusters)
        rows = np.column_stack([random.random(len(pixels)), clusters[clusters > 0], pixels])
        rows[:, 2:] += window[:2]
        found.append(_best(rows, size))
    return _best(np.concatenate(found), size)[:, 2:].astype(int)


def _best(rows: np.ndarray, size: int) -> np.ndarray:
    rows = rows[np.argsort(rows[:, 0])]
    return rows[(np.arange(len(rows)) < size) | (ranks(rows[:, 1].astype(np.uint8)) < _PER_CLUSTER)]
