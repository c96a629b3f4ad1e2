"""Reads and writes the chunks of our arrays. All are written, so a missing one is never nodata."""

import asyncio
import json
import math
import struct
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import product
from typing import Any, Protocol

import numpy as np
import zarr.abc.store
from numcodecs import blosc, get_codec
from zarr.core.buffer import Buffer, BufferPrototype

from dlss_dask.storage.failures import DamagedStoreError
from dlss_dask.storage.location import Location
from dlss_dask.storage.overlapping import AT_ONCE, overlapped
from dlss_dask.tiling import Window

COMPRESSOR: Any = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1, "blocksize": 0}
ARRAY_CONFIG: Any = {"write_empty_chunks": True}
_CODEC = get_codec(COMPRESSOR)
_OUR_ENCODING = {"compressor": COMPRESSOR, "filters": None, "fill_value": None, "order": "C"}
_BLOSC_HEADER = struct.Struct("<4xI4xI")  # the sizes before and after compression
_BLANK_RATIO, _BLANK_SLACK = 50, 200  # zeros compress to under a fiftieth, plus headers


class Guard(Protocol):
    """Keeps a reader to the result that it opened. A folder is "" or ends in a slash."""

    def folder(self, array: str) -> str:
        """Where in the store an array lay when the result was opened."""

    def __call__(self, arrays: Sequence[str]) -> dict[str, str]:
        """Where each lies now. This raises if one has been replaced."""


def unnamed_arrays(metadata: Mapping[str, Any]) -> set[str]:
    """The arrays in a group's metadata that lack dimension names, on which xarray fails."""
    unnamed = set()
    for name, _, file in (key.partition("/") for key in metadata):
        if file == ".zarray":
            dims = metadata.get(f"{name}/.zattrs", {}).get("_ARRAY_DIMENSIONS")
            shape = metadata[f"{name}/.zarray"].get("shape", ())
            if not isinstance(dims, list) or len(dims) != len(shape):
                unnamed.add(name)
    return unnamed


def _without_unnamed(consolidated: bytes) -> bytes:
    """A .zmetadata, which another program may have written, as xarray can open it."""
    found = json.loads(consolidated)
    unnamed, listed = unnamed_arrays(found["metadata"]), found["metadata"].items()
    kept = {key: own for key, own in listed if key.partition("/")[0] not in unnamed}
    return json.dumps(found | {"metadata": kept}).encode()


def _blank_marker(key: str) -> str:
    """The file that says a chunk is all 0. xarray deletes such chunks when it writes them back."""
    array, slash, chunk = key.rpartition("/")
    return f"{array}{slash}.{chunk}.blank"


def _is_blank(content: bytes) -> bool:
    size, _ = _BLOSC_HEADER.unpack_from(content)
    small = len(content) < size / _BLANK_RATIO + _BLANK_SLACK
    return small and not blosc.decompress(content).strip(b"\0")


def _is_whole(content: bytes) -> bool:
    enough = len(content) >= _BLOSC_HEADER.size
    return enough and _BLOSC_HEADER.unpack_from(content)[1] == len(content)


def _is_metadata(key: str) -> bool:
    return key.rpartition("/")[2].startswith((".", "zarr.json"))


def missing_chunks(name: str, zarray: Mapping[str, Any], files: Mapping[str, int]) -> Iterator[str]:
    """The keys of an array's chunks that a listing of its store lacks."""
    sides = zip(zarray["shape"], zarray["chunks"], strict=True)
    for index in product(*(range(math.ceil(side / chunk)) for side, chunk in sides)):
        key = f"{name}/{'.'.join(map(str, index)) or 0}"
        if not files.get(key) and _blank_marker(key) not in files:
            yield key


