"""A path or URL together with the credentials that reach it.

Paths are literal, and only "not found" means absent. fsspec's `rm`, `cat` and `put` expand globs,
and its `isfile` and `exists` swallow errors, so none of those is called.
"""

import io
import os
import re
import stat
import uuid
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import fsspec

from dlss_dask.errors import InputError, RunError
from dlss_dask.storage import local_files, s3_requests
from dlss_dask.storage.byte_ranges import PageCache, RangeFile
from dlss_dask.storage.credentials import redact_secrets, without_credentials
from dlss_dask.storage.failures import (
    DeniedError,
    RefusedError,
    StorageError,
    is_absence,
    is_denial,
    is_outage,
)
from dlss_dask.storage.overlapping import overlapped

_JUNK = re.compile(
    r"\.DS_Store|\._.*|Thumbs\.db|desktop\.ini|\.directory|\.nfs\w+|\.(git)?keep|@eaDir|"
    r"\.ipynb_checkpoints|lost\+found|.*_\$folder\$|\..*\.partial|",
    re.IGNORECASE,
)
"""What file managers and object browsers leave in any folder, and half-written files."""

_looked_up: ContextVar[dict[Hashable, Any] | None] = ContextVar("looked_up", default=None)


@contextmanager
def remembering_look_ups(answers: dict[Hashable, Any] | None = None) -> Iterator[None]:
    """Keep in `answers` what this thread learns of remote names and sizes, and ask only once.

    It is for reading an input, which nothing may change meanwhile. A failure is not kept.
    """
    token = _looked_up.set({} if answers is None else answers)
    try:
        yield
    finally:
        _looked_up.reset(token)


class ListedFile(NamedTuple):
    """What a listing tells of a file."""

    size: int
    etag: str | None = None


def is_junk_file(name: str) -> bool:
    return bool(_JUNK.fullmatch(name))


