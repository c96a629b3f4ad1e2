"""Where Windows differs: files that cannot be replaced while open, and paths on other machines."""

import os
import time
from pathlib import Path, PurePath
from urllib.parse import quote

from dlss_dask.storage.failures import StorageError

_IN_USE = (5, 32, 33)  # Windows' codes: access denied, sharing violation, lock violation
_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 1, 2, 0)
"""Seconds after each try. Our own readers and virus scanners soon let go; a GIS does not."""


def replace_file(made: Path, target: Path) -> None:
    """Put `made` in the place of `target` in one step, or leave `target` as it is."""
    for pause in _PAUSES:
        try:
            return os.replace(made, target)
        except PermissionError as error:
            if getattr(error, "winerror", None) not in _IN_USE:
                raise
        time.sleep(pause)
    raise StorageError(
        f"Cannot replace {target}: another program has it open, or it is read-only. Close it "
        "there and run the command again, or choose another name."
    )


def sqlite_uri(path: PurePath) -> str:
    """`as_uri` would make a share's server the host, and SQLite accepts none."""
    text = quote(os.fsencode(path.as_posix()), safe="/:")
    return f"file://{text}" if text.startswith("/") else f"file:///{text}"