class ChunkStore(zarr.abc.store.Store):
    """A zarr store at a `Location`. The arrays in `strict` are ours; others are read as usual.

    When it is writable it never reads a chunk, so a write must cover whole chunks. Nothing that
    an earlier run left can then reach a result.
    """

    supports_writes = supports_listing = True
    supports_deletes = supports_partial_writes = False

    def __init__(
        self,
        location: Location,
        strict: Iterable[str],
        guard: Guard | None = None,
        *,
        read_only: bool = True,
    ) -> None:
        super().__init__(read_only=read_only)
        self._location, self._strict, self._guard = location, sorted(strict), guard
        self._ahead: dict[str, bytes | None] = {}

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, ChunkStore) and self.__dask_tokenize__() == other.__dask_tokenize__()
        )

    def __dask_tokenize__(self) -> str:
        return json.dumps([str(self), self._strict, repr(self._guard)])

    def __str__(self) -> str:
        return str(self._location)

    def zarr_array(self, name: str) -> Any:
        mode: Any = "r" if self.read_only else "r+"
        try:
            array = zarr.open_array(self, path=name, mode=mode, zarr_format=2)
        except (FileNotFoundError, ValueError):
            if self._guard:
                self._guard([name])
            raise DamagedStoreError.at(self._location / name / ".zarray") from None
        return array.with_config(ARRAY_CONFIG)

    def _is_chunk(self, key: str) -> bool:
        return key.rpartition("/")[0] in self._strict and not _is_metadata(key)

    def _checked(self, key: str, folder: str, content: bytes | None) -> bytes | None:
        if not self._is_chunk(key):
            return _without_unnamed(content) if content and key == ".zmetadata" else content
        if content is None and (self._location / _blank_marker(folder + key)).exists():
            return None
        if content is None or not _is_whole(content):
            raise DamagedStoreError.at(self._location / (folder + key))
        return content

    def fetch_all(self, keys: Sequence[str]) -> Sequence[bytes | None]:
        """Several files side by side, with one look at the guard for all."""
        arrays, guard = [key.rpartition("/")[0] for key in keys], self._guard
        folders = [guard.folder(array) if guard else "" for array in arrays]
        guarded = {
            a for a, k, f in zip(arrays, keys, folders, strict=True) if f or self._is_chunk(k)
        }
        while True:
            files = [self._location / (f + key) for f, key in zip(folders, keys, strict=True)]
            at_once = 1 if self._location.local else AT_ONCE
            contents = list(overlapped(Location.read_if_present, files, at_once))
            # A read counts only if the array still lies there afterwards.
            now = guard(sorted(guarded)) if guard and guarded else {}
            if folders == (moved := list(map(now.get, arrays, folders))):
                return list(map(self._checked, keys, folders, contents))
            folders = moved

    def fetch(self, key: str) -> bytes | None:
        if self._is_chunk(key) and not self.read_only:
            return None
        with suppress(KeyError):
            return self._ahead[key]
        return self.fetch_all([key])[0]

    @contextmanager
    def fetched_ahead(self, keys: Sequence[str], **known: bytes | None) -> Iterator[None]:
        """Within this, zarr gets these files at once. It would ask for one after another."""
        self._ahead = dict(zip(keys, self.fetch_all(keys), strict=True)) | known
        try:
            yield
        finally:
            self._ahead = {}

    def put(self, key: str, content: bytes) -> None:
        (self._location / key).write(content)
        if not _is_metadata(key) and _is_blank(content):
            (self._location / _blank_marker(key)).write(b"")

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: Any = None
    ) -> Buffer | None:
        assert byte_range is None  # only the shards of zarr v3 are read in part
        content = await asyncio.to_thread(self.fetch, key)
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, Any]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread((self._location / key).is_file)

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()
        await asyncio.to_thread(self.put, key, value.to_bytes())

    async def delete(self, key: str) -> None:
        raise NotImplementedError("every chunk is kept")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in await asyncio.to_thread(self._location.files):
            if key.startswith(prefix):
                yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = self._location / prefix.rstrip("/") if prefix else self._location
        for name in await asyncio.to_thread(folder.entries):
            yield name

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")


