"""Decides whether a run starts afresh, resumes, is already done, or must be refused."""

import json
import logging
import uuid
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

from dlss_dask.errors import InputError, RunError
from dlss_dask.io.cube import Cube
from dlss_dask.io.lease import Lease
from dlss_dask.io.store import LEASES, Store
from dlss_dask.pipeline.job import storage_error
from dlss_dask.pipeline.workspace import Workspace

log = logging.getLogger("dlss_dask")

_EXPORTS = (".tif", ".tiff", ".img", ".hdr", ".csv", ".png", ".html")

UNREADABLE = "unreadable"
"""The work folder that marks a run whose first pass could not read the input."""


@dataclass
class Claim:
    """A store that this run holds."""

    workspace: Workspace
    held: ExitStack
    """Closing this releases the store."""
    attrs: dict[str, Any]
    earlier: dict[str, Any] | None
    """The attributes left by the same run earlier, if this one continues it."""

    @property
    def complete(self) -> bool:
        """Whether the store already holds this very result."""
        same = self.earlier and self.earlier["parameters"] == self.attrs["parameters"]
        return bool(same and self.attrs["status"] == "complete")

    def take_over(self) -> bool:
        """Withdraw the store's result. Returns whether its arrays are yet to be made.

        Runs call this only once the input has proved usable, so that a failed `--overwrite`
        costs nothing.
        """
        store = self.workspace.store
        store.mark_unfinished(self.attrs)
        fresh = not self.workspace.done("layout")
        if fresh:
            store.clear(keep_work=self.workspace.key)
        return fresh


def describe_run(kind: str, cube: Cube, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes that say what a run computes."""
    attrs = {
        "kind": kind,
        "input": cube.name,
        "input_shape": list(cube.stored_shape),
        "georeference": cube.georeference and asdict(cube.georeference),
        "input_fingerprint": cube.fingerprint(),
        "parameters": {**parameters, **cube.reading()},
    }
    return dict(json.loads(json.dumps(attrs)))


def _changes(old: Mapping[str, Any], new: Mapping[str, Any], free: tuple[str, ...]) -> list[str]:
    if old["kind"] != new["kind"]:
        return [f"it was made by `{old['kind']}`"]
    if old["input_fingerprint"] != new["input_fingerprint"]:
        return [f"the input has changed (it was made from {old['input']})"]
    before, now = old["parameters"], new["parameters"]
    changed = [name for name in now if name not in free and before.get(name) != now[name]]
    return [f"{name} was {before.get(name)} and is now {now[name]}" for name in changed]


def _repaired(store: Store, old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    """Whether the store holds only a first pass that could not read this input, since changed."""
    changed = old["input"] == new["input"] and old["input_fingerprint"] != new["input_fingerprint"]
    return changed and bool(Workspace(store, old["run"]).done(UNREADABLE))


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


def claim(
    store: Store, cube: Cube, attrs: dict[str, Any], overwrite: bool, free: tuple[str, ...] = ()
) -> Claim:
    """Take the store for the run that `attrs` describe. Parameters in `free` may have changed."""
    workspace = Workspace(store, "", inputs=cube.files if cube.held is None else ())
    try:
        with ExitStack() as held:
            _check_target(store, cube)
            if not store.location.exists():
                held.push(partial(_remove_if_refused, store))
            lease = held.enter_context(Lease(store))
            old = store.attributes()
            if old and _repaired(store, old, attrs):
                log.info("The input has changed since it failed to read; starting afresh.")
                old = None
            if old and not overwrite and (changes := _changes(old, attrs, free)):
                raise InputError(
                    f"{store} holds another run: {'; '.join(changes)}. Pass --overwrite "
                    "(overwrite=True) to replace it, which keeps any answers, or use another store."
                )
            earlier = None if overwrite else old
            changeable = {name: attrs[name] for name in ("input", "parameters")}
            attrs = earlier | changeable if earlier else attrs | {"run": uuid.uuid4().hex[:12]}
            if old is None:
                store.mark_unfinished(attrs)
            workspace = replace(workspace, key=attrs["run"], lease=lease.file)
            return Claim(workspace, held.pop_all(), attrs, earlier)
    except (PermissionError, NotADirectoryError, FileNotFoundError) as error:
        cause = workspace.explain(error)
        raise InputError(f"Cannot write to {store}: {cause}. Check the path and access.") from None
    except (InputError, RunError):
        raise
    except Exception as error:  # each storage library has errors of its own
        raise storage_error(workspace, error) from None


def _remove_if_refused(store: Store, error_type: Any, *_: Any) -> None:
    """Remove a new store whose input proved unusable, so that a corrected command just runs."""
    if error_type and issubclass(error_type, InputError):
        with suppress(OSError):
            if not (store.location / LEASES).entries() and not store.variables():
                store.location.remove()
