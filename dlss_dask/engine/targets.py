"""Decides whether a run starts afresh, resumes, is already done, or must be refused."""

import hashlib
import json
import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from dlss_dask.engine.store_writer import LAID_OUT, StoreWriter, new_key
from dlss_dask.engine.workspace import Workspace
from dlss_dask.errors import InputError, RunError
from dlss_dask.georeference import Georeference
from dlss_dask.readers.brightness_matching import is_matched, unmatched
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.identity import fingerprint, legacy_fingerprint, reading_settings
from dlss_dask.storage.failures import RefusedError
from dlss_dask.storage.location import Location
from dlss_dask.store.group import ANSWERS, LEASES, WORK, Store
from dlss_dask.store.lease import Lease
from dlss_dask.store.manifest import (
    Attributes,
    finished_attributes,
    has_lost_attributes,
    is_taught,
    mark_unfinished,
    own_arrays,
    read_attributes,
)
from dlss_dask.store.result import Result
from dlss_dask.tiling import Layout

log = logging.getLogger("dlss_dask")

TAUGHT_STORE = "taught store"
"""The parameter that identifies the store from which a result took its classes."""
_EXPORTS = (".tif", ".tiff", ".img", ".hdr", ".csv", ".png", ".html")
_UPDATE_TIMEOUT = 120.0
"""Seconds to wait for another writer. Two analysts may teach one store at the same moment."""
_NAMED_FILES = 200
"""How many of the input's files a store names, so that no export replaces them."""


@contextmanager
def _explaining_errors(space: Workspace) -> Iterator[None]:
    try:
        yield
    except RefusedError as error:
        raise InputError(str(error)) from None
    except (PermissionError, NotADirectoryError, FileNotFoundError, FileExistsError) as error:
        raise InputError(
            f"Cannot write to {space.store}: {space.explain(error)}. Check the path and access."
        ) from None
    except (InputError, RunError):
        raise
    except Exception as error:
        raise space.failure(error) from None


@dataclass(frozen=True)
class ResultUpdate:
    """The target of a job that adds `outputs` to a finished store."""

    result: Result
    outputs: frozenset[str]

    def open_writer(self) -> StoreWriter:
        store = Store(self.result.store.location, scope=self.result.store.scope)
        with _explaining_errors(Workspace.of(self.result)), ExitStack() as held:
            lease = held.enter_context(Lease(store, _UPDATE_TIMEOUT))
            now = Result(store, finished_attributes(store, self.result.attrs["kind"]))
            space = replace(Workspace.of(now), outputs=self.outputs, lease=lease.file)
            return StoreWriter(space, held.pop_all(), now.attrs)


