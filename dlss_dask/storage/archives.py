"""ZIP and tar archives as folders, and gzip files as their content. Nothing is unpacked."""

import posixpath
import re
import struct
import tarfile
import threading
import zipfile
import zlib
from bisect import bisect_right
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import IO, Any, NamedTuple

from dlss_dask.errors import InputError
from dlss_dask.machine import check_fits
from dlss_dask.storage.byte_ranges import PageCache, RangeFile
from dlss_dask.storage.location import Location, is_junk_file

_STEP = 2**16
"""Bytes that are read, or inflated, at a time."""
_FIRST_SPACING, _MAX_POINTS = 2**18, 1024
"""A point to resume from takes about 40 kB, so beyond this many every other one is dropped."""
_GZIP, _RAW = 31, -15
MAX_MEMBERS = 100_000
_MAX_DEPTH = 3
"""Of archives in archives. EnMAP orders come as a ZIP in a tar in gzip."""
_ZIP_HEADER = struct.Struct("<26xHH")  # the lengths of the name and extra field before the data
_UNPACK = "Unpack the archive first"
_ALWAYS_INFLATED, _MAX_RATIO = 2**31, 200
"""Beyond this size the ratio is limited. Zeros deflate by 229 to 1,030 times, scenes by a few."""


def _check_ratio(name: str, inflated: int, deflated: int) -> None:
    if inflated > max(_ALWAYS_INFLATED, _MAX_RATIO * deflated):
        raise InputError(
            f"{name} inflates to over {_MAX_RATIO} times its size, as only blank data does. Such "
            f"a file is read in place up to a limit of {_ALWAYS_INFLATED / 2**30:g} GiB. {_UNPACK}."
        )


class _Checkpoint(NamedTuple):
    """A checkpoint from which inflating can resume."""

    inflated: int
    consumed: int
    checksum: int
    inflater: Any


class SeekableInflater:
    """A random-access reader of `length` deflated bytes at `offset`: gzip, or raw with `checksum`.

    It keeps checkpoints and resumes from the nearest, so it needs no copy in memory or on disk.
    """

    def __init__(self, name: str, offset: int, length: int, checksum: int | None) -> None:
        self._name, self._offset, self._length, self._checksum = name, offset, length, checksum
        self._points = [
            _Checkpoint(0, 0, 0, zlib.decompressobj(_GZIP if checksum is None else _RAW))
        ]
        self._spacing, self._lock = _FIRST_SPACING, threading.Lock()
        self._last = self._points[0]
        self._size: int | None = None

    def _damaged(self, cause: object) -> InputError:
        return InputError(f"{self._name} is damaged or truncated: {cause}. Copy it again.")

    def _steps(self, file: IO[bytes], point: _Checkpoint) -> Iterator[tuple[bytes, _Checkpoint]]:
        """Each further piece, and the state after it, which is valid until the next."""
        inflated, consumed, checksum, inflater = point._replace(inflater=point.inflater.copy())
        while True:
            file.seek(self._offset + consumed)
            compressed = file.read(min(_STEP, self._length - consumed))
            if inflater.eof:
                if self._checksum is not None or not compressed.startswith(b"\x1f\x8b"):
                    break
                inflater = zlib.decompressobj(_GZIP)  # gzip files may follow one another
            try:
                piece = inflater.decompress(compressed, _STEP)
            except zlib.error as error:
                raise self._damaged(error) from None
            if not (piece or compressed or inflater.eof):
                raise self._damaged("it ends too soon")
            left = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
            inflated, consumed = inflated + len(piece), consumed + len(compressed) - len(left)
            if self._checksum is None:  # gzip, which states no size to check beforehand
                _check_ratio(self._name, inflated, consumed)
            else:
                checksum = zlib.crc32(piece, checksum)
            if inflater.eof and self._checksum not in (None, checksum):
                raise self._damaged("its checksum is wrong")
            if inflated >= self._points[-1].inflated + self._spacing:
                self._points.append(_Checkpoint(inflated, consumed, checksum, inflater.copy()))
                if len(self._points) > _MAX_POINTS:
                    self._points, self._spacing = self._points[::2], 2 * self._spacing
            yield piece, _Checkpoint(inflated, consumed, checksum, inflater)

    def size(self, file: IO[bytes]) -> int:
        """Found by inflating it all, since gzip states only the size modulo 4 GiB."""
        with self._lock:
            if self._size is None:
                last = self._points[-1]
                self._size = last.inflated + sum(len(piece) for piece, _ in self._steps(file, last))
            return self._size

    def read(self, file: IO[bytes], start: int, end: int) -> bytes:
        with self._lock:
            nearest = self._points[bisect_right(self._points, start, key=lambda at: at[0]) - 1]
            point = self._last if nearest.inflated < self._last.inflated <= start else nearest
            pieces, reached = [], point.inflated
            for piece, after in self._steps(file, point):
                pieces.append(piece[max(start - reached, 0) : end - reached])
                if (reached := after.inflated) >= end:
                    break
                if reached > end - _STEP:  # the next read is likely to go on from here
                    self._last = after._replace(inflater=after.inflater.copy())
            return b"".join(pieces)


