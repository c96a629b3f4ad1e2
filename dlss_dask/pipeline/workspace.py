"""What a task knows about its run, and how its failures travel back."""

import errno
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

from dlss_dask.errors import InputError, RunError
from dlss_dask.io.location import Location
from dlss_dask.io.store import Arrays, Store, load_arrays, save_arrays
from dlss_dask.threads import one_thread

_FETCHES = 16


@dataclass(frozen=True)
class Workspace:
    """One run's work files in a store. A file appears whole, last, and marks its task as done."""

    store: Store
    key: str
    """Names the run, which keeps it when resumed. Two runs never share a work file."""
    lease: Location | None = None
    inputs: tuple[Location, ...] = ()

    def folder(self, phase: str) -> Location:
        return self.arrays.location / phase

    @property
    def arrays(self) -> Store:
        """Where the run keeps its features, regions and nodes."""
        return self.store.work(self.key)

    def done(self, phase: str) -> set[int]:
        return {int(name.removesuffix(".npz")) for name in self.folder(phase).entries()}

    def load(self, phase: str, index: int = 0) -> Arrays:
        return load_arrays(self.folder(phase) / f"{index}.npz")

    def load_each(self, phase: str, blocks: range) -> Iterator[Arrays]:
        """The blocks' work files in order, fetched several at a time to hide the storage's lag."""
        with ThreadPoolExecutor(_FETCHES) as pool:
            for first in range(0, len(blocks), _FETCHES):
                yield from pool.map(partial(self.load, phase), blocks[first : first + _FETCHES])

    def save(self, phase: str, index: int, /, **arrays: Any) -> None:
        self.check_lease()
        save_arrays(self.folder(phase) / f"{index}.npz", arrays)

    def check_lease(self) -> None:
        """Call before writing. It stops tasks that outlive their run, or see another disk."""
        if self.lease and not self.lease.is_file():
            raise RunError(
                f"A worker cannot see this run's files in {self.store}. Put the store on a file "
                "system or object store that all workers share."
            )

    def check_inputs(self) -> None:
        for file in self.inputs:
            if not (file.exists() or (file / "zarr.json").exists() or (file / ".zgroup").exists()):
                raise RunError(
                    f"A worker cannot see {file}. Put the input on a file system or object store "
                    "that all workers share."
                )

    def scrub(self, text: str) -> str:
        for location in (self.store.location, *self.inputs):
            text = location.scrub(text)
        return text

    def explain(self, error: BaseException) -> Exception:
        """The error to stop the run with, or a plain `Exception` if another try may succeed."""
        if isinstance(error, InputError | RunError):
            return type(error)(self.scrub(str(error)))
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            return RunError(
                f"No space is left on the disk that holds {self.store}. Finished work is kept: "
                "free some space and run the same command again."
            )
        return Exception(self.scrub(f"{type(error).__name__}: {error}"))


def guarded(workspace: Workspace, function: Callable[..., Any], args: Any, lazy: Any) -> Any:
    """Run a task on one thread. An error is returned, not raised, so that Dask does not log it."""
    try:
        with one_thread():
            return function(*args) if lazy is None else function(*args, lazy)
    except Exception as error:
        return workspace.explain(error)
