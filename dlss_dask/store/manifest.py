"""What a store says of itself: which run it holds, which arrays are ours, and whether it is whole.

The root attributes show this to other programs, but those may rewrite them: xarray's
`to_zarr(mode="a")` empties them. So the copy among the work files is the one that counts.
"""

import json
import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from dlss_dask._version import __version__
from dlss_dask.errors import InputError
from dlss_dask.storage.failures import DamagedStoreError
from dlss_dask.storage.overlapping import overlapped
from dlss_dask.store.chunks import missing_chunks, unnamed_arrays
from dlss_dask.store.group import ANSWERS, LEASES, WORK, Store
from dlss_dask.store.metadata_files import known_file, metadata_file

FORMAT_VERSION = 2
VERSION_KEY = "dlss_dask_format"
NEWEST_FORMAT = 3
_PARAMETERS_3 = ("fill_gaps", "normalize")
"""Version 0.2 would ignore these and make wrong maps, so a store that uses one has format 3."""

_ATTRIBUTES_1 = f"""{VERSION_KEY} dlss_dask_version kind status run input input_shape georeference
    input_fingerprint parameters layout bands_dropped class_candidates taught patches_left_out"""
_ARRAYS_1 = {
    "segment": """labels confidence class class_name class_color class_pixels class_spectrum band
        tile tile_labels tile_row tile_col tile_height tile_width tile_classes tile_mode_row
        tile_mode_col tile_seconds tile_fallback taught_labels taught_class taught_class_name
        taught_class_color taught_class_pixels""",
    "compare": """truth labels algorithm versus tuned_on_truth patch patch_classes patch_row
        patch_col patch_height patch_width oa aa kappa seconds error mean_difference ci_low ci_high
        t_statistic t_statistic_paper degrees_of_freedom p_value p_holm test_note""",
    "convert": "cube band",
}


def check_version(store: Store, attrs: dict[str, Any]) -> None:
    """Refuse a newer format by name."""
    if attrs.get(VERSION_KEY, FORMAT_VERSION) not in range(1, NEWEST_FORMAT + 1):
        raise InputError(
            f"{store} has store format {attrs[VERSION_KEY]}, written by dlss-dask "
            f"{attrs.get('dlss_dask_version')}. This is dlss-dask {__version__}, which reads "
            f"formats up to {NEWEST_FORMAT}. Upgrade dlss-dask."
        )


def upgrade_attributes(store: Store, attrs: dict[str, Any]) -> dict[str, Any]:
    """The attributes as the present format has them. The store changes when it is next written."""
    if attrs[VERSION_KEY] != 1:
        return attrs
    own = {name: attrs[name] for name in _ATTRIBUTES_1.split() if name in attrs}
    arrays = _ARRAYS_1[attrs["kind"]].split()
    if place := attrs["georeference"]:
        rotated = place["transform"][1] or place["transform"][3]
        arrays += ["spatial_ref"] if rotated else ["spatial_ref", "x", "y"]
    if attrs["kind"] != "compare" and (store.location / "wavelength/.zarray").is_file():
        arrays.append("wavelength")
    # Format 1 kept the work for every K in one folder, which only a finished run vouches for.
    editions = {} if attrs["status"] == "complete" else {"classes": "classes-unfinished"}
    return own | {"arrays": sorted(arrays), "editions": editions}


log = logging.getLogger("dlss_dask")

Attributes = dict[str, Any]

MANIFEST = f"{WORK}/manifest.json"
_GROUP = {"zarr_format": 2}
STAGED_MAP = "taught_staged"
"""The attribute with the `folder` and the `arrays` of a whole taught map that is not in place."""
_UNTAUGHT = {"taught": None, "answer_batches": 0}
"""What a store with a staged map says to programs that would look for it at the root."""


def _parsed(content: bytes | None) -> dict[str, Any]:
    """A JSON object, which is empty if the file is absent or holds something else."""
    with suppress(ValueError):
        if content and isinstance(found := json.loads(content), dict):
            return found
    return {}


def _object_at(store: Store, key: str) -> dict[str, Any]:
    return _parsed((store.location / key).read_if_present())