@dataclass(frozen=True)
class NewResult:
    """The target of a job that makes a store from a scene."""

    store: Store
    kind: str
    cube: Cube
    layout: Layout
    outputs: frozenset[str]
    """The variables that the job writes, besides the coordinates of a georeferenced scene."""
    overwrite: bool
    parameters: Mapping[str, Any] = field(default_factory=dict)
    changeable: tuple[str, ...] = ()
    """The parameters that a rerun may change. Each names the folder of the work that uses it."""
    facts: Mapping[str, Any] = field(default_factory=dict)
    """Further attributes."""
    layers: Mapping[str, Cube] = field(default_factory=dict)
    """What the job reads besides the scene and its mask. Their digests count as parameters."""

    @property
    def _files(self) -> list[Location]:
        return [file for cube in (self.cube, *self.layers.values()) for file in cube.files]

    def _attributes(self) -> Attributes:
        cube, place = self.cube, self.cube.georeference
        wavelengths = repr(None if cube.wavelengths is None else cube.wavelengths.tolist())
        with Location(cube.name).reading():
            digests = {name: fingerprint(layer) for name, layer in self.layers.items()}
            attrs = {
                "kind": self.kind,
                "input": cube.name,
                "input_product": cube.product,
                "input_notes": cube.notes,
                "input_files": [str(file) for file in self._files[:_NAMED_FILES]],
                "input_shape": list(cube.stored_shape),
                "input_band_names": cube.stored_band_names,
                "input_matched": is_matched(cube),
                "input_band_widths": cube.band_widths,
                "input_fingerprint": fingerprint(cube),
                "input_wavelengths": hashlib.sha256(wavelengths.encode()).hexdigest()[:8],
                "georeference": place and asdict(place),
                "parameters": {**self.parameters, **digests, **reading_settings(cube)},
                "layout": self.layout.sizes(),
                "arrays": sorted({*self.outputs, *(place.coordinates((1, 1)) if place else ())}),
                "editions": {name: self._edition(name) for name in self.changeable},
                "run": new_key(),
                **self.facts,
            }
        return dict(json.loads(json.dumps(attrs)))

    def _edition(self, name: str) -> str:
        """The folder for work with a parameter's present value.

        Going back to a value gets a new folder, as the arrays have been written over since.
        """
        return f"{name}-{self.parameters[name]}-{new_key()}"

    def open_writer(self) -> StoreWriter:
        store, cube, new = self.store, self.cube, self._attributes()
        inputs = self.cube.worker_files
        space = Workspace(store, "", self.layout, inputs=inputs)
        with _explaining_errors(space), ExitStack() as held:
            self._check_location()
            if not store.location.exists():
                held.push(lambda kind, *_: _remove_if_refused(store, kind))
            lease = held.enter_context(Lease(store))
            old = read_attributes(store)
            if old and "input_matched" not in old and is_matched(cube) and not self.overwrite:
                cube, new = self._as_before_matching(old) or (cube, new)
            resumed = old is not None and not self.overwrite and self._can_resume(old, new)
            attrs = (
                self._resumed_attributes(old, new)
                if old and resumed
                else self._fresh_attributes(old, new)
            )
            if old is None:
                mark_unfinished(store, attrs)
            space = replace(
                Workspace.of(Result(store, attrs)),
                outputs=self.outputs.union(attrs["arrays"]),
                lease=lease.file,
                inputs=inputs,
            )
            now = attrs["parameters"]  # an option that an older store lacks is None by default
            same = old and resumed and dict.fromkeys(now) | old["parameters"] == now
            complete = bool(same and attrs["status"] == "complete")
            return StoreWriter(space, held.pop_all(), attrs, cube, complete)

    def _as_before_matching(self, old: Attributes) -> tuple[Cube, Attributes] | None:
        """The unmatched mosaic and its attributes, if an earlier version's store can go on so."""
        plain = replace(self, cube=unmatched(self.cube))
        if not plain._can_resume(old, new := plain._attributes()):
            return None
        log.warning(
            "The store is from an earlier version, which did not match the brightness of a "
            "mosaic's parts, so this run does not either. Pass --overwrite to match them."
        )
        return plain.cube, new

    def _can_resume(self, old: Attributes, new: Attributes) -> bool:
        """Whether the store's work serves this run. Raises if it holds another's result."""
        if _command(old) != _command(new):
            changes = [f"it was made by `{_command(old)}`"]
        else:
            parameters = self._parameter_changes(old, new)
            if not (changes := _input_changes(old, new, not parameters) or parameters):
                return True
            if self._matches_version_0_1(old, new):
                log.info(
                    "The store is from an earlier version, which read or recognised this input "
                    "otherwise; starting afresh."
                )
                return False
        space = Workspace.of(Result(self.store, old))
        if old["status"] != "complete" and not space.done(LAID_OUT):
            log.info("The store holds only the start of another run; starting afresh.")
            return False
        raise InputError(
            f"{self.store} holds another run: {'; '.join(changes)}. Pass --overwrite "
            "(overwrite=True) to replace it, which keeps any answers, or use another store."
        )

    def _matches_version_0_1(self, old: Attributes, new: Attributes) -> bool:
        """Whether version 0.1, whose digests missed some changes, would have resumed this store."""
        if "interpreted" in old["parameters"]:
            return False
        layers = {"mask": self.cube.mask, **self.layers}
        digests = {name: legacy_fingerprint(layer) for name, layer in layers.items() if layer}
        same = old["input_fingerprint"] == legacy_fingerprint(self.cube)
        return same and not self._parameter_changes(
            old, {"parameters": new["parameters"] | digests | {"interpreted": None}}
        )

    def _parameter_changes(self, old: Attributes, new: Attributes) -> list[str]:
        before, now = old["parameters"], new["parameters"]
        changed = [
            name for name in now if name not in self.changeable and before.get(name) != now[name]
        ]
        return [f"{name} was {before.get(name)} and is now {now[name]}" for name in changed]

    def _resumed_attributes(self, old: Attributes, new: Attributes) -> Attributes:
        editions = dict(old["editions"])
        for name in self.changeable:
            if old["parameters"][name] != new["parameters"][name]:
                log.info("%s has changed to %s; other work is reused.", name, self.parameters[name])
                editions[name] = new["editions"][name]
        kept = ("input", "input_product", "input_notes", "input_files", "input_wavelengths")
        added = [name for name in new["arrays"] if not is_taught(name)]  # painting adds its own
        attrs = old | {name: new[name] for name in (*kept, "parameters")} | {"editions": editions}
        return attrs | {"arrays": sorted({*old["arrays"], *added})}

    def _fresh_attributes(self, old: Attributes | None, new: Attributes) -> Attributes:
        if old is None:
            return new
        ours, wanted = own_arrays(old), set(new["arrays"])
        if taken := sorted((wanted - ours).intersection(self.store.location.entries())):
            raise InputError(
                f"{self.store} holds your own {', '.join(taken)}, which this run would replace. "
                "Rename or remove it there, or use another store."
            )
        return new | {"former_arrays": sorted(ours - wanted)}

    def _check_location(self) -> None:
        """Refuse a location that holds anything but a store of ours."""
        store, at = self.store, self.store.location
        if at.name.lower().endswith(_EXPORTS) and not at.exists():
            raise InputError(
                f"A store is a zarr folder, and {store} is named like a file. Use a name such as "
                "out.zarr, then `dlss-dask export`."
            )
        scene = [file for file in self.cube.files if file not in self.cube.origin.incidental]
        inside = filter(at.holds, self._files)
        replaced = any((at / name).holds(file) for file in inside for name in self.outputs)
        if replaced or any(file.holds(at) or at.holds(file) for file in scene):
            raise InputError(f"The store {store} overlaps the input. Choose another path for it.")
        if read_attributes(store) is not None:
            return
        in_the_way = at.is_file() and (at.local or at.size())  # an empty object marks a folder
        if not in_the_way:
            bare = set(at.entries()) <= {LEASES, WORK, ANSWERS} and not (at / WORK).entries()
            if bare or has_lost_attributes(store):
                return
        if read_attributes(store) is None:  # else another run has just made it
            raise InputError(
                f"{store} exists and is not a dlss-dask store, so it is never replaced, even with "
                "--overwrite. Choose another path."
            )


