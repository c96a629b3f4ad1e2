"""Per-tile arrays, saved a block at a time and read back in the order of the tiles.

That order does not depend on the blocks, so neither does anything computed from it.
"""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from dlss_dask.phases import Arrays, WorkStore


def save_by_tile(work: WorkStore, name: str, block: int, parts: Sequence[np.ndarray]) -> None:
    """Save one array per tile of a block; they may differ in length."""
    tiles, lengths = list(work.layout.tiles_of(block)), [len(part) for part in parts]
    work.save(name, block, tiles=tiles, lengths=lengths, rows=np.concatenate(parts))


def _by_number(saved: Arrays) -> dict[int, np.ndarray]:
    parts = np.split(saved["rows"], saved["lengths"].cumsum()[:-1])
    return dict(zip(saved["tiles"].tolist(), parts, strict=True))


def load_block(work: WorkStore, name: str, block: int) -> dict[int, np.ndarray]:
    """The arrays of one block's tiles."""
    return _by_number(work.load(name, block))


def load_by_tile(work: WorkStore, name: str) -> Iterator[np.ndarray]:
    """Yield every tile's array. Only one row of blocks is held at a time."""
    (down, across), blocks = work.layout.blocks.counts, work.load_each(name)
    for _ in range(down):
        found: dict[int, np.ndarray] = {}
        for saved in islice(blocks, across):
            found |= _by_number(saved)
        yield from (found[tile] for tile in sorted(found))
