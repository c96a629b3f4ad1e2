"""Random samples of a map's pixels with every cluster in them, such as the pool of queries."""

from collections.abc import Callable

import numpy as np

from dlss_dask.active.examples import group_ranks
from dlss_dask.store.result import Result
from dlss_dask.tiling import Grid, Window

_MAX_BLOCKS = 24  # that are sampled, besides those for rare clusters
_PER_CLUSTER = 10  # extra candidates, so that the rarest cluster can come up
_READ_TOGETHER = (4, 4)  # blocks, whose chunks are fetched side by side
_CACHE_BYTES = 2**26  # of the blocks that were counted; others are read again if they are sampled


class ClusterCounts:
    """The pixels of each cluster in each block, counted once for any number of samples.

    `read` gives a window of `labels`, with 0 where no pixel may be drawn.
    """

    def __init__(self, blocks: Grid, read: Callable[[Window], np.ndarray]) -> None:
        self._blocks, self._read = blocks, read
        self._cache: dict[int, np.ndarray] = {}
        counts, room = {}, _CACHE_BYTES
        for group in blocks.grouped(_READ_TOGETHER):
            together = read(group)
            for block in blocks.touching(group):
                clusters = together[blocks[block].within(group)]
                counts[block] = np.bincount(clusters.ravel(), minlength=256)
                if counts[block][1:].any() and clusters.nbytes <= room:
                    self._cache[block] = clusters.copy()
                    room -= clusters.nbytes
        self._counts = np.array([counts[block] for block in range(len(blocks))])

    @classmethod
    def of(cls, result: Result) -> "ClusterCounts":
        return cls(result.blocks, lambda at: result.store.read("labels", at))

    def draw(self, size: int, seed: int, cluster: int | None = None) -> np.ndarray:
        """Rows of (row, col), from all clusters or from one.

        They are in random order but for the extra ones of each cluster at the end.
        """
        random = np.random.default_rng(seed)
        counts = self._counts[:, 1:] if cluster is None else self._counts[:, [cluster]]
        found = [np.zeros((0, 4))]
        for block in _sampled_blocks(counts, size, random):
            window = self._blocks[block]
            clusters = self._cache[block] if block in self._cache else self._read(window)
            wanted = clusters > 0 if cluster is None else clusters == cluster
            pixels = np.argwhere(wanted) + window[:2]
            rows = np.column_stack([random.random(len(pixels)), clusters[wanted], pixels])
            found.append(_lowest_keys(rows, size))
        return _lowest_keys(np.concatenate(found), size)[:, 2:].astype(int)


def _sampled_blocks(counts: np.ndarray, size: int, random: np.random.Generator) -> list[int]:
    """Blocks that hold `size` pixels and every cluster. `counts` is (block, cluster)."""
    totals = counts.sum(axis=1)
    order = random.permutation(np.flatnonzero(totals))
    enough = 1 + int(np.searchsorted(totals[order].cumsum(), size))
    chosen = set(order[: max(_MAX_BLOCKS, enough)].tolist())
    for column in counts.T:
        if column.any() and not column[list(chosen)].any():
            chosen.add(int(column.argmax()))
    return sorted(chosen)


def _lowest_keys(rows: np.ndarray, size: int) -> np.ndarray:
    """Of rows of (random key, cluster, row, col), the lowest keys overall and in each cluster."""
    rows = rows[np.argsort(rows[:, 0])]
    extra = group_ranks(rows[:, 1].astype(np.uint8)) < _PER_CLUSTER
    return rows[(np.arange(len(rows)) < size) | extra]
