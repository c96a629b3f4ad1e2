"""Decides whether a run starts afresh, resumes, is already done, or must be refused."""

import json
import logging
import uuid
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

from dlss_dask.engine.workspace import Workspace
from dlss_dask.errors import InputError, RunError
from dlss_dask.phases import Phase, Runs
from dlss_dask.readers.cube import Cube
from dlss_dask.store.group import LEASES, Store
from dlss_dask.store.lease import Lease
from dlss_dask.store.result import Result
from dlss_dask.tiling import Layout

log = logging.getLogger("dlss_dask")

_EXPORTS = (".tif", ".tiff", ".img", ".hdr", ".csv", ".png", ".html")
_LAID_OUT = "layout"
_AMENDMENT_PATIENCE = 120.0
"""Seconds to wait for another writer. Two analysts may teach one store at the same moment."""


@dataclass
class Claim:
    """A store that this run holds."""

    workspace: Workspace
    held: ExitStack
    """Closing this releases the store."""
    attrs: dict[str, Any]
    """What the store will say of itself. Phases in the client may add to it."""
    cube: Cube | None = None
    complete: bool = False
    """Whether the store already holds this very result."""

    def take_over(self, make_arrays: Callable[[Workspace], None]) -> Phase:
        """The phase that withdraws the store's result and, on a new run, makes its arrays.

        Jobs put it after the input has proved usable, so that a failed `--overwrite` costs nothing.
        """

        def task(space: Workspace) -> None:
            space.store.mark_unfinished(self.attrs)
            if not space.done(_LAID_OUT):
                space.store.clear(keep_work=space.key)
                make_arrays(space)
                space.save(_LAID_OUT, 0)

        return Phase(_LAID_OUT, Runs.IN_CLIENT, task)

    def finish(self, scratch: Iterable[str]) -> None:
        """Remove the work that is spent, and declare the result whole."""
        self.workspace.check_lease()
        for folder in scratch:
            self.workspace.folder(folder).remove()
        self.workspace.store.mark_complete(self.attrs)


@dataclass(frozen=True)
class Amendment:
    """The target of a job that adds `outputs` to a finished store."""

    result: Result
    outputs: frozenset[str]

    def claim(self) -> Claim:
        store = self.result.store
        with ExitStack() as held:
            lease = held.enter_context(Lease(store, _AMENDMENT_PATIENCE))
            now = Result(store, store.finished(self.result.attrs["kind"]))
            space = replace(Workspace.of(now), outputs=self.outputs, lease=lease.file)
            return Claim(space, held.pop_all(), now.attrs)


@dataclass(frozen=True)
class NewResult:
    """The target of a job that makes a store from a scene."""

    store: Store
    kind: str
    cube: Cube
    layout: Layout
    outputs: frozenset[str]
    """The variables that the job may write."""
    overwrite: bool
    parameters: Mapping[str, Any] = field(default_factory=dict)
    free: tuple[str, ...] = ()
    """The parameters that a rerun may change."""
    facts: Mapping[str, Any] = field(default_factory=dict)
    """Further attributes."""

    def _attributes(self) -> dict[str, Any]:
        cube = self.cube
        attrs = {
            "kind": self.kind,
            "input": cube.name,
            "input_shape": list(cube.stored_shape),
            "georeference": cube.georeference and asdict(cube.georeference),
            "input_fingerprint": cube.fingerprint(),
            "parameters": {**self.parameters, **cube.reading()},
            "layout": self.layout.sizes(),
            **self.facts,
        }
        return dict(json.loads(json.dumps(attrs)))

    def claim(self) -> Claim:
        attrs, inputs = self._attributes(), self.cube.files if self.cube.held is None else ()
        space = Workspace(self.store, "", self.layout, self.outputs, inputs=inputs)
        try:
            return self._claim(space, attrs)
        except (PermissionError, NotADirectoryError, FileNotFoundError) as error:
            raise InputError(
                f"Cannot write to {self.store}: {space.explain(error)}. Check the path and access."
            ) from None
        except (InputError, RunError):
            raise
        except Exception as error:  # each storage library has errors of its own
            raise space.failure(error) from None

    def _claim(self, space: Workspace, attrs: dict[str, Any]) -> Claim:
        store = self.store
        with ExitStack() as held:
            _check_target(store, self.cube)
            if not store.location.exists():
                held.push(partial(_remove_if_refused, store))
            lease = held.enter_context(Lease(store))
            old = store.attributes()
            if old and _repaired(Result(store, old), attrs):
                log.info("The input has changed since it failed to read; starting afresh.")
                old = None
            if old and not self.overwrite and (changes := _changes(old, attrs, self.free)):
                raise InputError(
                    f"{store} holds another run: {'; '.join(changes)}. Pass --overwrite "
                    "(overwrite=True) to replace it, which keeps any answers, or use another store."
                )
            complete = False
            if old and not self.overwrite:
                complete = old["status"] == "complete" and old["parameters"] == attrs["parameters"]
                attrs = old | {name: attrs[name] for name in ("input", "parameters")}
            else:
                attrs["run"] = uuid.uuid4().hex[:12]
            if old is None:
                store.mark_unfinished(attrs)
            layout = Layout.of(attrs["layout"])
            space = replace(space, key=attrs["run"], layout=layout, lease=lease.file)
            return Claim(space, held.pop_all(), attrs, self.cube, complete)


def _changes(old: Mapping[str, Any], new: Mapping[str, Any], free: tuple[str, ...]) -> list[str]:
    if old["kind"] != new["kind"]:
        return [f"it was made by `{old['kind']}`"]
    if old["input_fingerprint"] != new["input_fingerprint"]:
        return [f"the input has changed (it was made from {old['input']})"]
    before, now = old["parameters"], new["parameters"]
    changed = [name for name in now if name not in free and before.get(name) != now[name]]
    return [f"{name} was {before.get(name)} and is now {now[name]}" for name in changed]


def _repaired(old: Result, new: Mapping[str, Any]) -> bool:
    """Whether the store holds only a first pass over this input, which has since changed."""
    same_name = old.attrs["input"] == new["input"]
    changed = same_name and old.attrs["input_fingerprint"] != new["input_fingerprint"]
    return changed and old.attrs["status"] != "complete" and not Workspace.of(old).done(_LAID_OUT)


def _check_target(store: Store, cube: Cube) -> None:
    """Refuse a location that holds anything but a store of ours."""
    if store.location.name.lower().endswith(_EXPORTS) and not store.location.exists():
        raise InputError(
            f"A store is a zarr folder, and {store} is named like a file. Use a name such as "
            "out.zarr, then `dlss-dask export`."
        )
    if any(file.holds(store.location) or store.location.holds(file) for file in cube.files):
        raise InputError(f"The store {store} overlaps the input. Choose another path for it.")
    if store.attributes() is None and (
        store.location.is_file() or set(store.location.entries()) - {LEASES}
    ):
        if store.attributes() is not None:  # another run has just made it
            return
        raise InputError(
            f"{store} exists and is not a dlss-dask store, so it is never replaced, even with "
            "--overwrite. Choose another path."
        )


def _remove_if_refused(store: Store, error_type: Any, *_: Any) -> None:
    """Remove a new store whose input proved unusable, so that a corrected command just runs."""
    if error_type and issubclass(error_type, InputError):
        with suppress(OSError):
            if not (store.location / LEASES).entries() and not store.variables():
                store.location.remove()
