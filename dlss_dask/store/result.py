"""A finished store, with its grids and georeference read back."""

import hashlib
import json
import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

from dlss_dask.arguments import StorageOptions, StoreLike
from dlss_dask.errors import InputError, RunError
from dlss_dask.georeference import Georeference
from dlss_dask.storage.failures import DamagedStoreError
from dlss_dask.store.chunks import ChunkStore
from dlss_dask.store.group import Store
from dlss_dask.store.manifest import (
    batches_of_format_1,
    current_attributes,
    finished_attributes,
    is_taught,
    shown_arrays,
    staged_folders,
)
from dlss_dask.store.palette import class_color
from dlss_dask.threads import ignoring_warnings
from dlss_dask.tiling import Grid, Layout, Shape, Window

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger("dlss_dask")

HECTARE = 10_000  # square metres
_BY_CLASSES = ("labels", "confidence", "class")
_COORDINATES = ("x", "y", "band", "class", "taught_class", "tile")
"""xarray reads these when it opens a store."""


def _origins(attrs: Mapping[str, Any]) -> tuple[str, ...]:
    """Digests of what the arrays were made from: most, those that follow K, and the taught."""
    parameters = {name: value for name, value in attrs["parameters"].items() if value is not None}
    classes = parameters.pop("classes", None)
    run = [attrs["kind"], attrs["input_fingerprint"], parameters]
    texts = (json.dumps([run, own], sort_keys=True) for own in (None, classes, attrs.get("taught")))
    return tuple(hashlib.sha256(text.encode()).hexdigest()[:16] for text in texts)


def _is_altered(given: Any) -> bool:
    """Whether a result's Dataset has other maps now. xarray gives a computed array no encoding."""
    if not (hasattr(given, "data_vars") and "parameters" in given.attrs):
        return False
    shape = Window(*given.attrs["parameters"]["window"]).shape
    maps = [given[name] for name in ("labels", "taught_labels") if name in given]
    return any(
        (one.sizes.get("y"), one.sizes.get("x")) != shape or not one.encoding for one in maps
    )


@dataclass(frozen=True)
class Pin:
    """A `Guard` that raises once an array no longer holds the result that was opened."""

    store: Store = field(repr=False)
    origins: tuple[str, ...]
    folders: Mapping[str, str] = field(repr=False)

    def folder(self, array: str) -> str:
        return self.folders.get(array, "")

    def __call__(self, arrays: Sequence[str]) -> dict[str, str]:
        now = current_attributes(self.store) or {}
        origins = _origins(now) if now.get("status") == "complete" else None
        for array in arrays:
            kind = 2 if is_taught(array) else int(array.startswith(_BY_CLASSES))
            if not origins or origins[kind] != self.origins[kind]:
                raise RunError(
                    f"{array} in {self.store} has been replaced or removed since this result was "
                    "opened. Run the command again. In Python, use the newer result, or call "
                    ".load() on one before running again."
                )
        return dict.fromkeys(arrays, "") | staged_folders(now)


class MapClass(NamedTuple):
    """A row of a map's legend."""

    value: int
    name: str
    color: str
    pixels: int | None


@dataclass(frozen=True)
class Result:
    """A store with its attributes, from which every command that reads one starts."""

    store: Store
    attrs: dict[str, Any]

    @classmethod
    def open(
        cls, path: StoreLike, kind: str | None, storage_options: StorageOptions = None
    ) -> "Result":
        store = Store.at(path, storage_options)
        attrs = finished_attributes(store, kind)
        if attrs["kind"] == "convert":
            raise InputError(f"{store} holds a converted scene, not a result. Segment it first.")
        if attrs.get("taught") and "answer_batches" not in attrs:  # version 0.1 painted it
            with store.location.reading():
                attrs["answer_batches"] = batches_of_format_1(store)
        result = cls(store, attrs).pinned()
        if _is_altered(path):
            log.warning(
                "This Dataset was cut or edited, but its whole store, %s, is read as it is. To "
                "draw or save your version, use xarray's own methods.",
                store,
            )
        return result

    def pinned(self) -> "Result":
        """The same, but reading an array raises once a later run has replaced it."""
        # Format 1 left out the chunks of a comparison's maps that no patch touches.
        sparse = ["labels"] * (self.attrs["kind"] == "compare" and "input_files" not in self.attrs)
        pin = Pin(Store(self.store.location), _origins(self.attrs), staged_folders(self.attrs))
        return replace(self, store=replace(self.store, guard=pin, sparse=frozenset(sparse)))

    def dataset(self) -> "xr.Dataset":
        """The arrays, lazily."""
        import xarray as xr

        store = self.pinned().store
        chunks = ChunkStore(store.location, shown_arrays(self.attrs) - store.sparse, store.guard)
        coordinates = [f"{name}/0" for name in _COORDINATES if name in shown_arrays(self.attrs)]
        with (
            chunks.fetched_ahead([".zgroup", ".zattrs", ".zmetadata", *coordinates]),
            ignoring_warnings(UserWarning, RuntimeWarning),  # of foreign files, and no .zmetadata
        ):
            dataset = xr.open_zarr(chunks, zarr_format=2)
        for name in sorted(shown_arrays(self.attrs) - set(dataset.variables)):
            raise DamagedStoreError.at(store.location / name)
        dataset.encoding["source"] = str(store)
        return dataset

    @property
    def window(self) -> Window:
        """The part of the input file that the maps cover."""
        return Window(*self.attrs["parameters"]["window"])

    @property
    def shape(self) -> Shape:
        return self.window.shape

    @property
    def layout(self) -> Layout:
        return Layout.of(self.attrs["layout"])

    @property
    def tiles(self) -> Grid:
        return self.layout.tiles

    @property
    def blocks(self) -> Grid:
        return self.layout.blocks

    @property
    def georeference(self) -> Georeference | None:
        stored = self.attrs["georeference"]
        return stored and Georeference(stored["crs"], tuple(stored["transform"]))

    @property
    def notes(self) -> list[str]:
        """What was assumed of the input and repaired in it, and what the map's own check found."""
        kinds = ("input_notes", "repairs", "map_notes")
        return [note for kind in kinds for note in self.attrs.get(kind, ())]

    def maps(self) -> Iterator[str]:
        """The label maps that the store holds, the most useful first."""
        if self.attrs.get("taught"):
            yield "taught_labels"
        yield from (name for name in ("labels", "tile_labels") if name in self.attrs["arrays"])

    def classes(self, name: str) -> list[MapClass]:
        """A map's classes in order of value; `confidence` has none."""
        if name == "tile_labels":
            values = range(1, int(self.store.read("tile_classes").max()) + 1)
            return [MapClass(v, f"tile class {v}", class_color(v), None) for v in values]
        if (table := {"labels": "class", "taught_labels": "taught_class"}.get(name)) is None:
            return []
        names = [table + part for part in ("", "_name", "_color", "_pixels")]
        columns = (column.tolist() for column in self.store.read_whole(names))
        found = [MapClass(*row) for row in zip(*columns, strict=True)]
        named = self.attrs.get("cluster_names", {}) if name == "labels" else {}
        return [one._replace(name=named.get(str(one.value), one.name)) for one in found]

    @property
    def edition(self) -> str:
        """Names the present `labels`, which a rerun with another K replaces."""
        return f"{self.attrs['run']}/{self.attrs['editions'].get('classes', '')}"

    def fallbacks(self) -> Counter[str]:
        """How many tiles took each fallback; empty without `tile_labels`."""
        taken = self.store.read("tile_fallback").tolist() if "tile_labels" in self.maps() else []
        return Counter(filter(None, ",".join(taken).split(",")))
