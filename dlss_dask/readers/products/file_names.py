"""Finds a product's files by name, whatever their case and separators."""

import re
from contextlib import suppress
from dataclasses import replace

from dlss_dask.errors import InputError
from dlss_dask.storage.location import Location


def name_key(name: str) -> str:
    """The name in lower case, with one underscore between its words."""
    return "_".join(re.findall(r"[^\W_]+", name.lower()))


def folder_of(location: Location) -> Location:
    folder = location.sibling("")
    return replace(folder, url=folder.url.rstrip("/") or "/")


def names_beside(location: Location) -> list[str]:
    """The names in a file's folder; none if a server does not list it."""
    with suppress(InputError, NotADirectoryError):
        return folder_of(location).entries()
    return []


def find_sibling(location: Location, *names: str) -> Location | None:
    """The first of these files that is there. The folder is listed only if none is spelled so."""
    if exact := next((at for at in map(location.sibling, names) if at.is_visible()), None):
        return exact
    listed = {name_key(name).replace("_", ""): name for name in names_beside(location)}
    found = (listed.get(name_key(name).replace("_", "")) for name in names)
    return next(map(location.sibling, filter(None, found)), None)


def find_path(file: Location, depth: int = 4) -> Location | None:
    """The file, though it and up to `depth` folders above it may be spelled otherwise."""
    if file.is_visible():
        return file
    if depth and not names_beside(file) and (folder := find_path(folder_of(file), depth - 1)):
        file = folder / file.name
    return find_sibling(file, file.name)
