"""Per-tile arrays, saved a block at a time and read back in the order of the tiles.

That order does not depend on the blocks, so neither does anything computed from it.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from dlss_dask.pipeline.plan import Plan
from dlss_dask.pipeline.workspace import Workspace


def save_by_tile(
    space: Workspace,
    phase: str,
    plan: Plan,
    block: int,
    parts: Sequence[np.ndarray],
    **more: np.ndarray,
) -> None:
    """Save one array per tile of a block; they may differ in length."""
    tiles, lengths = list(plan.tiles_of(block)), [len(part) for part in parts]
    space.save(phase, block, tiles=tiles, lengths=lengths, rows=np.concatenate(parts), **more)


def load_by_tile(space: Workspace, phase: str, plan: Plan) -> Iterator[np.ndarray]:
    """Yield every tile's array. Only one row of blocks is held at a time."""
    across = plan.blocks.counts[1]
    for first in range(0, len(plan.blocks), across):
        found: dict[int, np.ndarray] = {}
        for saved in space.load_each(phase, range(first, first + across)):
            parts = np.split(saved["rows"], saved["lengths"].cumsum()[:-1])
            found.update(zip(saved["tiles"].tolist(), parts, strict=True))
        yield from (found[tile] for tile in sorted(found))
