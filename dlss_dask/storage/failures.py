"""What a storage library's error means: that a file is absent, refused or out of reach."""

import errno
from collections.abc import Iterator

from dlss_dask.errors import RunError

_TRANSIENT_STATUSES = (408, 429)  # timeout, too many requests
_TRANSIENT_ERRNOS = ("EBUSY", "EREMOTEIO", "ESTALE", "ETIMEDOUT", "ENETUNREACH", "EHOSTUNREACH")
_TRANSIENT_CLASSES = {"ConnectionError", "TimeoutError", "HTTPClientError", "ClientConnectionError"}
_TRANSIENT_CLASSES |= {"ClientPayloadError", "IncompleteReadError", "ResponseStreamingError"}
"""Base classes in Python, botocore and aiohttp. The last two libraries may not be installed."""


class StorageError(RunError, OSError):
    """A failure of the storage to do what was asked. Another try may succeed."""


class RefusedError(StorageError):
    """A request that the storage answered, and turned down."""


class DamagedStoreError(RunError):
    """The error for a store that lacks a file that was written to it, or holds only part of one."""

    @classmethod
    def at(cls, file: object) -> "DamagedStoreError":
        return cls(
            f"{file} is missing or cut short, as after a partial copy. Copy the store again, or "
            "run the command that made it with --overwrite, which keeps any answers."
        )


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _status(error: BaseException) -> int | None:
    """The HTTP status behind an error of aiohttp or botocore."""
    for cause in _causes(error):
        response = getattr(cause, "response", None)
        answered = response.get("ResponseMetadata", {}) if isinstance(response, dict) else {}
        if isinstance(
            status := answered.get("HTTPStatusCode", getattr(cause, "status", None)), int
        ):
            return status
    return None


def is_outage(error: BaseException) -> bool:
    """Whether the storage could not be reached or failed by itself, whatever was asked."""
    if isinstance(error, StorageError):
        return not isinstance(error, RefusedError)
    if status := _status(error):
        return status >= 500 or status in _TRANSIENT_STATUSES
    return any(
        {kind.__name__ for kind in type(cause).__mro__} & _TRANSIENT_CLASSES
        or errno.errorcode.get(getattr(cause, "errno", None) or 0) in _TRANSIENT_ERRNOS
        for cause in _causes(error)
    )


def is_absence(error: BaseException) -> bool:
    """Whether the storage said "not found". fsspec's HTTP says so for any error behind it."""
    said = isinstance(error, FileNotFoundError | NotADirectoryError)
    return said and not is_outage(error) and _status(error) in (None, 404, 410)
