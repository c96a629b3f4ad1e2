"""A store that a job holds, from withdrawing its old result to declaring the new one whole."""

import re
import uuid
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, replace

from dlss_dask.engine.workspace import Workspace
from dlss_dask.phases import Granularity, Phase
from dlss_dask.readers.cube import Cube
from dlss_dask.storage.caching import cached
from dlss_dask.storage.location import is_junk_file
from dlss_dask.storage.overlapping import overlapped
from dlss_dask.store.group import WORK
from dlss_dask.store.manifest import (
    STAGED_MAP,
    Attributes,
    mark_complete,
    mark_unfinished,
    own_arrays,
)

LAID_OUT = "layout"
_SYNCED_AT_ONCE = 4  # a local disk is waited for too
_COPIED_AT_ONCE = 64


def new_key() -> str:
    return uuid.uuid4().hex[:12]


@dataclass
class StoreWriter:
    """The one writer of a store: a run that holds its lease."""

    workspace: Workspace
    held: ExitStack
    """Closing this releases the store."""
    attrs: Attributes
    """What the store will say of itself. Phases in the client may add to it."""
    cube: Cube | None = None
    complete: bool = False
    """Whether the store says that it already holds this very result."""

    def layout_phase(self, make_arrays: Callable[[Workspace], None]) -> Phase:
        """The phase that withdraws the store's result and, on a new run, makes its arrays.

        Jobs put it after the input has proved usable, so that a failed `--overwrite` costs nothing.
        """

        def task(space: Workspace) -> None:
            space.check_lease()
            self.attrs["status"] = "unfinished"
            mark_unfinished(space.store, self.attrs)
            if not space.done(LAID_OUT):
                self._clear(space)
                make_arrays(space)
                space.save(LAID_OUT, 0)
            space.discard_other_editions()

        return Phase(LAID_OUT, Granularity.IN_CLIENT, task)

    def _clear(self, space: Workspace) -> None:
        """Free the space of our arrays and of other runs' work. Everything else stays."""
        root = space.store.location
        root.discard_folders(own_arrays(self.attrs).intersection(root.entries()))
        for name in set((root / WORK).entries()) - {space.key}:
            if re.fullmatch("[0-9a-f]{12}", name):
                (root / WORK / name).discard()
        if former := self.attrs.pop("former_arrays", None):
            left = sorted(set(former).intersection(root.entries()))
            self.attrs |= {"former_arrays": left} if left else {}

    def drop_arrays(self, arrays: frozenset[str]) -> None:
        """Take out of the result what an earlier run began and this one will not finish."""
        if begun := arrays.intersection(self.attrs["arrays"]):
            self.attrs["former_arrays"] = sorted(begun.union(self.attrs.get("former_arrays", ())))
            self.attrs["arrays"] = sorted(set(self.attrs["arrays"]) - begun)

    def start_afresh(self) -> None:
        """Forget the work done so far."""
        self.attrs["run"] = new_key()
        if taught := self.attrs.get("taught"):
            self.attrs["taught"] = taught | {"digest": None}  # to be painted again, as it was
        self.workspace, self.complete = replace(self.workspace, key=self.attrs["run"]), False

    def _declare_whole(self) -> list[str]:
        """Returns the store's files."""
        self.workspace.check_lease()
        inventory = mark_complete(self.workspace.store, self.attrs, self.workspace.outputs)
        self.attrs["status"] = "complete"
        return list(inventory.files)

    def _copy_into_place(self, folder: str, arrays: list[str], files: list[str]) -> None:
        """A .zarray goes first and comes last, so that no program takes its array for whole."""
        space = self.workspace
        root, at_once = space.store.location, max(space.store.at_once, _SYNCED_AT_ONCE)
        source = cached(root / folder, space.store.scope)
        staged = (key.removeprefix(f"{folder}/") for key in files if key.startswith(f"{folder}/"))
        old, new = (
            {key for key in keys if key.split("/")[0] in arrays} for keys in (files, staged)
        )
        headers = {f"{name}/.zarray" for name in arrays}
        if old:
            space.check_lease()
            root.discard_files(old & headers)
            root.discard_folders(arrays, old - headers)
        rest = sorted(key for key in new - headers if not is_junk_file(key.rpartition("/")[2]))
        waves = [rest[n : n + _COPIED_AT_ONCE] for n in range(0, len(rest), _COPIED_AT_ONCE)]
        for keys in (*waves, sorted(headers)):
            contents = overlapped(lambda key: (root / key, (source / key).read()), keys, at_once)
            wave = list(contents)
            space.check_lease()
            list(overlapped(lambda one: one[0].write(one[1]), wave, at_once))

    def finish(self, scratch: Iterable[str]) -> None:
        """Declare the result whole, and free the space of the work that is no longer needed.

        Object storage cannot rename. So one write of the manifest turns readers to a staged taught
        map, and they read it there until it has been copied over the old one.
        """
        files = self._declare_whole()
        if staged := self.attrs.get(STAGED_MAP):
            self._copy_into_place(staged["folder"], staged["arrays"], files)
            del self.attrs[STAGED_MAP]
            files = self._declare_whole()
        space = self.workspace
        folders = [*map(space.path, scratch), *([staged["folder"]] if staged else [])]
        space.store.location.discard_folders(folders, files)
