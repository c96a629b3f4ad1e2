"""A store's arrays: a zarr v2 group, with work files and answers in folders beside them."""

import io
import json
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any
from zipfile import BadZipFile

import numpy as np
import zarr

from dlss_dask.arguments import StorageOptions
from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.phases import Arrays, ArraySpec
from dlss_dask.storage.caching import forget_files
from dlss_dask.storage.failures import DamagedStoreError
from dlss_dask.storage.location import Location
from dlss_dask.storage.overlapping import AT_ONCE, overlapped
from dlss_dask.store.chunks import ARRAY_CONFIG, COMPRESSOR, ChunkStore, Guard, WindowedArray
from dlss_dask.store.metadata_files import metadata_file
from dlss_dask.tiling import Grid, Shape, Window

WORK, ANSWERS, LEASES = "_work", "_answers", "_leases"


def encode_arrays(arrays: Mapping[str, Any]) -> bytes:
    content = io.BytesIO()
    np.savez(content, allow_pickle=False, **arrays)
    return content.getvalue()


def decode_arrays(content: bytes | None, source: Location, prefix: str = "") -> Arrays:
    """The arrays in a file whose names start with `prefix`, without that."""
    try:
        with np.load(io.BytesIO(content or b""), allow_pickle=False) as file:
            return {name[len(prefix) :]: file[name] for name in file if name.startswith(prefix)}
    except (BadZipFile, EOFError, ValueError):
        forget_files()
        raise DamagedStoreError.at(source) from None


def save_arrays(location: Location, arrays: Mapping[str, Any]) -> None:
    """Write named arrays as one file, in one step."""
    location.write(encode_arrays(arrays))


def load_arrays(location: Location) -> Arrays:
    """Read what `save_arrays` wrote."""
    return decode_arrays(location.read_if_present(), location)


@dataclass(frozen=True)
class Store:
    """The address of a store. It caches nothing, since other processes write there too."""

    location: Location
    guard: Guard | None = None
    sparse: frozenset[str] = frozenset()
    """The arrays in which a missing chunk means 0."""
    scope: str = field(default_factory=lambda: uuid.uuid4().hex, compare=False, repr=False)
    """Names one command's use of the store, within which its `Workspace` keeps work files."""

    @classmethod
    def at(cls, path: object, storage_options: StorageOptions = None) -> "Store":
        if hasattr(path, "data_vars"):  # a Dataset that one of our functions returned
            path = getattr(path, "encoding", {}).get("source")
            if path is None:
                raise InputError(
                    "This Dataset names no store, as after `where` or arithmetic. Give the "
                    "store's path, or the Dataset as it was returned."
                )
        return cls(Location.of(path, storage_options))

    def __str__(self) -> str:
        return str(self.location)

    @property
    def at_once(self) -> int:
        """How many requests to send side by side."""
        return 1 if self.location.local else AT_ONCE

    def work(self, run: str) -> "Store":
        """The folder of one run's work files."""
        return Store(self.location / f"{WORK}/{run}")

    def create(
        self,
        name: str,
        dims: Sequence[str],
        shape: Sequence[int],
        chunks: Sequence[int],
        dtype: Any,
        attrs: Mapping[str, Any],
        values: np.ndarray | None = None,
    ) -> None:
        """Make an array, over any that is there. A fill value would make xarray read floats."""
        made: dict[str, Any] = {}
        array = zarr.create_array(
            made,
            shape=tuple(shape),
            chunks=tuple(max(size, 1) for size in chunks),
            dtype=dtype,
            fill_value=None,
            compressors=COMPRESSOR,
            zarr_format=2,
            attributes={**attrs, "_ARRAY_DIMENSIONS": list(dims)},
            config=ARRAY_CONFIG,
        )
        if values is not None:
            array[...] = values
        target = ChunkStore(self.location, [name], read_only=False)
        files = {key: content.to_bytes() for key, content in made.items()}
        files |= {key: metadata_file(json.loads(files[key])) for key in (".zarray", ".zattrs")}
        list(overlapped(lambda key: target.put(f"{name}/{key}", files[key]), files, self.at_once))

    def create_layer(self, layer: ArraySpec, blocks: Grid, place: Georeference | None) -> None:
        """Make an array over the scene in which each block has chunks of its own."""
        attrs = {"long_name": layer.meaning} | (place.map_attributes() if place else {})
        depth = [layer.depth] if layer.depth else []
        shape, chunks = [*blocks.scene, *depth], np.minimum(blocks.step, blocks.scene).tolist()
        dims = ("y", "x", "layer")[: len(shape)]
        self.create(layer.name, dims, shape, chunks + depth, layer.dtype, attrs)

    def put(self, name: str, dims: Sequence[str], values: Any, **attrs: Any) -> None:
        """Write a small array whole."""
        values = np.asarray(values)
        self.create(name, dims, values.shape, values.shape, values.dtype, attrs, values)

    def put_windows(self, dim: str, windows: Sequence[Window]) -> None:
        """Write the row, col, height and width of each tile or patch."""
        for side, values in zip(Window._fields, np.array(windows, np.int32).T, strict=True):
            self.put(f"{dim}_{side}", [dim], values)

    def put_coordinates(self, georeference: Georeference | None, shape: Shape) -> None:
        """Write `x`, `y` and `spatial_ref` for a georeferenced scene."""
        coordinates = georeference.coordinates(shape) if georeference else {}
        for name, (dims, values, attrs) in coordinates.items():
            self.put(name, dims, values, **attrs)

    def _chunks(self, name: str, writing: bool) -> ChunkStore:
        return ChunkStore(self.location, {name} - self.sparse, self.guard, read_only=not writing)

    def array(self, name: str, *, writing: bool = False) -> Any:
        """An array to read, or to write whole chunks of. It has `shape`, `dtype` and indexing."""
        chunks = self._chunks(name, writing)
        windowed = None if writing else WindowedArray.of(chunks, name)
        return windowed or chunks.zarr_array(name)

    def read(self, name: str, window: Window | None = None) -> np.ndarray:
        if window is None:
            return self.read_whole([name])[0]
        try:
            return np.asarray(self.array(name)[window.slices])
        except DamagedStoreError:
            forget_files()
            raise

    def read_whole(self, names: Sequence[str]) -> list[np.ndarray]:
        """Small arrays, such as the columns of a table."""
        chunks = ChunkStore(self.location, set(names) - self.sparse, self.guard)
        unneeded = dict.fromkeys(f"{name}/.zattrs" for name in names)
        with chunks.fetched_ahead([f"{name}/.zarray" for name in names], **unneeded):
            arrays = [chunks.zarr_array(name) for name in names]
        single = [f"{one.path}/0" for one in arrays if one.ndim == one.nchunks == 1]
        with chunks.fetched_ahead(single):
            return [np.asarray(array[...]) for array in arrays]

    def write(self, name: str, window: Window, values: np.ndarray) -> None:
        if windowed := WindowedArray.of(self._chunks(name, True), name):
            windowed.write(window, values)
        else:
            self.array(name, writing=True)[window.slices] = values
