"""What a caller's array is made from: the files and the steps in its Dask graph."""

import hashlib
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from types import CellType, CodeType, FunctionType
from typing import Any

import numpy as np

from dlss_dask.readers.cube import Cube
from dlss_dask.storage.location import Location

_TOKEN = re.compile(r"[0-9a-f]{32}|[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
"""The part of a Dask key that may be random."""
_WRAPPER_ATTRIBUTES = {
    "dask": ("func", "args", "kwargs", "value", "target", "key"),
    "xarray": ("array", "_array", "func", "key", "tuple", "variable_name"),
    "rioxarray": ("shape",),
    "dlss_dask": ("cube",),
}
"""By package, the attributes in which its wrappers keep what they wrap."""


def _package(thing: Any) -> str:
    return type(thing).__module__.partition(".")[0]


def _is_wrapper(thing: Any) -> bool:
    whole = isinstance(thing, Cube) or hasattr(type(thing), "__dask_graph__")
    return _package(thing) in _WRAPPER_ATTRIBUTES and not whole


def _parts(thing: Any) -> list[Any] | None:
    """What `thing` is put together from, or None if it cannot be taken apart."""
    if isinstance(thing, list | tuple):
        return list(thing)
    if isinstance(thing, dict):
        return [*thing, *thing.values()]
    if isinstance(thing, set | frozenset):
        return sorted(thing, key=repr)
    if isinstance(thing, partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, FunctionType):
        if (thing.__module__ or "").partition(".")[0] in (*_WRAPPER_ATTRIBUTES, "numpy"):
            return [thing.__qualname__]
        used = [thing.__globals__.get(name) for name in thing.__code__.co_names]
        plain = [value for value in used if isinstance(value, int | float | str | np.ndarray)]
        cells = thing.__closure__
        return [thing.__code__, thing.__defaults__, thing.__kwdefaults__, plain, cells]
    if isinstance(thing, CellType):
        with suppress(ValueError):  # a name that is not bound yet
            return [thing.cell_contents]
        return []
    if isinstance(thing, CodeType):
        return [thing.co_code, thing.co_names, thing.co_consts]
    names = _WRAPPER_ATTRIBUTES[_package(thing)] if _is_wrapper(thing) else ()
    return [getattr(thing, name) for name in names if hasattr(thing, name)] or None


def _leaves(thing: Any, within: tuple[int, ...] = ()) -> Iterator[Any]:
    if (parts := _parts(thing)) is None:
        yield thing
    elif id(thing) not in within:
        for part in parts:
            yield from _leaves(part, (*within, id(thing)))


def _tasks(array: Any, per_layer: int | None = None) -> Iterator[Any]:
    """Each task with its key. A blockwise layer is given as its one pattern."""
    graph = array.__dask_graph__()
    layers: Mapping[str, Any] = getattr(graph, "layers", {"": graph})
    for layer in layers.values():
        tasks = [(layer.task, layer.indices)] if hasattr(layer, "task") else layer.items()
        yield from islice(tasks, per_layer)


def _array_leaves(array: Any) -> Iterator[Any]:
    if not hasattr(array, "dask"):
        yield array
        return
    for task in _tasks(array):
        yield from _leaves(task)


def _zarr_files(array: Any) -> list[Location]:
    store = array.store
    if hasattr(store, "root"):
        folder = Location.of(store.root)
    elif hasattr(store, "fs"):
        fs = getattr(store.fs, "sync_fs", store.fs)
        options = {k: v for k, v in fs.storage_options.items() if k not in ("asynchronous", "loop")}
        url = store.path if "://" in store.path else fs.unstrip_protocol(store.path)
        if "fo" in options or "target_protocol" in options:  # a chain that one URL cannot name
            return []
        folder = Location.of(url, options)
    else:  # a ZIP file, or memory
        return [Location.of(store.path)] if hasattr(store, "path") else []
    return [folder / array.path if array.path else folder]


def _files(leaf: Any) -> list[Location] | None:
    """The files behind a stored array, or None if `leaf` is not one."""
    if _package(leaf) == "zarr" and hasattr(leaf, "store"):
        return _zarr_files(leaf)
    if _package(leaf) == "h5py" and hasattr(leaf, "is_virtual"):
        from dlss_dask.readers.containers.hdf5_files import files_behind

        name = leaf.file.filename
        return [Location.of(name), *files_behind(leaf)[0]] if os.path.isfile(name) else []
    if isinstance(leaf, np.memmap) and leaf.filename and os.path.isfile(leaf.filename):
        return [Location.of(leaf.filename)]
    return None


def with_graph_files(cube: Cube) -> Cube:
    """The cube of a caller's array, with the files that the array is seen to read."""
    files: list[Location] = []
    inner: list[Location] = []
    for leaf in _array_leaves(cube.array):
        if isinstance(leaf, Cube):  # its own fingerprint goes into the graph's digest
            inner += leaf.files
        elif not isinstance(leaf, str | int):
            files += _files(leaf) or []
    cube = cube.with_files(files).with_files(inner, incidental=True)
    return replace(cube, origin=replace(cube.origin, supplied=True))


def _leaf_text(leaf: Any) -> str:
    from dask.base import tokenize

    if isinstance(leaf, str):
        return _TOKEN.sub("", leaf)
    if leaf is None or isinstance(leaf, int | float | slice | bytes | type | np.dtype):
        return repr(leaf)
    if _files(leaf) is not None:
        return repr((getattr(leaf, "name", None), leaf.shape))
    if _is_wrapper(leaf) or "lock" in type(leaf).__name__.lower():
        return type(leaf).__name__
    return str(tokenize(leaf))


def graph_digest(array: Any, cube_text: Callable[[Cube], str]) -> str:
    """A digest of a Dask array's steps and their arguments, without the names that Dask drew.

    It shows an edit of a few pixels, which a sample of the values would miss. `cube_text`
    identifies a cube that the graph reads.
    """
    known: dict[int, tuple[Any, str]] = {}  # the leaf is kept so that its id stays its own

    def text_of(leaf: Any) -> str:
        if id(leaf) not in known:
            text = cube_text(leaf) if isinstance(leaf, Cube) else _leaf_text(leaf)
            known[id(leaf)] = (leaf, text)
        return known[id(leaf)][1]

    steps = sorted(repr([text_of(leaf) for leaf in _leaves(task)]) for task in _tasks(array))
    return hashlib.sha256(repr(steps).encode()).hexdigest()


def compute_array(array: Any) -> np.ndarray:
    """A Dask array's values. One that was persisted is computed by the cluster that holds it."""
    futures = (leaf for leaf in _leaves(list(_tasks(array, 1))) if _package(leaf) == "distributed")
    client = next((future.client for future in futures if hasattr(future, "client")), None)
    return np.asanyarray(array.compute(scheduler=client))
