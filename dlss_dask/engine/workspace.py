"""What a task knows about its run, and how its failures travel back."""

import errno
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

import numpy as np

from dlss_dask.engine.work_files import PACK, encode_files, load_file, saved_indices
from dlss_dask.errors import InputError, RunError
from dlss_dask.georeference import Georeference
from dlss_dask.phases import Arrays, ArraySpec
from dlss_dask.storage.caching import Outbox, cached
from dlss_dask.storage.failures import DamagedStoreError, StorageError
from dlss_dask.storage.location import Location
from dlss_dask.storage.overlapping import overlapped
from dlss_dask.store.group import WORK, Store, load_arrays, save_arrays
from dlss_dask.store.lease import holder_of
from dlss_dask.store.result import Result
from dlss_dask.tiling import Layout, Window


@dataclass(frozen=True)
class Workspace:
    """The `WorkStore` of a run in a store. A file appears whole, last, and marks its task done.

    A work file never changes, since it is named by what it was made from. So each process fetches
    it from remote storage once in a command.
    """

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
    outbox: Outbox | None = None
    """Within one task on remote storage, the chunks that it has yet to send."""
    unsent: dict[str, dict[int, Arrays]] = field(default_factory=dict, compare=False)
    """The same for its work files."""
    packed: dict[str, bool] = field(default_factory=dict, compare=False)
    """Whether the file that was last read of a phase was a pack, as the next then likely is."""

    @classmethod
    def of(cls, result: Result) -> "Workspace":
        """For reading what a finished run has left."""
        return cls(
            result.store, result.attrs["run"], result.layout, editions=result.attrs["editions"]
        )

    @contextmanager
    def for_task(self, phase: str) -> Iterator["Workspace"]:
        """The workspace of one task of `phase`.

        On remote storage its writes are held back until it ends. After one look at the lease come
        its chunks, then the work files, which may vouch for those, and last the phase's own.
        """
        if self.store.location.local:
            yield replace(self, loaded={}, packed={})
            return
        outbox = Outbox(self.check_lease)
        # No task reads a variable of the store that its job goes on to write anew.
        root = cached(self.store.location, f"{self.lease} {self.key}", outbox)
        store = replace(self.store, location=root)
        yield (own := replace(self, store=store, loaded={}, outbox=outbox, unsent={}, packed={}))
        outbox.send()
        for names in (own.unsent.keys() - {phase}, own.unsent.keys() & {phase}):
            files = [
                (self.cached_folder(name) / file, content)
                for name in names
                for file, content in encode_files(own.unsent[name])
            ]
            list(overlapped(lambda one: one[0].write(one[1]), files))

    def path(self, phase: str) -> str:
        """Where in the store a phase's folder is."""
        first, slash, rest = phase.partition("/")
        return f"{WORK}/{self.key}/{self.editions.get(first, first)}{slash}{rest}"

    def folder(self, phase: str) -> Location:
        return self.store.location / self.path(phase)

    def cached_folder(self, phase: str) -> Location:
        """The same, for files that are written once."""
        return cached(self.folder(phase), self.store.scope)

    def discard_other_editions(self) -> None:
        names = (root := self.store.work(self.key).location).entries()
        root.discard_folders(n for n in names if self.editions.get(n.partition("-")[0], n) != n)

    def done(self, phase: str) -> set[int]:
        return saved_indices(self.folder(phase))

    def _load(self, phase: str, index: int, likely_packed: bool) -> Arrays:
        if index in self.unsent.get(phase, ()):
            return self.unsent[phase][index]
        likely_packed = self.packed.get(phase, likely_packed)
        arrays, self.packed[phase] = load_file(self.cached_folder(phase), index, likely_packed)
        return arrays

    def load(self, phase: str, index: int | None = None) -> Arrays:
        if index is not None:
            return self._load(phase, index, not self.store.location.local)
        loaded = {} if self.loaded is None else self.loaded
        if phase not in loaded:
            loaded[phase] = self._load(phase, 0, False)
        return loaded[phase]

    def load_each(self, phase: str, indices: Sequence[int] | None = None) -> Iterator[Arrays]:
        indices = range(len(self.layout.blocks)) if indices is None else indices
        yield from (self.load(phase, n) for n in indices[:1])  # which shows the files' form
        step = PACK if self.packed.get(phase) else 1
        shares = (list(share) for _, share in groupby(indices[1:], lambda n: n // step))
        for loaded in overlapped(lambda share: [self.load(phase, n) for n in share], shares):
            yield from loaded

    def save(self, phase: str, index: int, /, **arrays: Any) -> None:
        if self.outbox is not None:
            copies = {name: np.array(values) for name, values in arrays.items()}
            self.unsent.setdefault(phase, {})[index] = copies
            return
        self.check_lease()
        save_arrays(self.cached_folder(phase) / f"{index}.npz", arrays)

    def derived(self, name: str, make: Callable[[], Arrays]) -> Arrays:
        """Arrays that follow from other work files, made when first needed and kept if possible.

        `name` ends in a version. Code that needs other arrays takes a new name, so that no store
        needs a migration for them.
        """
        file = self.cached_folder("derived") / f"{name}.npz"
        with suppress(DamagedStoreError):
            return load_arrays(file)
        arrays = make()
        with suppress(OSError, InputError, RunError):  # the store may be read-only
            save_arrays(file, arrays)
        return arrays

    def _holder(self, name: str) -> Store:
        if name in self.outputs:
            return self.store
        return Store(cached(self.store.work(self.key).location, self.store.scope, self.outbox))

    def create(self, layer: ArraySpec, place: Georeference | None = None) -> None:
        """Make an array in which each block has chunks of its own."""
        own = place if layer.name in self.outputs else None
        self._holder(layer.name).create_layer(layer, self.layout.blocks, own)

    def array(self, name: str) -> Any:
        """Never cached: a swath's record is one of these, and may be written anew."""
        return (self.store if name in self.outputs else self.store.work(self.key)).array(name)

    def read(self, name: str, window: Window) -> np.ndarray:
        return self._holder(name).read(name, window)

    def write(self, name: str, window: Window, values: np.ndarray) -> None:
        if self.outbox is None:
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
