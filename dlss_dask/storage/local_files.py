"""The local disk: writes that are whole and durable, and paths as Windows has them too."""

import errno
import os
import re
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePath
from urllib.parse import quote, unquote

from dlss_dask.storage.failures import StorageError

_IN_USE = (5, 32, 33)  # Windows' codes: access denied, sharing violation, lock violation
_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 1, 2, 0)
"""Seconds after each try. Our own readers and virus scanners soon let go; a GIS does not."""


def _replace_file(made: Path, target: Path) -> None:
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


def write_durably(target: Path, content: bytes) -> None:
    _make_folder(target.parent)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        _replace_file(partial, target)
    finally:
        partial.unlink(missing_ok=True)
    _sync_folder(target.parent)


def move_file(file: Path, target: Path) -> None:
    try:
        _replace_file(file, target)
    except OSError as error:
        if error.errno not in (errno.EXDEV, errno.EBUSY):  # another disk; a mounted file
            raise
        shutil.move(file, target)


def remove_path(path: str) -> None:
    folder = os.path.isdir(path) and not os.path.islink(path)
    with suppress(FileNotFoundError):
        (shutil.rmtree if folder else os.unlink)(path)


def file_sizes(folder: str, prefix: str = "") -> Iterator[tuple[str, int]]:
    """Every file at any depth, by its path from `folder`."""
    with suppress(FileNotFoundError, NotADirectoryError), os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir():
                yield from file_sizes(entry.path, f"{prefix}{entry.name}/")
            else:
                with suppress(FileNotFoundError):  # another writer's half-written file
                    yield prefix + entry.name, entry.stat().st_size


def _make_folder(folder: Path) -> None:
    if not folder.is_dir():
        if not folder.parent.exists():
            _make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        _sync_folder(folder.parent)


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # Windows and some network file systems cannot
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def file_url_path(url: str) -> str:
    """The path in a file:// URL. Its %-escapes are decoded, unless a file has that very name."""
    path = re.sub(r"^file://(localhost(?=/))?", "", url)
    if os.name == "nt":
        path = re.sub(r"^/(?=[A-Za-z]:)", "", path)
        path = path if re.match(r"[A-Za-z]:|[/\\.~]", path) else f"//{path}"  # server/share
    return path if "%" not in path or os.path.lexists(path) else unquote(path)


def sqlite_uri(path: PurePath) -> str:
    """`as_uri` would make a share's server the host, and SQLite accepts none."""
    text = quote(os.fsencode(path.as_posix()), safe="/:")
    return f"file://{text}" if text.startswith("/") else f"file:///{text}"
