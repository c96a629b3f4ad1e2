"""Opens a dataset with GDAL. URLs go through fsspec, so one set of credentials serves all."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import rasterio
from rasterio.abc import FileContainer
from rasterio.errors import NotGeoreferencedWarning

from dlss_dask.storage.archives import ArchiveMember
from dlss_dask.storage.failures import DeniedError, StorageError
from dlss_dask.storage.location import Location
from dlss_dask.threads import ignoring_warnings

CACHE_BYTES = 2**26  # GDAL's default, a twentieth of the machine's memory, would count as ours
_FOLDER = "remote"
"""The folder in which GDAL sees a remote file. It never sees the address or its credentials."""

Answer = TypeVar("Answer")


class _Remote(FileContainer):
    """The files beside a URL, for GDAL.

    GDAL takes any failure for an absent file, and would go on without a sidecar's georeference.
    So failures are noted here, for `open_dataset` to raise.
    """

    def __init__(self, location: Location) -> None:
        self._location, self.path = location, f"{_FOLDER}/{location.name}"
        self._sizes: dict[str, int | None] = {}
        self.failure: StorageError | None = None

    def _at(self, path: str) -> Location:
        if path == self.path:
            return self._location
        return self._location.sibling(path.removeprefix(_FOLDER).lstrip("/"))

    def ask(self, question: Callable[[], Answer], otherwise: Answer, guess: bool = False) -> Answer:
        """A `guess` at a name may be refused by a server that hides its listing."""
        try:
            with self._location.remote_errors("read"):
                return question()
        except FileNotFoundError:
            return otherwise
        except StorageError as error:
            if not (guess and isinstance(error, DeniedError)):
                self.failure = self.failure or error
            return otherwise

    def _size(self, path: str) -> int | None:
        if not path.startswith(f"{_FOLDER}/"):  # rasterio tries an opener on a file named "test"
            return None
        if path not in self._sizes:
            self._sizes[path] = self.ask(self._at(path).file_size, None, guess=path != self.path)
        return self._sizes[path]

    def open(self, path: str, mode: str = "rb", **_: Any) -> "_File":
        if self._size(path) is None:
            raise FileNotFoundError(path)
        return _File(self, self._at(path))

    def isfile(self, path: str) -> bool:
        return self._size(path) is not None

    def isdir(self, path: str) -> bool:
        return path.rstrip("/") == _FOLDER

    def ls(self, path: str) -> list[str]:
        return self.ask(self._at(path).entries, [], guess=True)

    def mtime(self, path: str) -> int:
        return 0

    def size(self, path: str) -> int:
        return self._size(path) or 0

    def rm(self, path: str) -> None:
        raise PermissionError(path)


class _File(io.RawIOBase):
    """A remote file for GDAL, whose failures `_Remote` notes."""

    def __init__(self, remote: _Remote, location: Location) -> None:
        self._remote, self._file = remote, remote.ask(location.open, io.BytesIO())

    def close(self) -> None:
        self._file.close()

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)

    def read(self, size: int = -1) -> bytes:
        return self._remote.ask(lambda: self._file.read(size), b"") or b""


def native_path(location: Location) -> str | None:
    """The name under which GDAL reads a file by itself, if it can and should.

    Its own reading of a deflated TIFF in an archive would start over for each window.
    """
    if isinstance(location, ArchiveMember) and not location.name.lower().endswith(
        (".tif", ".tiff")
    ):
        return location.gdal_path
    return location.url if location.local else None


@contextmanager
def open_dataset(location: Location, subdataset: str | None = None) -> Iterator[Any]:
    """The dataset, or one of its subdatasets."""
    native = native_path(location)
    remote = None if native else _Remote(location)
    try:
        with rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES), ignoring_warnings(NotGeoreferencedWarning):
            path = subdataset or (remote.path if remote else native)
            with rasterio.open(path, opener=remote) as dataset:
                yield dataset
    finally:
        if remote and remote.failure:
            raise remote.failure
