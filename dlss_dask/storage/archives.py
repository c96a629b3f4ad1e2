"""ZIP and tar archives as folders, and gzip files as their content. Nothing is unpacked."""

import os
import re
import struct
import tarfile
import zipfile
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import IO, Any, NamedTuple

from dlss_dask.errors import InputError
from dlss_dask.machine import check_fits
from dlss_dask.storage.byte_ranges import Paged, RangeFile
from dlss_dask.storage.inflating import Inflated
from dlss_dask.storage.location import Location, is_litter

MAX_MEMBERS = 100_000
_MAX_DEPTH = 3
"""Of archives in archives. EnMAP orders come as a ZIP in a tar in gzip."""
_ZIP_HEADER = struct.Struct("<26xHH")  # the lengths of the name and extra field before the data
_UNPACK = "Unpack the archive first"


class _Span(NamedTuple):
    """Where a member's bytes lie in its archive."""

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
    """Hashable by its file's address and version, so that a process lists it once."""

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
        if not any(is_litter(part) or part == "__MACOSX" for part in plain.split("/"))
    }


@lru_cache(maxsize=16)
def _inflated(archive: _Archive, name: str, span: _Span) -> Inflated:
    return Inflated(name, span.offset, span.length, span.checksum)


@dataclass(frozen=True, kw_only=True)
class Member(Location):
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

    def _at(self, path: str) -> "Member":
        return replace(self, url=(self.archive.file / path).url, path=path)

    def __truediv__(self, name: str) -> "Member":
        path = os.path.normpath(f"/{self.path}/{name}").replace(os.sep, "/")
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

    def _info(self) -> dict[str, Any] | None:
        if (span := _spans(self.archive).get(self.path)) is None:
            return {"type": "directory", "size": 0} if not self.path or self._inside() else None
        if span.size is not None:
            return {"type": "file", "size": span.size}
        with self.archive.file.open() as file:
            return {"type": "file", "size": _inflated(self.archive, str(self), span).size(file)}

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
            inflate = partial(_inflated(self.archive, str(self), span).read, file)
            fetch = Paged(inflate, size, self.version())
        return _MemberFile(fetch, size, file)  # type: ignore[return-value]

    def read(self, first_bytes: int | None = None) -> bytes:
        with self.open() as file:
            check_fits(str(self), min(self.size(), first_bytes or self.size()), _UNPACK)
            return file.read(first_bytes or -1)

    def read_ranges(self, starts: list[int], length: int) -> list[bytes]:
        with self.open() as file:
            return [file.read(length) for _ in map(file.seek, starts)]


class _MemberFile(RangeFile):
    def __init__(self, fetch: Callable[[int, int], bytes], size: int, archive: IO[bytes]) -> None:
        super().__init__(fetch, size)
        self._archive = archive

    def close(self) -> None:
        self._archive.close()
        super().close()


def _opened(file: Location, kind: str) -> Member:
    inner, depth = file, 1
    while isinstance(inner, Member):
        inner, depth = inner.archive.file, depth + 1
    if depth > _MAX_DEPTH:
        raise InputError(f"{file} lies in {depth - 1} archives, one inside the other. {_UNPACK}.")
    return Member(file.url, file.options, archive=_Archive(file, kind, (kind, file.version())))


def gunzipped(file: Location) -> Member:
    """The content of a gzip file. Its neighbours are those of the file."""
    return _opened(file, "gzip")


def unpacked(file: Location, start: bytes) -> Member | None:
    """The content of a file with these first bytes, if it is an archive other than a .npz."""
    if start.startswith(b"\x1f\x8b\x08"):
        return gunzipped(file)
    if start[257:262] == b"ustar":
        return _opened(file, "tar")
    if not start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return None
    folder = _opened(file, "zip")
    names = folder.files()
    npz = any("/" not in name and name.endswith(".npy") for name in names)
    rasters = (re.search(r"(?i)\.(hdr|tiff?|xml|h5|he5|nc|jp2)$", name) for name in names)
    return None if npz and not any(rasters) else folder
