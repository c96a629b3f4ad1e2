"""A store that a job holds, from withdrawing its old result to declaring the new one whole."""

import re
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace

from dlss_dask.engine.workspace import Workspace
from dlss_dask.phases import Granularity, Phase
from dlss_dask.readers.cube import Cube
from dlss_dask.storage.location import AT_ONCE, Location
from dlss_dask.store.group import WORK
from dlss_dask.store.manifest import (
    STAGED_MAP,
    Attributes,
    mark_complete,
    mark_unfinished,
    own_arrays,
)

LAID_OUT = "layout"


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
        for name in own_arrays(self.attrs).intersection(root.entries()):
            (root / name).discard()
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

    def _declare_whole(self) -> None:
        self.workspace.check_lease()
        mark_complete(self.workspace.store, self.attrs, self.workspace.outputs)
        self.attrs["status"] = "complete"

    def _copy_into_place(self, source: Location, target: Location) -> None:
        """An array's .zarray comes last, so that other programs do not take it for whole."""

        def copy(name: str) -> None:
            content = (source / name).read()
            self.workspace.check_lease()
            (target / name).write(content)

        self.workspace.check_lease()
        (target / ".zarray").discard()
        target.discard()
        with ThreadPoolExecutor(AT_ONCE) as pool:
            list(pool.map(copy, set(source.entries()) - {".zarray"}))
        copy(".zarray")

    def finish(self, scratch: Iterable[str]) -> None:
        """Declare the result whole, and free the space of the work that is no longer needed.

        Object storage cannot rename. So one write of the manifest turns readers to a staged taught
        map, and they read it there until it has been copied over the old one.
        """
        self._declare_whole()
        if staged := self.attrs.get(STAGED_MAP):
            root = self.workspace.store.location
            for name in staged["arrays"]:
                self._copy_into_place(root / staged["folder"] / name, root / name)
            del self.attrs[STAGED_MAP]
            self._declare_whole()
            (root / staged["folder"]).discard()
        for folder in scratch:
            self.workspace.folder(folder).discard()