@dataclass(frozen=True)
class Location:
    """The address of a file or folder. Its text form never holds a credential."""

    url: str = field(repr=False)
    options: Mapping[str, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, path: object, storage_options: Mapping[str, Any] | None = None) -> "Location":
        """Local paths become absolute, so that workers in other folders find them."""
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"Expected a path or URL; got {path!r:.80}.")
        if (text := os.fspath(path)).startswith("file://"):
            text = local_files.file_url_path(text)
        if "://" not in text:
            return cls(os.path.abspath(os.path.expanduser(text)))
        return cls(text.rstrip("/"), dict(storage_options or {}))

    def __str__(self) -> str:
        return without_credentials(self.url)

    def __truediv__(self, name: str) -> "Location":
        base, query = self._split()
        return replace(self, url=f"{base}/{name}{query}")

    def _split(self) -> tuple[str, str]:
        query = re.search(r"\?" if self.url.startswith("http") else r"\?\w+=", self.url)
        end = query.start() if query and not self.local else len(self.url)
        return self.url[:end], self.url[end:]

    def sibling(self, name: str) -> "Location":
        """Another entry of the same folder."""
        base, query = self._split()
        return replace(self, url=base[: len(base) - len(self.name)] + name + query)

    @property
    def name(self) -> str:
        return os.path.basename(self._split()[0])

    @property
    def local(self) -> bool:
        return "://" not in self.url

    @property
    def _on_s3(self) -> bool:
        return self.url.startswith(("s3://", "s3a://")) and "::" not in self.url

    @property
    def fs(self) -> Any:
        if self.local:
            return fsspec.filesystem("file")
        # Other processes write to the same store, so listings must not be cached. With more
        # concurrency, s3fs asks for the size of each file before it reads it.
        defaults: dict[str, Any] = {"use_listings_cache": False}
        defaults |= {"max_concurrency": 1} if self.url.startswith("s3") else {}
        try:
            return fsspec.url_to_fs(self.url, **defaults | dict(self.options))[0]
        except ImportError as error:
            fix = 'Install the "s3" extra.' if self.url.startswith("s3") else str(error)
            raise InputError(f"{self} needs a package that is not installed. {fix}") from None
        except ValueError as error:
            raise InputError(f"Cannot open {self}: {self.scrub(str(error))}.") from None

    def scrub(self, text: str) -> str:
        """`text` without any credential that this location may use."""
        return redact_secrets(text, self.url, self.options)

    def _cause(self, error: BaseException) -> str:
        said = getattr(error, "strerror", None) if isinstance(error, StorageError) else None
        return self.scrub(said or str(error) or type(error).__name__).rstrip(".")

    def _failure(self, verb: str, error: BaseException) -> StorageError:
        if isinstance(error, StorageError):
            return error
        refused = DeniedError if is_denial(error) else RefusedError
        kind, fix = (
            (StorageError, "Run the same command again once the storage answers.")
            if is_outage(error)
            else (refused, "Check the address and your access.")
        )
        return kind(f"Cannot {verb} {self}: {self._cause(error.__cause__ or error)}. {fix}")

    @contextmanager
    def remote_errors(self, verb: str) -> Iterator[None]:
        """Turn a remote storage's errors into `FileNotFoundError` or a `StorageError`."""
        try:
            yield
        except (InputError, RunError):
            raise
        except Exception as error:
            if self.local:
                raise
            if is_absence(error) and verb != "write":
                raise FileNotFoundError(str(self)) from None
            raise self._failure(verb, error) from None

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Turn any library's error into one message: bad input, unless the storage is down."""
        try:
            yield
        except RefusedError as error:
            raise InputError(str(error)) from None
        except (InputError, RunError):
            raise
        except Exception as error:
            if is_outage(error):
                raise self._failure("read", error) from None
            raise InputError(
                f"Cannot read {self}: {self._cause(error)}. Check that it is complete and that "
                "you may read it."
            ) from None

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Turn the errors of an unusable path into one message."""
        try:
            if self.local and os.path.isdir(self.url):
                raise IsADirectoryError("it is a folder")
            yield
        except RefusedError as error:
            raise InputError(str(error)) from None
        except (PermissionError, IsADirectoryError, NotADirectoryError, FileExistsError) as error:
            cause = self.scrub(error.strerror or str(error))
            raise InputError(f"Cannot write {self}: {cause}. Choose another path.") from None

    def _once(self, question: str, ask: Callable[[], Any]) -> Any:
        if self.local or (answers := _looked_up.get()) is None:
            return ask()
        if (key := (question, self.url, repr(self.options))) not in answers:
            answers[key] = ask()
        return answers[key]

    def _info(self, folders: bool = True) -> dict[str, Any] | None:
        """Without `folders`, one may be taken for absent, which saves a request."""
        found: dict[str, Any] | None = self._once(f"info {folders}", lambda: self._look_up(folders))
        return found

    def _look_up(self, folders: bool) -> dict[str, Any] | None:
        with suppress(FileNotFoundError, NotADirectoryError), self.remote_errors("look up"):
            if self._on_s3 and not folders:
                return s3_requests.head(self.fs, self.url)
            if not self.local:
                return dict(self.fs.info(self.url))
            found = os.stat(self.url)
            kind, changed = "file" * stat.S_ISREG(found.st_mode), found.st_ctime_ns
            return {"type": kind, "size": found.st_size, "ETag": (found.st_ino, changed)}
        return None

    def exists(self) -> bool:
        return self._info() is not None or (self.local and os.path.islink(self.url))

    def is_file(self) -> bool:
        return (self._info(folders=False) or {}).get("type") == "file"

    def is_visible(self) -> bool:
        """`is_file` for a guessed name. A server that hides its listing refuses what it lacks."""
        try:
            return self.is_file()
        except DeniedError:
            return False

    def file_size(self) -> int | None:
        """None if this is no file."""
        found = self._info(folders=False)
        return found["size"] if found and found["type"] == "file" else None

    def size(self) -> int:
        if (found := self._info(folders=False) or self._info()) is None:
            raise FileNotFoundError(str(self))
        return int(found["size"])

    def _version(self, info: Mapping[str, Any]) -> Hashable:
        return self.url, info["size"], info.get("ETag") or info.get("etag") or uuid.uuid4().hex

    def version(self) -> Hashable:
        """A key for what is cached of this file. Without an ETag it is new each time."""
        return self._version(self._info(folders=False) or {"size": None})

    def open(self) -> Any:
        """The file, for reading bytes."""
        if self.local:
            return open(self.url, "rb")
        if (info := self._info(folders=False)) is None:
            raise FileNotFoundError(str(self))
        if not (size := info["size"]):  # a web server need not say
            return io.BytesIO(self.read())
        return RangeFile(PageCache(self._fetch, size, self._version(info)), size)

    def _fetch(self, start: int, end: int) -> bytes:
        with self.remote_errors("read"):
            content = bytes(self.fs.cat_file(self.url, start=start, end=end))
        return content[start:end] if len(content) > end - start else content  # ranges were ignored

    def read_ranges(self, starts: list[int], length: int) -> list[bytes]:
        """Exactly these parts of the file, as far as it reaches."""
        if self.local:
            with open(self.url, "rb") as file:
                return [file.read(length) for _ in map(file.seek, starts)]
        return list(overlapped(lambda start: self._fetch(start, start + length), starts))

    def read(self, first_bytes: int | None = None) -> bytes:
        if self.local:
            with open(self.url, "rb") as file:
                return file.read(first_bytes)
        with self.remote_errors("read"):
            return bytes(self.fs.cat_file(self.url, end=first_bytes))[:first_bytes]

    def read_if_present(self) -> bytes | None:
        try:
            return self.read()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, content: bytes) -> None:
        """Replace the file in one step. It then survives a power cut, so later files imply it."""
        with self.remote_errors("write"):
            if self.local:
                local_files.write_durably(Path(self.url), content)
            else:
                self.fs.pipe_file(self.url, content)

    def upload(self, file: Path) -> None:
        """Move a finished local file here."""
        with self.remote_errors("write"):
            if self.local:
                local_files.move_file(file, Path(self.url))
            else:
                self.fs.put_file(str(file), self.url)

    def _below(self, paths: Any) -> Iterator[tuple[str, str]]:
        """Each listed path that lies inside this folder, and its name from there."""
        own = self.fs._strip_protocol(self.url).rstrip("/") + "/"
        return ((path, path[len(own) :].rstrip("/")) for path in paths if path.startswith(own))

    def _listing(self, deep: bool) -> dict[str, Any]:
        """The details of what is in a remote folder, by full path. Only `deep` ones are sure."""
        with suppress(FileNotFoundError), self.remote_errors("list"):
            if self._on_s3 and self.fs.split_path(self.url)[0]:
                return dict(s3_requests.listing(self.fs, self.url, deep=deep))
            if deep:
                return dict(self.fs.find(self.url, detail=True))
            return dict.fromkeys(self.fs.ls(self.url, detail=False))
        return {}

    def entries(self) -> list[str]:
        """The names in this folder, none if it is absent. Litter is left out."""
        names = []
        if self.local:
            with suppress(FileNotFoundError):
                names = os.listdir(self.url)
        else:
            paths = self._once("entries", lambda: self._listing(deep=False))
            names = [name for _, name in self._below(paths)]
        return sorted({name for name in names if not is_junk_file(name)})

    def listed_files(self) -> dict[str, ListedFile]:
        """Every file at any depth, by its path from here."""
        if self.local:
            return {name: ListedFile(size) for name, size in local_files.file_sizes(self.url)}
        found = self._listing(deep=True)
        return {
            name: ListedFile(found[at]["size"], found[at].get("ETag"))
            for at, name in self._below(found)
            if not at.endswith("/")
        }

    def files(self) -> dict[str, int]:
        """The size of every file at any depth, by its path from here."""
        return {name: file.size for name, file in self.listed_files().items()}

    def _delete(self, paths: list[str]) -> None:
        """Not by fsspec's bulk delete, from which s3fs drops the errors of single keys."""
        with self.remote_errors("delete"):
            if self._on_s3 and len(paths) > 1:
                paths = s3_requests.delete(self.fs, paths)
            for path in paths[:1]:  # if this one is refused, the rest are not tried
                self.fs.rm_file(path)
            list(overlapped(self.fs.rm_file, paths[1:]))

    def remove(self) -> None:
        """Delete the file or folder, if it is there."""
        if self.local:
            local_files.remove_path(self.url)
            return
        with suppress(FileNotFoundError), self.remote_errors("delete"):
            self._delete(self.fs.find(self.url))

    def discard(self) -> None:
        """Try to delete what only takes up space. No result may depend on it."""
        with suppress(OSError):
            self.remove()

    def discard_files(self, names: Iterable[str]) -> None:
        """The same for files in this folder, by their paths from here. Nothing is looked up."""
        if self.local:
            for name in names:
                (self / name).discard()
            return
        with suppress(OSError):
            self._delete([self.fs._strip_protocol((self / name).url) for name in names])

    def discard_folders(self, names: Iterable[str], files: Iterable[str] | None = None) -> None:
        """The same for folders in this one. `files` are all that it holds, if they are known."""
        if self.local or files is None:
            list(overlapped(Location.discard, (self / name for name in names)))
        else:
            folders = tuple(f"{name}/" for name in names)
            self.discard_files(file for file in files if file.startswith(folders))

    def holds(self, other: "Location") -> bool:
        """Whether `other` is this location or lies inside it."""
        outer, inner = (os.path.realpath(at.url) if at.local else str(at) for at in (self, other))
        return inner == outer or inner.startswith((outer + "/", outer + os.sep))

    def zarr_arguments(self) -> dict[str, Any]:
        """The `store` and `storage_options` with which zarr opens a store that is not ours."""
        if self.local:
            return {"store": Path(self.url)}
        return {"store": self.url, "storage_options": {"use_listings_cache": False, **self.options}}
