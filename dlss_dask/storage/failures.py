"""What a storage library's error means: that a file is absent, refused or out of reach."""

import errno
import re
from collections.abc import Iterator
from itertools import chain

from dlss_dask.errors import RunError

_TRANSIENT_STATUSES = (408, 429)  # timeout, too many requests
_TRANSIENT_ERRNOS = ("EBUSY", "EREMOTEIO", "ESTALE", "ETIMEDOUT", "ENETUNREACH", "EHOSTUNREACH")
_TRANSIENT_CLASSES = {"ConnectionError", "TimeoutError", "HTTPClientError", "ClientConnectionError"}
_TRANSIENT_CLASSES |= {"ClientPayloadError", "IncompleteReadError", "ResponseStreamingError"}
_TRANSIENT_CLASSES |= {"ServiceRequestError", "ServiceResponseError", "TransportError"}
"""Base classes in Python, botocore, aiohttp, azure-core and google-auth, which may be absent."""
_DENIED_STATUSES = (400, 401, 403)
"""What stores answer for an absent file if one may not list, or if a signature is for another."""
_NOT_FOUND = (FileNotFoundError, NotADirectoryError)


class StorageError(RunError, OSError):
    """A failure of the storage to do what was asked. Another try may succeed."""


class RefusedError(StorageError):
    """A request that failed, and would fail again."""


class DeniedError(RefusedError):
    """A request for which the storage said that it gives no access."""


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
    """The HTTP status behind an error of botocore, aiohttp, Azure's client or Google's."""
    for cause in _causes(error):
        response = getattr(cause, "response", None)
        answered = response.get("ResponseMetadata", {}) if isinstance(response, dict) else {}
        own = (getattr(cause, name, None) for name in ("status", "status_code", "code"))
        for status in chain([answered.get("HTTPStatusCode")], own):
            if isinstance(status, int | str) and re.fullmatch(r"[1-5]\d\d", str(status)):
                return int(status)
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


def is_denial(error: BaseException) -> bool:
    """Whether the storage said "no access". gcsfs says so in words alone."""
    if status := _status(error):
        return status in _DENIED_STATUSES
    return isinstance(error, PermissionError) or str(error).startswith("Forbidden")


def is_absence(error: BaseException) -> bool:
    """Whether the storage is known to have said "not found".

    fsspec's HTTP raises `FileNotFoundError` from any error, so its cause must say the same. File
    systems that search a listing of their own raise it from the failed search.
    """
    if status := _status(error):
        return status in (404, 410)
    return isinstance(error, _NOT_FOUND) and all(
        isinstance(cause, (*_NOT_FOUND, LookupError, StopIteration)) for cause in _causes(error)
    )
