"""What a task knows about its run, and how its failures travel back."""

import errno
import re
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from dlss_dask.errors import InputError, RunError
from dlss_dask.georeference import Georeference
from dlss_dask.phases import Arrays, ArraySpec
from dlss_dask.storage.failures import DamagedStoreError, StorageError
from dlss_dask.storage.location import AT_ONCE, Location
from dlss_dask.store.group import Store, load_arrays, save_arrays
from dlss_dask.store.lease import holder_of
from dlss_dask.store.result import Result
from dlss_dask.tiling import Layout, Window


@dataclass(frozen=True)
class Workspace:
    """The `WorkStore` of a run in a store. A file appears whole, last, and marks its task done."""

    store: Store
    key: str
    """Names the run, which keeps it when resumed. Two runs never share a work file."""
    layout: Layout
    outputs: frozenset[str] = frozenset()
    """The variables of the store that the job writes. Other arrays lie with the work files."""
    editions: Mapping[str, str] = field(default_factory=dict)
    """For a parameter that may change, the folder that holds the work for its present value."""
    lease: Location | None = None
    inputs: tuple[Location, ...] = ()
    loaded: dict[str, Arrays] | None = None
    """Within one task, the outputs of single tasks that it has read."""

    @classmethod
    def of(cls, result: Result) -> "Workspace":
        """For reading what a finished run has left."""
        return cls(
            result.store, result.attrs["run"], result.layout, editions=result.attrs["editions"]
        )

    def folder(self, phase: str) -> Location:
        first, slash, rest = phase.partition("/")
        return self.store.work(self.key).location / (self.editions.get(first, first) + slash + rest)

    def discard_other_editions(self) -> None:
        root = self.store.work(self.key).location
        for name in root.entries():
            if self.editions.get(name.partition("-")[0], name) != name:
                (root / name).discard()

    def done(self, phase: str) -> set[int]:
        found = (re.fullmatch(r"(\d+)\.npz", name) for name in self.folder(phase).entries())
        return {int(match[1]) for match in found if match}

    def load(self, phase: str, index: int | None = None) -> Arrays:
        if index is not None or self.loaded is None:
            return load_arrays(self.folder(phase) / f"{index or 0}.npz")
        if phase not in self.loaded:
            self.loaded[phase] = self.load(phase, 0)
        return self.loaded[phase]

    def load_each(self, phase: str) -> Iterator[Arrays]:
        blocks = range(len(self.layout.blocks))
        with ThreadPoolExecutor(AT_ONCE) as pool:
            for first in range(0, len(blocks), AT_ONCE):
                yield from pool.map(partial(self.load, phase), blocks[first : first + AT_ONCE])

    def save(self, phase: str, index: int, /, **arrays: Any) -> None:
        self.check_lease()
        save_arrays(self.folder(phase) / f"{index}.npz", arrays)

    def derived(self, name: str, make: Callable[[], Arrays]) -> Arrays:
        """Arrays that follow from other work files, made when first needed and kept if possible.

        `name` ends in a version. Code that needs other arrays takes a new name, so that no store
        needs a migration for them.
        """
        file = self.folder("derived") / f"{name}.npz"
        with suppress(DamagedStoreError):
            return load_arrays(file)
        arrays = make()
        with suppress(OSError, InputError, RunError):  # the store may be read-only
            save_arrays(file, arrays)
        return arrays

    def _holder(self, name: str) -> Store:
        return self.store if name in self.outputs else self.store.work(self.key)

    def create(self, layer: ArraySpec, place: Georeference | None = None) -> None:
        """Make an array in which each block has chunks of its own."""
        own = place if layer.name in self.outputs else None
        self._holder(layer.name).create_layer(layer, self.layout.blocks, own)

    def array(self, name: str) -> Any:
        return self._holder(name).array(name)

    def read(self, name: str, window: Window) -> np.ndarray:
        return self._holder(name).read(name, window)

    def write(self, name: str, window: Window, values: np.ndarray) -> None:
        self.check_lease()
        self._holder(name).write(name, window, values)

    def check_lease(self) -> None:
        """Call before writing. It stops tasks that outlive their run, or see another disk."""
        if self.lease and holder_of(self.lease) is None:
            raise RunError(
                f"A worker cannot see this run's lease in {self.store}. Put the store on a file "
                "system or object store that all workers share, and let one run write at a time."
            )

    def check_inputs(self) -> None:
        for file in self.inputs:
            markers = (file / name for name in ("zarr.json", ".zgroup", ".zarray"))
            if not (any(at.is_visible() for at in (file, *markers)) or file.exists()):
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
        if isinstance(error, StorageError):
            return Exception(self.scrub(str(error)))
        if isinstance(error, InputError | RunError):
            return type(error)(self.scrub(str(error)))
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            return RunError(
                f"No space is left on the disk that holds {self.store}. Finished work is kept: "
                "free some space and run the same command again."
            )
        return Exception(self.scrub(f"{type(error).__name__}: {error}"))

    def failure(self, error: Exception) -> Exception:
        """The error to stop the run with, once no further try is made."""
        explained = error if isinstance(error, StorageError) else self.explain(error)
        if isinstance(explained, InputError | RunError):
            return explained
        return RunError(
            f"The run on {self.store} failed: {explained}. Finished work is kept; remove the "
            "cause and run the same command again."
        )
