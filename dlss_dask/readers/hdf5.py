"""HDF5, and the formats built on it: netCDF4 (EMIT), NEON and MATLAB v7.3."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import h5py
import numpy as np

from dlss_dask.readers.container import Entry, Request
from dlss_dask.readers.conventions import cube_from
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.hdf5_files import files_behind, is_scattered
from dlss_dask.readers.matlab import unflattened
from dlss_dask.readers.placement import as_text
from dlss_dask.store.location import Location


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    with ExitStack() as stack:
        source = location.url
        if not location.local:
            source = stack.enter_context(location.open(cache_type="blockcache", block_size=2**20))
        yield stack.enter_context(h5py.File(source, "r", locking=False if location.local else None))


@dataclass(frozen=True)
class _Dataset:
    """The address of a dataset. MATLAB stores its axes in reverse, which `reverse` undoes."""

    location: Location
    name: str
    reverse: bool

    def __call__(self) -> "_Dataset":
        return self

    def __getitem__(self, picks: Any) -> np.ndarray:
        with _opened(self.location) as file:
            if not self.reverse:
                return np.asarray(file[self.name][picks])
            return np.asarray(file[self.name][picks if picks is ... else picks[::-1]]).T


def _dimension_names(dataset: Any) -> tuple[str, ...] | None:
    names = []
    for dim in dataset.dims:
        scales = dim.values() if "DIMENSION_LIST" in dataset.attrs else []
        names.append(scales[0].name.rpartition("/")[2] if scales else dim.label)
    if not any(names):  # NEON, and files written by hand, list the names in an attribute
        listed = as_text(dataset.attrs.get("Dimension_Labels", dataset.attrs.get("dims")))
        names = [name.strip(" []'\"") for name in listed.replace(",", " ").split()]
    return tuple(names) if len(names) == dataset.ndim and any(names) else None


def _attributes(node: Any) -> dict[str, Any]:
    attrs = {}
    for key in node.attrs:
        with suppress(OSError, TypeError):  # a type that NumPy lacks
            if key not in ("DIMENSION_LIST", "REFERENCE_LIST"):
                attrs[key] = node.attrs[key]
    return attrs


def _entry(location: Location, name: str, dataset: Any, matlab: bool) -> Entry:
    attrs = _attributes(dataset)
    order = -1 if matlab else 1
    chunks = dataset.chunks and dataset.chunks[::order]
    opener = _Dataset(location, name, matlab)
    dims = None if matlab else _dimension_names(dataset)
    return Entry(name, dataset.shape[::order], dataset.dtype, opener, dims, attrs, chunks)


def read_hdf5(location: Location, request: Request, *, matlab: bool) -> Cube:
    """Describe the cube in an HDF5 file, at any depth of groups."""
    entries: list[Entry] = []
    behind: list[tuple[list[Location], bool]] = []

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None and not name.startswith("#"):
            placeholder = as_text(node.attrs.get("NAME")).startswith("This is a netCDF dimension")
            if not placeholder:
                entries.append(_entry(location, name, node, matlab))
                if is_scattered(node):
                    behind.append(files_behind(node) if location.local else ([], False))

    with _opened(location) as file:
        file.visititems(visit)
        attrs = _attributes(file)
    cube = cube_from(
        unflattened(entries) if matlab else entries, str(location), request, (location,), attrs
    ).also_reading(source for sources, _ in behind for source in sources)
    opaque = not all(complete for _, complete in behind)
    return replace(cube, origin=replace(cube.origin, opaque=opaque))
