"""A set of pixels as runs along rows, which is how a polygon, a line or a stroke is kept."""

import base64
import zlib
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from dlss_dask.tiling import Window

MAX_RUNS = 2_000_000
"""In one batch of answers. It keeps a batch within some tens of megabytes."""

_REMEMBERED_RUNS = 1000


@lru_cache(1024)  # each new answer replays the log, which makes every area anew
def _patches(packed: bytes) -> np.ndarray:
    from scipy.sparse import coo_array, csgraph

    runs = np.frombuffer(packed, np.int64).reshape(-1, 3)
    starts = (runs[:, 0] << 32) + runs[:, 1]
    ends, count = starts + runs[:, 2], len(starts)
    # Of two runs that overlap in adjacent rows, one starts within the other.
    pairs = [np.flatnonzero(starts[1:] == ends[:-1]) + np.array([[0], [1]])]
    for beside in (starts - (1 << 32), starts + (1 << 32)):
        other = np.searchsorted(starts, beside, "right") - 1
        touching = np.flatnonzero((other >= 0) & (beside < ends[other]))
        pairs.append(np.array([touching, other[touching]]))
    edges = np.hstack(pairs)
    graph = coo_array((np.ones(edges.shape[1], bool), tuple(edges)), (count, count))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])


@dataclass(frozen=True, eq=False)
class Area:
    """A run-length encoded set of pixels."""

    runs: np.ndarray
    """(run, 3): row, first column and length, in reading order and not overlapping."""

    @classmethod
    def of_mask(cls, mask: np.ndarray, top: int = 0, left: int = 0) -> "Area":
        """The true pixels of a window that starts at (top, left)."""
        rows, cols = np.nonzero(np.diff(mask.astype(bool), axis=1, prepend=False, append=False))
        return cls(np.column_stack([rows[::2] + top, cols[::2] + left, cols[1::2] - cols[::2]]))

    @classmethod
    def of_pixels(cls, pixels: np.ndarray) -> "Area":
        """From rows of (row, col)."""
        pixels = np.unique(np.reshape(pixels, (-1, 2)), axis=0).astype(np.int64)
        return cls(np.column_stack([pixels, np.ones(len(pixels), np.int64)]))

    @classmethod
    def from_disjoint(cls, parts: "list[Area]") -> "Area":
        """From areas that share no pixel."""
        runs = np.concatenate([np.zeros((0, 3), np.int64), *(part.runs for part in parts)])
        return cls(runs[np.lexsort((runs[:, 1], runs[:, 0]))])

    @classmethod
    def decode(cls, text: str) -> "Area":
        packed = zlib.decompressobj().decompress(base64.b64decode(text), 12 * MAX_RUNS)
        return cls(np.frombuffer(packed, "<i4").reshape(3, -1).T.astype(np.int64))

    def encode(self) -> str:
        """All rows, then columns, then lengths, as little-endian int32 through zlib and Base64."""
        return base64.b64encode(zlib.compress(self.runs.T.astype("<i4").tobytes())).decode()

    @cached_property
    def size(self) -> int:
        return int(self.runs[:, 2].sum())

    @cached_property
    def box(self) -> Window:
        if not len(self.runs):
            return Window(0, 0, 0, 0)
        rows, cols, lengths = self.runs.T
        top, left = int(rows[0]), int(cols.min())
        return Window(top, left, int(rows[-1]) + 1 - top, int((cols + lengths).max()) - left)

    def shifted(self, rows: int, cols: int) -> "Area":
        return Area(self.runs + np.array([rows, cols, 0]))

    def within(self, window: Window) -> "Area":
        """The part that lies in a window, still in the scene's rows and columns."""
        first, last = np.searchsorted(self.runs[:, 0], [window.row, window.row + window.height])
        rows, cols, lengths = self.runs[first:last].T
        start = np.maximum(cols, window.col)
        lengths = np.minimum(cols + lengths, window.col + window.width) - start
        return Area(np.column_stack([rows, start, lengths])[lengths > 0])

    def minus(self, others: "list[Area]") -> "Area":
        """The part that none of `others` covers."""
        runs = np.concatenate([self.runs, *(other.runs for other in others)]).astype(np.int64)
        starts = (runs[:, 0] << 32) + runs[:, 1]
        steps = np.where(np.arange(len(runs)) < len(self.runs), 1, -1)
        edges, place = np.unique(np.concatenate([starts, starts + runs[:, 2]]), return_inverse=True)
        kept = np.flatnonzero(np.bincount(place, np.concatenate([steps, -steps])).cumsum() > 0)
        first = edges[kept]
        return Area(np.column_stack([first >> 32, first & 0xFFFFFFFF, edges[kept + 1] - first]))

    @cached_property
    def patches(self) -> np.ndarray:
        """Each run's patch (4-connected component), numbered from 0."""
        find = _patches if len(self.runs) <= _REMEMBERED_RUNS else _patches.__wrapped__
        return find(self.runs.astype(np.int64).tobytes())

    def pixels(self, places: np.ndarray | None = None) -> np.ndarray:
        """(pixel, 2): all pixels, or those at these places in reading order."""
        places = np.arange(self.size) if places is None else places
        ends = self.runs[:, 2].cumsum()
        run = np.searchsorted(ends, places, "right")
        rows, cols, lengths = self.runs[run].T
        return np.column_stack([rows, cols + places - ends[run] + lengths])

    def holds(self, pixels: np.ndarray) -> np.ndarray:
        """Which rows of (row, col) lie in the area."""
        if not len(self.runs):
            return np.zeros(len(pixels), bool)
        starts, asked = ((at[:, 0].astype(np.int64) << 32) + at[:, 1] for at in (self.runs, pixels))
        run = np.searchsorted(starts, asked, "right") - 1
        return np.asarray((run >= 0) & (asked < starts[run] + self.runs[run, 2]))
