"""The other files that an HDF5 dataset keeps its values in."""

import os
from typing import Any

import h5py

from dlss_dask.storage.location import Location


def _find_file(name: str, folder: str, variable: str, places: list[str]) -> str | None:
    """The first file of this name under the prefixes in an environment variable, or in `places`."""
    prefixes = os.environ.get(variable, "").replace("${ORIGIN}", folder + os.sep).split(os.pathsep)
    short = os.path.basename(name) if os.path.isabs(name) else name
    tried = [os.path.join(place, short) for place in (*filter(None, prefixes), *places)]
    return next(filter(os.path.isfile, [name, *tried] if os.path.isabs(name) else tried), None)


def has_external_data(dataset: Any) -> bool:
    """Whether the dataset is virtual or has external storage."""
    return bool(dataset.is_virtual or dataset.external)


def files_behind(
    dataset: Any, seen: set[tuple[str, str]] | None = None
) -> tuple[list[Location], bool]:
    """The sources and external storage of a local dataset at any depth, and whether that is all."""
    seen = set() if seen is None else seen
    own = os.path.abspath(dataset.file.filename)
    folder = os.path.dirname(own)
    stored = (name for name, *_ in dataset.external or ())
    paths = [_find_file(name, folder, "HDF5_EXTFILE_PREFIX", [""]) for name in stored]
    files, complete = [Location.of(path) for path in paths if path], all(paths)
    plan = dataset.id.get_create_plist()
    for index in range(plan.get_virtual_count() if dataset.is_virtual else 0):
        name, inner = plan.get_virtual_filename(index), plan.get_virtual_dsetname(index)
        name = own if name == "." else name.replace("%%", "%")
        if not (path := _find_file(name, folder, "HDF5_VDS_PREFIX", [folder, ""])):
            complete = False  # absent, or a pattern for a series of files
        elif (path, inner) not in seen:
            seen.add((path, inner))
            files.append(Location.of(path))
            with open_local(path) as file:
                if not isinstance(source := file.get(inner), h5py.Dataset):
                    complete = False
                    continue
                further, whole = files_behind(source, seen)
                files += [Location.of(source.file.filename), *further]  # an external link's target
                complete &= whole
    return files, complete


def open_local(path: str) -> Any:
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:  # HDF5 refuses a second opening of a file with other locking
        return h5py.File(path, "r")
