"""Opens a dataset with GDAL. URLs go through fsspec, so one set of credentials serves all."""

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import rasterio
from rasterio.abc import FileContainer
from rasterio.errors import NotGeoreferencedWarning

from dlss_dask.store.failures import Refused, StorageError
from dlss_dask.store.location import Location

_CACHE_MEGABYTES = 64  # GDAL's default, a twentieth of the machine's memory, would count as ours

Answer = TypeVar("Answer")


class _Remote(FileContainer):
    """The files beside a URL, for GDAL.

    GDAL takes any failure for an absent file, and would go on without a sidecar's georeference.
    So failures are noted here, for `opened` to raise.
    """

    def __init__(self, location: Location) -> None:
        self._location, self.path = location, location.fs._strip_protocol(location.url)
        self._prefix = location.url.removesuffix(self.path)
        self._sizes: dict[str, int | None] = {}
        self.failure: StorageError | None = None

    def _at(self, path: str) -> Location:
        return replace(self._location, url=self._prefix + path)

    def ask(self, question: Callable[[], Answer], otherwise: Answer, guess: bool = False) -> Answer:
        """A `guess` at a name may be refused by a server that hides its listing."""
        try:
            with self._location.asking("read"):
                return question()
        except FileNotFoundError:
            return otherwise
        except StorageError as error:
            if not (guess and isinstance(error, Refused)):
                self.failure = self.failure or error
            return otherwise

    def _size(self, path: str) -> int | None:
        if path not in self._sizes:
            self._sizes[path] = self.ask(self._at(path).file_size, None, guess=path != self.path)
        return self._sizes[path]

    def open(self, path: str, mode: str = "rb", **_: Any) -> "_File":
        if (size := self._size(path)) is None:
            raise FileNotFoundError(path)
        return _File(self, self._at(path), size)

    def isfile(self, path: str) -> bool:
        return self._size(path) is not None

    def isdir(self, path: str) -> bool:
        return self.path.startswith(path.rstrip("/") + "/")

    def ls(self, path: str) -> list[str]:
        return self.ask(self._at(path).entries, [], guess=True)

    def mtime(self, path: str) -> int:
        return 0

    def size(self, path: str) -> int:
        return self._size(path) or 0

    def rm(self, path: str) -> None:
        raise PermissionError(path)


class _File(io.RawIOBase):
    def __init__(self, remote: _Remote, location: Location, size: int) -> None:
        self._remote, self._file = remote, location.open(size=size)

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)

    def read(self, size: int = -1) -> bytes:
        return self._remote.ask(lambda: self._file.read(size), b"") or b""


@contextmanager
def opened(location: Location, subdataset: str | None = None) -> Iterator[Any]:
    """The dataset, or one of its subdatasets."""
    remote = None if location.local else _Remote(location)
    try:
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_MEGABYTES), warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            path = subdataset or (remote.path if remote else location.url)
            with rasterio.open(path, opener=remote) as dataset:
                yield dataset
    finally:
        if remote and remote.failure:
            raise remote.failure