def _split_by_chunk(wanted: range, chunk: int) -> Iterator[tuple[int, slice, slice]]:
    """Along one axis: each chunk that is met, and its share as a slice of `wanted` and of it."""
    done = 0
    while done < len(wanted):
        index, first = divmod(wanted[done], chunk)
        inside = range(first, chunk, wanted.step)[: len(wanted) - done]
        yield index, slice(done, done + len(inside)), slice(first, inside.stop, inside.step)
        done += len(inside)


@dataclass(frozen=True)
class WindowedArray:
    """A numeric array, chunked along its first two axes, whose windows bypass zarr.

    zarr hands each step of a request to another thread, which for a small block costs more than
    the task's work. Any index but two forward slices is still left to it.
    """

    chunks: ChunkStore
    name: str
    shape: tuple[int, ...]
    step: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, chunks: ChunkStore, name: str) -> "WindowedArray | None":
        """None for any other array, and for one whose metadata is missing or damaged."""
        try:
            found = json.loads(chunks.fetch(f"{name}/.zarray") or b"")
            shape, step, dtype = tuple(found["shape"]), tuple(found["chunks"]), found["dtype"]
            ours = all(found[key] == value for key, value in _OUR_ENCODING.items())
        except (ValueError, KeyError, TypeError):
            return None
        ours = ours and found.get("dimension_separator", ".") == "."
        if not ours or len(shape) < 2 or shape[2:] != step[2:] or dtype[1:2] not in tuple("iuf"):
            return None
        return cls(chunks, name, shape, step, np.dtype(dtype))

    def _pieces(self, rows: range, cols: range) -> Iterator[tuple[str, Any, Any]]:
        """For each chunk that is met: its key, and the slices of the window and of the chunk."""
        for down, across in product(*map(_split_by_chunk, (rows, cols), self.step)):
            (row, col), in_window, in_chunk = zip(down, across, strict=True)
            yield f"{self.name}/{row}.{col}" + ".0" * (len(self.shape) - 2), in_window, in_chunk

    def _ranges(self, slices: tuple[slice, slice]) -> tuple[range, range]:
        return range(self.shape[0])[slices[0]], range(self.shape[1])[slices[1]]

    def __getitem__(self, index: Any) -> Any:
        pair = isinstance(index, tuple) and len(index) == 2
        if not (pair and all(isinstance(part, slice) and (part.step or 1) > 0 for part in index)):
            return self.chunks.zarr_array(self.name)[index]
        rows, cols = self._ranges(index)
        values = np.zeros((len(rows), len(cols), *self.shape[2:]), self.dtype)
        pieces = list(self._pieces(rows, cols))
        for first in range(0, len(pieces), AT_ONCE):
            keys, *places = zip(*pieces[first : first + AT_ONCE], strict=True)
            for content, in_window, in_chunk in zip(
                self.chunks.fetch_all(keys), *places, strict=True
            ):
                if content is not None:
                    stored = np.frombuffer(_CODEC.decode(content), self.dtype).reshape(self.step)
                    values[in_window] = stored[in_chunk]
        return values

    def write(self, window: Window, values: np.ndarray) -> None:
        """The window covers whole chunks, as far as the array reaches."""
        rows, cols = self._ranges(window.slices)
        assert values.shape == (len(rows), len(cols), *self.shape[2:])
        for part, chunk, size in zip((rows, cols), self.step, self.shape, strict=False):
            assert all(edge == size or edge % chunk == 0 for edge in (part.start, part.stop))
        for key, in_window, in_chunk in self._pieces(rows, cols):
            stored = values[in_window]
            if stored.shape != self.step:
                stored = np.zeros(self.step, self.dtype)
                stored[in_chunk] = values[in_window]
            self.chunks.put(key, _CODEC.encode(np.ascontiguousarray(stored, self.dtype)))