def _command(attrs: Attributes) -> str:
    """What made a store. One that took its classes from another has the kind of that one."""
    return "apply" if TAUGHT_STORE in attrs.get("parameters", {}) else str(attrs["kind"])


def _input_changes(old: Attributes, new: Attributes, same_part: bool) -> list[str]:
    """`same_part` is whether the same bands and window are read, so that coordinates compare."""
    before, now = (a["georeference"] and Georeference(**a["georeference"]) for a in (old, new))
    alike = before and now and bool(before.crs) == bool(now.crs)
    moved = (before or now) and not (alike and before.same_grid(now, new["layout"]["scene"]))
    wavelengths = {attrs.get("input_wavelengths") for attrs in (old, new)} - {None}
    changed = {
        "": old["input_fingerprint"] != new["input_fingerprint"],
        " its georeference": same_part and moved,
        " its wavelengths": same_part and len(wavelengths) > 1,
    }
    said = (f"the input has changed{what}" for what in changed if changed[what])
    return [f"{change} (it was made from {old['input']})" for change in said][:1]


def _remove_if_refused(store: Store, error_type: Any) -> None:
    """Remove a new store whose input proved unusable. What else is in the folder stays."""
    if not (error_type and issubclass(error_type, InputError)):
        return
    at = store.location
    with suppress(OSError, InputError):
        if (at / LEASES).entries() or has_lost_attributes(store):  # it has a writer, or got far
            return
        for name in (".zattrs", ".zmetadata", ".zgroup", WORK, LEASES):
            (at / name).remove()
        if at.local:
            os.rmdir(at.url)