class _Span(NamedTuple):
    """The place of a member's bytes in its archive."""

    offset: int
    length: int
    size: int | None
    deflated: bool = False
    checksum: int | None = None
    problem: str = ""


def _zip_spans(file: IO[bytes]) -> dict[str, _Span]:
    spans = {}
    with zipfile.ZipFile(file) as archive:
        for one in archive.infolist():
            deflated, problem = one.compress_type == zipfile.ZIP_DEFLATED, ""
            if one.flag_bits & 1:
                problem = "is encrypted"
            elif one.compress_type and not deflated:
                problem = "is compressed by another method than deflate"
            if not one.is_dir():
                sizes = (one.header_offset, one.compress_size, one.file_size)
                spans[one.filename.replace("\\", "/")] = _Span(*sizes, deflated, one.CRC, problem)
    return spans


def _tar_spans(file: IO[bytes]) -> dict[str, _Span]:
    spans = {}
    with tarfile.open(fileobj=file, mode="r:") as archive:
        for number, one in enumerate(archive):
            if one.isreg():
                problem = "is stored sparse" if one.issparse() else ""
                spans[one.name] = _Span(one.offset_data, one.size, one.size, problem=problem)
            if number > MAX_MEMBERS:
                break
    return spans


@dataclass(frozen=True)
class _Archive:
    """An archive file, hashable by its address and version so that a process lists it once."""

    file: Location = field(compare=False)
    kind: str
    version: Hashable


@lru_cache(maxsize=16)
def _spans(archive: _Archive) -> dict[str, _Span]:
    if archive.kind == "gzip":
        return {"": _Span(0, archive.file.size(), None, deflated=True)}
    with archive.file.open() as file:
        try:
            spans = (_zip_spans if archive.kind == "zip" else _tar_spans)(file)
        except (zipfile.BadZipFile, tarfile.TarError) as error:
            raise InputError(
                f"{archive.file} is a damaged or truncated archive: {error}. Copy it again."
            ) from None
    if len(spans) > MAX_MEMBERS:
        raise InputError(f"{archive.file} holds over {MAX_MEMBERS:,} files. {_UNPACK}.")
    names = {name: re.sub(r"^(\.?/)+", "", name) for name in spans}
    return {
        plain: spans[name]
        for name, plain in names.items()
        if not any(is_junk_file(part) or part == "__MACOSX" for part in plain.split("/"))
    }


@lru_cache(maxsize=16)
def _inflater(archive: _Archive, name: str, span: _Span) -> SeekableInflater:
    return SeekableInflater(name, span.offset, span.length, span.checksum)