def _counting(store: Store, root: Attributes, own: Attributes) -> Attributes | None:
    for attrs in (root, own):
        check_version(store, attrs)
    found = dict(own or root)
    staged = found.pop(STAGED_MAP, None)
    # Version 0.2 leaves this attribute behind when it paints a map of its own.
    if staged and _UNTAUGHT.items() <= found.items():
        found |= {name: staged.pop(name) for name in _UNTAUGHT} | {STAGED_MAP: staged}
    return upgrade_attributes(store, found) if VERSION_KEY in found else None


def read_attributes(store: Store) -> Attributes | None:
    """The store's attributes, or None if this is no store of ours. A newer format is refused."""
    with store.location.reading():
        copies = overlapped(partial(_object_at, store), (".zattrs", MANIFEST), store.at_once)
        return _counting(store, *copies)


def current_attributes(store: Store) -> Attributes | None:
    """The same in one request, for a store that has been opened."""
    with store.location.reading():
        own = _object_at(store, MANIFEST)
        return _counting(store, {}, own) if own else read_attributes(store)


def has_lost_attributes(store: Store) -> bool:
    """Whether a folder without our attributes holds our work, and so was a store of format 1."""
    runs = (store.location / WORK).entries() if store.location.exists() else []
    return any((store.work(run).location / "layout/0.npz").is_file() for run in runs)


def finished_attributes(store: Store, kind: str | None = None) -> Attributes:
    """The attributes of a finished store of this kind; anything else is refused."""
    attrs, command = read_attributes(store), f"`dlss-dask {kind or 'segment'}`"
    if attrs is None:
        with store.location.reading():
            if not store.location.is_file() and has_lost_attributes(store):
                raise InputError(
                    f"Another program has emptied the attributes of {store}. Run the same "
                    f"{command} again: it keeps the answers and your own variables."
                )
            problem = "is not a dlss-dask store" if store.location.exists() else "does not exist"
        raise InputError(
            f"{store} {problem}. The first argument must be a store made by {command}."
        )
    if kind and attrs["kind"] != kind:
        raise InputError(f"{store} was made by `{attrs['kind']}`; this needs one from `{kind}`.")
    if attrs["status"] != "complete":
        raise InputError(
            f"{store} is unfinished. Run the same `{attrs['kind']}` command again to resume it."
        )
    return attrs


def batches_of_format_1(store: Store) -> int:
    """How many batches of answers version 0.1 stored. They come first, and name no format."""
    names = [name for name in (store.location / ANSWERS).entries() if name.endswith(".json")]
    while names and VERSION_KEY in _object_at(store, f"{ANSWERS}/{names[-1]}"):
        names.pop()
    return len(names)


def is_taught(array: str) -> bool:
    """Whether an array follows from the answers."""
    return array.startswith("taught_") or array == "novelty"


def shown_arrays(attrs: Mapping[str, Any]) -> set[str]:
    """Our arrays that the result consists of. A taught map is not, until it is painted."""
    return {name for name in attrs["arrays"] if attrs.get("taught") or not is_taught(name)}


def staged_folders(attrs: Mapping[str, Any]) -> dict[str, str]:
    """For each array that is to be read elsewhere than at the store's root, its folder."""
    staged = attrs.get(STAGED_MAP)
    return dict.fromkeys(staged["arrays"], staged["folder"] + "/") if staged else {}


def own_arrays(attrs: Mapping[str, Any]) -> set[str]:
    """Those, and whatever else we wrote and may replace."""
    return {*attrs["arrays"], *attrs.get("former_arrays", ())}


def _text(content: Any) -> bytes:
    return json.dumps(content, indent=1, sort_keys=True).encode()


def _write(
    store: Store, attrs: Mapping[str, Any], members: Mapping[str, Any], has_group: bool = False
) -> None:
    """The manifest comes first if it withdraws a result, and last if it declares one."""
    newer = any(map(attrs.get("parameters", {}).get, _PARAMETERS_3))
    version = NEWEST_FORMAT if newer else FORMAT_VERSION
    own = {**attrs, VERSION_KEY: version, "dlss_dask_version": __version__}
    if staged := own.get(STAGED_MAP):
        own |= _UNTAUGHT | {STAGED_MAP: staged | {name: own[name] for name in _UNTAUGHT}}
    root, before = _object_at(store, ".zattrs"), {STAGED_MAP}
    check_version(store, root)
    if root.keys() - own.keys() - before:  # the user's, or ours that no longer apply
        before.update(current_attributes(store) or ())
    root = {name: value for name, value in root.items() if name not in before} | own
    metadata = {".zgroup": _GROUP, ".zattrs": root, **members}
    files = {
        ".zmetadata": {"zarr_consolidated_format": 1, "metadata": metadata},
        ".zgroup": _GROUP,
        ".zattrs": root,
    }
    if has_group:
        del files[".zgroup"]
    manifest = {MANIFEST: own}
    for key, content in (files | manifest if members else manifest | files).items():
        (store.location / key).write(_text(content))


