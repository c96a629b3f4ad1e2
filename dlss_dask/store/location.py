"""A path or URL together with the credentials that reach it."""

import hashlib
import os
import re
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import fsspec

from dlss_dask.errors import InputError

_HASH_CONTENT_BELOW = 256 * 2**20
_SECRET_NAME = re.compile("key|secret|token|password|credential|auth|signature", re.IGNORECASE)


def without_credentials(text: str) -> str:
    """`text` with the user, password and query of every URL in it left out."""
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*", r"\1", text)


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and len(value) > 3 and _SECRET_NAME.search(str(name)):
            yield value


@dataclass(frozen=True)
class Location:
    """Where a file or folder is. Its text form never holds a credential."""

    url: str = field(repr=False)
    options: Mapping[str, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, path: object, storage_options: Mapping[str, Any] | None = None) -> "Location":
        """Local paths become absolute, so that workers in other folders find them."""
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"Expected a path or URL; got {path!r:.80}.")
        text = os.fspath(path).removeprefix("file://")
        if "://" not in text:
            return cls(os.path.abspath(os.path.expanduser(text)))
        return cls(text.rstrip("/"), dict(storage_options or {}))

    def __str__(self) -> str:
        return without_credentials(self.url)

    def __truediv__(self, name: str) -> "Location":
        base, query = self._split()
        return replace(self, url=f"{base}/{name}{query}")

    def _split(self) -> tuple[str, str]:
        base, mark, query = (self.url, "", "") if self.local else self.url.partition("?")
        return base, mark + query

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
    def fs(self) -> Any:
        if self.local:
            return fsspec.filesystem("file")
        try:  # other processes write to the same store, so listings must not be cached
            return fsspec.url_to_fs(self.url, **{"use_listings_cache": False, **self.options})[0]
        except ImportError as error:
            fix = 'Install the "s3" extra.' if self.url.startswith("s3") else str(error)
            raise InputError(f"{self} needs a package that is not installed. {fix}") from None
        except ValueError as error:
            raise InputError(f"Cannot open {self}: {self.scrub(str(error))}.") from None

    def scrub(self, text: str) -> str:
        """`text` without any credential that this location may use."""
        from_environment = {k: v for k, v in os.environ.items() if k.startswith(("AWS_", "FSSPEC"))}
        secrets = [*_secrets(self.options), *_secrets(from_environment)]
        if not self.local and (password := urlsplit(self.url).password):
            secrets.append(unquote(password))
        for secret in secrets:
            text = text.replace(secret, "***")
        return without_credentials(text)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Turn any library's error for a damaged or unreachable file into one message."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            cause = self.scrub(str(error) or type(error).__name__).rstrip(".")
            raise InputError(
                f"Cannot read {self}: {cause}. Check that it is complete and that you may read it."
            ) from None

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Turn the errors of an unusable path into one message."""
        try:
            if self.local and os.path.isdir(self.url):
                raise IsADirectoryError("it is a folder")
            yield
        except (PermissionError, IsADirectoryError, NotADirectoryError, FileExistsError) as error:
            cause = self.scrub(error.strerror or str(error))
            raise InputError(f"Cannot write {self}: {cause}. Choose another path.") from None

    def exists(self) -> bool:
        return os.path.lexists(self.url) if self.local else bool(self.fs.exists(self.url))

    def is_file(self) -> bool:
        return bool(self.fs.isfile(self.url))

    def size(self) -> int:
        return int(self.fs.size(self.url))

    def open(self, **caching: Any) -> Any:
        """The file, for reading bytes. `caching` goes to fsspec."""
        return open(self.url, "rb") if self.local else self.fs.open(self.url, "rb", **caching)

    def read(self, first_bytes: int | None = None) -> bytes:
        return bytes(self.fs.cat_file(self.url, end=first_bytes))

    def write(self, content: bytes, *, durable: bool = False) -> None:
        """Replace the file in one step. With `durable` it also survives a power cut."""
        if not self.local:
            self.fs.pipe_file(self.url, content)
            return
        target = Path(self.url)
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f".{uuid.uuid4().hex}.partial")
        try:
            with partial.open("wb") as file:
                file.write(content)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)

    def entries(self) -> list[str]:
        """The names in this folder, none if it is absent. Half-written files are left out."""
        try:
            paths = os.listdir(self.url) if self.local else self.fs.ls(self.url, detail=False)
        except FileNotFoundError:
            return []
        names = (path.rstrip("/").rpartition("/")[2] for path in paths)
        return sorted(name for name in names if not name.endswith(".partial"))

    def remove(self) -> None:
        """Delete the file or folder, if it is there."""
        with suppress(FileNotFoundError):
            if self.local and os.path.islink(self.url):
                os.unlink(self.url)
            else:
                self.fs.rm(self.url, recursive=True)

    def holds(self, other: "Location") -> bool:
        """Whether `other` is this location or lies inside it."""
        outer, inner = (os.path.realpath(at.url) if at.local else at.url for at in (self, other))
        return inner == outer or inner.startswith((outer + "/", outer + os.sep))

    def fingerprint(self) -> str:
        """A digest that changes when this file, or any file in this folder, does.

        Small local data is hashed, so that a copy counts as the same. Otherwise sizes and
        modification times or ETags stand in for the content.
        """
        single = self.is_file()
        found = {"": self.fs.info(self.url)} if single else self.fs.find(self.url, detail=True)
        small = self.local and sum(info["size"] for info in found.values()) < _HASH_CONTENT_BELOW
        digest = hashlib.sha256()
        for path, info in sorted(found.items()):
            digest.update(f"{path.rpartition('/')[2]} {info['size']}".encode())
            if small:
                with open(path or self.url, "rb") as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest())
            else:
                digest.update(
                    str(info.get("ETag") or info.get("etag") or info.get("mtime")).encode()
                )
        return digest.hexdigest()

    def zarr_arguments(self) -> dict[str, Any]:
        """The `store` and `storage_options` that zarr and xarray take."""
        if self.local:
            return {"store": Path(self.url)}
        return {"store": self.url, "storage_options": {"use_listings_cache": False, **self.options}}
