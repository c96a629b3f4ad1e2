"""zarr's access to our own arrays. We write every chunk, so a missing one is never nodata."""

import asyncio
import json
import math
import struct
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping
from itertools import product
from typing import Any

import zarr.abc.store
from numcodecs import blosc
from zarr.core.buffer import Buffer, BufferPrototype

from dlss_dask.storage.failures import Damaged
from dlss_dask.storage.location import Location

COMPRESSOR: Any = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1, "blocksize": 0}
_BLOSC_HEADER = struct.Struct("<4xI4xI")  # the sizes before and after compression
_BLANK_RATIO, _BLANK_SLACK = 50, 200  # zeros compress to under a fiftieth, plus headers

Guard = Callable[[str], None]
"""Called with an array's name after one of its chunks was read. It raises if that is stale."""


def _blank_note(key: str) -> str:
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
        if not files.get(key) and _blank_note(key) not in files:
            yield key


class Chunks(zarr.abc.store.Store):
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

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Chunks) and self.__dask_tokenize__() == other.__dask_tokenize__()

    def __dask_tokenize__(self) -> str:
        return json.dumps([str(self), self._strict, repr(self._guard)])

    def __str__(self) -> str:
        return str(self._location)

    @property
    def local(self) -> bool:
        return self._location.local

    def fetch(self, key: str) -> bytes | None:
        array = key.rpartition("/")[0]
        if _is_metadata(key) or array not in self._strict:
            return (self._location / key).read_if_present()
        if not self.read_only:
            return None
        content = (self._location / key).read_if_present()
        if self._guard:
            self._guard(array)
        if content is None and (self._location / _blank_note(key)).exists():
            return None
        if content is None or not _is_whole(content):
            raise Damaged.at(self._location / key)
        return content

    def put(self, key: str, content: bytes) -> None:
        (self._location / key).write(content)
        if not _is_metadata(key) and _is_blank(content):
            (self._location / _blank_note(key)).write(b"")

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