def mark_unfinished(store: Store, attrs: Mapping[str, Any]) -> None:
    """Claim the location, or withdraw a result before changing it."""
    _write(store, {**attrs, "status": "unfinished"}, {})


class Inventory:
    """A store's files, and the metadata of its arrays and groups."""

    def __init__(self, store: Store) -> None:
        self._store, self._listed = store, store.location.listed_files()
        self.files = {key: file.size for key, file in self._listed.items()}
        keys = sorted(
            key
            for key in self.files
            if key.endswith(("/.zarray", "/.zattrs", "/.zgroup"))
            and key.partition("/")[0] not in (WORK, ANSWERS, LEASES)
        )
        if any((etag := self._listed[key].etag) and not known_file(etag) for key in keys):
            consolidated = _object_at(store, ".zmetadata").get("metadata")
            for content in consolidated.values() if isinstance(consolidated, dict) else ():
                metadata_file(content)
        found = overlapped(self._object_at, keys, store.at_once)
        self._metadata = {key: own for key, own in zip(keys, found, strict=True) if own}

    def _object_at(self, key: str) -> dict[str, Any]:
        known = key in self._listed and known_file(self._listed[key].etag)
        return _parsed(known) if known else _object_at(self._store, key)

    @property
    def has_group(self) -> bool:
        return self.files.get(".zgroup") == len(_text(_GROUP))

    def missing(self, arrays: Iterable[str], attrs: Mapping[str, Any]) -> Iterator[str]:
        """The files of these arrays that are not there."""
        folders = staged_folders(attrs)
        for name in sorted(arrays):
            path = folders.get(name, "") + name
            keys = [f"{path}/.zarray", f"{path}/.zattrs"]
            found = [self._metadata.get(key) or self._object_at(key) for key in keys]
            if all(found):
                yield from missing_chunks(path, found[0], self.files)
            else:
                yield from (key for key, own in zip(keys, found, strict=True) if not own)

    def _sizes(self, name: str) -> dict[str, int]:
        dims = self._metadata.get(f"{name}/.zattrs", {}).get("_ARRAY_DIMENSIONS", ())
        shape = self._metadata.get(f"{name}/.zarray", {}).get("shape", ())
        return dict(zip(dims, shape, strict=False))

    def members(self, attrs: Mapping[str, Any]) -> dict[str, Any]:
        """The metadata of the result, and of the user's own variables that fit beside it."""
        shown = shown_arrays({**attrs, **_UNTAUGHT} if STAGED_MAP in attrs else attrs)
        ours, unnamed = own_arrays(attrs), unnamed_arrays(self._metadata)
        sizes = {dim: size for name in shown for dim, size in self._sizes(name).items()}
        for name in sorted({key.partition("/")[0] for key in self._metadata} - ours):
            if name in unnamed:
                problem = "has no dimension names, which xarray needs"
            elif any(sizes.get(dim, size) != size for dim, size in self._sizes(name).items()):
                problem = "no longer fits the result's dimensions"
            else:
                shown.add(name)
                continue
            if STAGED_MAP not in attrs:  # it is said once, when the map is in place
                log.warning(
                    "Your variable %s %s. It is kept in %s, but not listed with the others.",
                    *(name, problem, self._store.location / name),
                )
        return {key: own for key, own in self._metadata.items() if key.partition("/")[0] in shown}


def mark_complete(store: Store, attrs: Mapping[str, Any], checked: Iterable[str]) -> Inventory:
    """Declare the result whole, if no file of the arrays in `checked` is missing."""
    inventory = Inventory(store)
    for key in inventory.missing(shown_arrays(attrs).intersection(checked), attrs):
        raise DamagedStoreError.at(store.location / key)
    _write(store, {**attrs, "status": "complete"}, inventory.members(attrs), inventory.has_group)
    return inventory