@dataclass(frozen=True, kw_only=True)
class ArchiveMember(Location):
    """A file or folder in an archive. Its address is the archive's, followed by its path there."""

    archive: _Archive
    path: str = ""

    @property
    def local(self) -> bool:
        return False

    @property
    def fs(self) -> Any:
        raise InputError(f"{self} cannot be read inside an archive. {_UNPACK}.")

    @property
    def gdal_path(self) -> str | None:
        """The name by which GDAL reads it for itself, which it can in a local archive."""
        file, kind = self.archive.file, self.archive.kind
        if not file.local or kind == "gzip":
            return f"/vsigzip/{file.url}" if file.local else None
        return f"/vsi{kind}/{{{file.url}}}/{self.path}"

    def _at(self, path: str) -> "ArchiveMember":
        return replace(self, url=(self.archive.file / path).url, path=path)

    def __truediv__(self, name: str) -> "ArchiveMember":
        path = posixpath.normpath(f"/{self.path}/{name}")
        return self._at(path.lstrip("/"))

    def sibling(self, name: str) -> Location:
        if not self.path:
            return self.archive.file.sibling(name)
        return self._at(self.path.rpartition("/")[0]) / name

    @property
    def name(self) -> str:
        if self.archive.kind == "gzip":
            return re.sub(r"(?i)\.gz$", "", self.archive.file.name)
        return self.path.rpartition("/")[2] or self.archive.file.name

    def _inside(self) -> dict[str, Any]:
        own = f"{self.path}/" if self.path else ""
        spans = _spans(self.archive).items()
        return {name[len(own) :]: span for name, span in spans if name and name.startswith(own)}

    def _info(self, folders: bool = True) -> dict[str, Any] | None:
        if (span := _spans(self.archive).get(self.path)) is None:
            return {"type": "directory", "size": 0} if not self.path or self._inside() else None
        if span.size is not None:
            return {"type": "file", "size": span.size}
        with self.archive.file.open() as file:
            return {"type": "file", "size": _inflater(self.archive, str(self), span).size(file)}

    def version(self) -> Hashable:
        return self.archive.version, self.path

    def entries(self) -> list[str]:
        return sorted({name.partition("/")[0] for name in self._inside()})

    def files(self) -> dict[str, int]:
        return {name: span.size for name, span in self._inside().items()}

    def checksum(self) -> str | None:
        """What a ZIP states of the content."""
        spans = self._inside() or {"": _spans(self.archive)[self.path]}
        stated = sorted((name, span.size, span.checksum) for name, span in spans.items())
        return repr(stated) if self.archive.kind == "zip" else None

    def open(self) -> IO[bytes]:
        if (span := _spans(self.archive).get(self.path)) is None:
            raise FileNotFoundError(str(self))
        if span.problem:
            raise InputError(f"{self} {span.problem}. {_UNPACK}.")
        _check_ratio(str(self), span.size or 0, span.length)
        size, file = self.size(), self.archive.file.open()
        if self.archive.kind == "zip":
            file.seek(span.offset)
            skipped = _ZIP_HEADER.size + sum(_ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size)))
            span = span._replace(offset=span.offset + skipped)

        def stored(start: int, end: int) -> bytes:
            file.seek(span.offset + start)
            return bytes(file.read(end - start))

        fetch: Callable[[int, int], bytes] = stored
        if span.deflated:
            inflate = partial(_inflater(self.archive, str(self), span).read, file)
            fetch = PageCache(inflate, size, self.version())
        return _MemberFile(fetch, size, file)  # type: ignore[return-value]

    def read(self, first_bytes: int | None = None) -> bytes:
        with self.open() as file:
            check_fits(str(self), min(self.size(), first_bytes or self.size()), _UNPACK)
            return file.read(first_bytes or -1)

    def read_ranges(self, starts: list[int], length: int) -> list[bytes]:
        with self.open() as file:
            return [file.read(length) for _ in map(file.seek, starts)]


class _MemberFile(RangeFile):
    """An open member, which closes its archive with it."""

    def __init__(self, fetch: Callable[[int, int], bytes], size: int, archive: IO[bytes]) -> None:
        super().__init__(fetch, size)
        self._archive = archive

    def close(self) -> None:
        self._archive.close()
        super().close()


def _archive_root(file: Location, kind: str) -> ArchiveMember:
    inner, depth = file, 1
    while isinstance(inner, ArchiveMember):
        inner, depth = inner.archive.file, depth + 1
    if depth > _MAX_DEPTH:
        raise InputError(f"{file} lies in {depth - 1} archives, one inside the other. {_UNPACK}.")
    return ArchiveMember(
        file.url, file.options, archive=_Archive(file, kind, (kind, file.version()))
    )


def open_gzip(file: Location) -> ArchiveMember:
    """The content of a gzip file. Its neighbours are those of the file."""
    return _archive_root(file, "gzip")


def open_archive(file: Location, start: bytes) -> ArchiveMember | None:
    """The content of a file with these first bytes, if it is an archive other than a .npz."""
    if start.startswith(b"\x1f\x8b\x08"):
        return open_gzip(file)
    if start[257:262] == b"ustar":
        return _archive_root(file, "tar")
    if not start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return None
    folder = _archive_root(file, "zip")
    names = folder.files()
    npz = any("/" not in name and name.endswith(".npy") for name in names)
    rasters = (re.search(r"(?i)\.(hdr|tiff?|xml|h5|he5|nc|jp2)$", name) for name in names)
    return None if npz and not any(rasters) else folder
