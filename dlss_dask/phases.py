"""A job's steps as values. The engine runs them on a store, and `SceneDLSS` in memory."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from itertools import islice
from typing import Any, NamedTuple, Protocol

import numpy as np

from dlss_dask.tiling import Layout, Window

Arrays = dict[str, np.ndarray]

TaskOutput = Mapping[str, Any]
"""The small named arrays that a task returns. They are saved last, and mark it as done."""


class WorkStore(Protocol):
    """The store in which a run keeps what its tasks hand to later ones."""

    @property
    def layout(self) -> Layout: ...

    def load(self, phase: str, index: int = 0) -> Arrays:
        """What a task returned, or what `save` was given."""

    def load_each(self, phase: str, indices: Sequence[int] | None = None) -> Iterator[Arrays]:
        """The same for several in order, by default for each block."""

    def save(self, phase: str, index: int, /, **arrays: Any) -> None:
        """Keep arrays that are too bulky to load along with a task's output."""

    def read(self, name: str, window: Window) -> np.ndarray:
        """A window of an array that covers the scene."""

    def write(self, name: str, window: Window, values: np.ndarray) -> None:
        """Write one block of such an array."""


class ArraySpec(NamedTuple):
    """The name and type of an array that covers the scene."""

    name: str
    dtype: type
    meaning: str
    depth: int | None = None


class Granularity(Enum):
    """The way in which a phase is cut into tasks."""

    ONCE = "one task, `task(work)`"
    PER_BLOCK = "a task for each block, `task(work, block)`"
    IN_CLIENT = "`task(work)` in the job's own thread, on every run that is not yet complete"


class TaskSpec(NamedTuple):
    """One task of a phase that is not cut by blocks: `task(work, *args)`."""

    label: str
    args: tuple[Any, ...]
    window: Window | None = None


@dataclass(frozen=True)
class Phase:
    """One step of a job."""

    name: str
    """The folder of its output. Progress shows the part after any slash."""
    runs: Granularity | Sequence[TaskSpec]
    task: Callable[..., TaskOutput | None]
    needs: tuple[str, ...] = ()
    """The earlier phases whose results it uses. Single tasks that allow it run side by side."""
    reads_input: bool = False
    """Whether each task gets its window of the scene, (y, x, band), as a last argument."""
    scratch: tuple[str, ...] = ()
    """The folders that it fills and that a finished store no longer needs."""
    heavy: bool = False
    """Whether a task takes seconds. If not, several run as one on object storage."""

    @property
    def title(self) -> str:
        return self.name.rpartition("/")[2]

    def task_specs(self, layout: Layout) -> Sequence[TaskSpec]:
        if self.runs is Granularity.PER_BLOCK:
            return [TaskSpec(f"block {n} ({at})", (n,), at) for n, at in enumerate(layout.blocks)]
        return [TaskSpec(self.title, ())] if isinstance(self.runs, Granularity) else self.runs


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
    """Every tile's array, in an order that no blocking changes. It holds one row of blocks."""
    (down, across), blocks = work.layout.blocks.counts, work.load_each(name)
    for _ in range(down):
        found: dict[int, np.ndarray] = {}
        for saved in islice(blocks, across):
            found |= _by_number(saved)
        yield from (found[tile] for tile in sorted(found))
