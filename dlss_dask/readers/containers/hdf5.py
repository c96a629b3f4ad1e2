"""HDF5, and the formats built on it: netCDF4 and MATLAB v7.3. Products build on this too.

A file is listed with the arrays that its soft and external links lead to.
"""

import math
import posixpath
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import h5py
import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.machine import decoding_chunks
from dlss_dask.readers.containers.hdf5_files import files_behind, has_external_data, open_local
from dlss_dask.readers.containers.matlab import unflatten_entries
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.metadata.array_entries import (
    Entry,
    Selection,
    choose_array,
    inherited_attributes,
)
from dlss_dask.readers.metadata.attributes import as_text
from dlss_dask.readers.metadata.axis_tags import tagged_dims
from dlss_dask.readers.metadata.conventions import build_cube
from dlss_dask.readers.raw import RawArray, with_line_chunks
from dlss_dask.readers.request import Request
from dlss_dask.storage.location import Location

_NETCDF_MARKS = {"_NCProperties", "_nc3_strict", "_Netcdf4Dimid", "_Netcdf4Coordinates"}
_LINK_DEPTH = 4
"""How many links in a row are followed. It ends a circle of links."""


@contextmanager
def _open_file(location: Location) -> Iterator[Any]:
    if location.local:
        with open_local(location.url) as file:
            yield file
    else:
        with location.open() as stream, h5py.File(stream, "r") as file:
            yield file


@dataclass(frozen=True)
class _Dataset:
    """The address of a dataset. MATLAB stores its axes in reverse, which `reverse` undoes."""

    location: Location
    name: str
    reverse: bool

    def __call__(self) -> "_Dataset":
        return self

    def __getitem__(self, picks: Any) -> np.ndarray:
        with _open_file(self.location) as file:
            dataset = file[self.name]
            filtered = dataset.id.get_create_plist().get_nfilters()  # else chunks are read in part
            size = math.prod(dataset.chunks) * dataset.dtype.itemsize if filtered else 0
            with decoding_chunks(f"{self.name} in {self.location}", size, "h5repack -l CHUNK=..."):
                if not self.reverse:
                    return np.asarray(dataset[picks])
                return np.asarray(dataset[picks if picks is ... else picks[::-1]]).T


@dataclass
class Listing:
    """The table of contents of an HDF5 file: its arrays, groups and links."""

    location: Location
    entries: list[Entry] = field(default_factory=list)
    groups: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Each group's attributes by its path. The file's own are at ""."""
    external: list[tuple[list[Location], bool]] = field(default_factory=list)
    """The sources of each scattered dataset, and whether those are all."""
    linked: dict[str, tuple[Location, ...]] = field(default_factory=dict)
    """The other files that an entry is reached through, by its name."""
    dangling: list[str] = field(default_factory=list)

    @property
    def attrs(self) -> dict[str, Any]:
        return self.groups[""]

    def get(self, name: str) -> Entry | None:
        return next((entry for entry in self.entries if entry.name == name), None)


def _dimension_names(dataset: Any) -> tuple[str, ...] | None:
    names = []
    for dim in dataset.dims:
        scales = dim.values() if "DIMENSION_LIST" in dataset.attrs else []
        names.append(scales[0].name.rpartition("/")[2] if scales else dim.label)
    return tuple(names) if any(names) else None


def _attributes(node: Any) -> dict[str, Any]:
    attrs = {}
    for key in node.attrs:
        with suppress(OSError, TypeError):  # a type that NumPy lacks
            if key not in ("DIMENSION_LIST", "REFERENCE_LIST"):
                attrs[key] = node.attrs[key]
    return attrs


def _opener(location: Location, name: str, dataset: Any, matlab: bool) -> Any:
    """By URL, an unchunked image is read as raw bytes, since HDF5 would fetch whole rows."""
    plain = dataset.ndim > 1 and dataset.dtype.kind in "iuf" and not location.local
    if plain and dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype):
        offset = dataset.id.get_offset() if dataset.id.get_storage_size() else None
        if offset is not None and not has_external_data(dataset):
            shape = dataset.shape[:: -1 if matlab else 1]
            return RawArray(location, offset, shape, dataset.dtype, matlab)
    return _Dataset(location, name, matlab)


def _entry(listing: Listing, name: str, dataset: Any, matlab: bool) -> Entry:
    attrs, order = _attributes(dataset), -1 if matlab else 1
    return Entry(
        name,
        dataset.shape[::order],
        dataset.dtype,
        _opener(listing.location, name, dataset, matlab),
        None if matlab else _dimension_names(dataset) or tagged_dims(attrs, dataset.ndim),
        attrs,
        dataset.chunks and dataset.chunks[::order],
        inherited_attributes(name, listing.groups),
        netcdf=bool(_NETCDF_MARKS & {*attrs, *listing.attrs}),
    )


def _linked_file(location: Location, name: str) -> Location | None:
    """A link's file: where it says, or else beside the file that holds the link."""
    places = [location.sibling(posixpath.basename(name))]
    if not posixpath.isabs(name):
        places.insert(0, location.sibling(posixpath.normpath(name)))
    elif location.local:
        places.insert(0, Location.of(name))
    return next((place for place in places if place.is_visible()), None)


def _add_link(listing: Listing, link: str, origin: Listing, target: str) -> bool:
    """List what `origin` has at `target` under the link's name too. False if nothing is there."""
    found = [e for e in origin.entries if f"{e.name}/".startswith(f"{target}/") or not target]
    through = () if origin is listing else (origin.location,)
    for entry in found:
        name = f"{link}/{entry.name[len(target) :].lstrip('/')}".rstrip("/")
        inherited = inherited_attributes(name, listing.groups) | dict(entry.inherited)
        listing.entries.append(replace(entry, name=name, linked=True, inherited=inherited))
        listing.linked[name] = through + origin.linked.get(entry.name, ())
    return bool(found) or target in origin.groups


def _follow_links(listing: Listing, links: dict[str, Any], matlab: bool, depth: int) -> None:
    listed: dict[str, Listing] = {}
    soft = {}
    for link, value in links.items():
        if not isinstance(value, tuple):
            path = posixpath.join("/", posixpath.dirname(link), as_text(value))
            soft[link] = posixpath.normpath(path).strip("/")
            continue
        name, target = map(as_text, value)
        if name not in listed and depth and (file := _linked_file(listing.location, name)):
            listed[name] = list_file(file, matlab, depth - 1)
            listing.external += listed[name].external
        if name not in listed or not _add_link(listing, link, listed[name], target.strip("/")):
            listing.dangling.append(f"{link} links to {target} in {name}")
    for _ in range(_LINK_DEPTH):
        soft = {
            link: target
            for link, target in soft.items()
            if not (f"{link}/".startswith(f"{target}/") or not target)  # to a group above itself
            and not _add_link(listing, link, listing, target)
        }
    listing.dangling += [f"{link} links to /{target}" for link, target in soft.items()]


def list_file(location: Location, matlab: bool, depth: int = _LINK_DEPTH) -> Listing:
    """List a file, at any depth of groups."""
    listing = Listing(location)
    links: dict[str, Any] = {}

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Group):
            listing.groups[name] = _attributes(node)
        elif isinstance(node, h5py.Dataset) and node.shape is not None and name[0] != "#":
            placeholder = as_text(node.attrs.get("NAME")).startswith("This is a netCDF dimension")
            if not placeholder:
                listing.entries.append(_entry(listing, name, node, matlab))
                if has_external_data(node):
                    listing.external.append(files_behind(node) if location.local else ([], False))

    def visit_link(name: bytes, info: Any) -> None:
        if info.type in (h5py.h5l.TYPE_SOFT, h5py.h5l.TYPE_EXTERNAL):
            links[as_text(name)] = file.id.links.get_val(name)

    with _open_file(location) as file:
        visit("", file)
        file.visititems(visit)
        file.id.links.visit(visit_link, info=True)
    _follow_links(listing, links, matlab, depth)
    return listing


_listings: dict[tuple[int, str], Listing] = {}
"""By the identity of a request, which lasts for one opening, so that none can be stale."""


def _cached_listing(location: Location, request: Request, matlab: bool) -> Listing:
    if (key := (id(request), location.url)) not in _listings:
        _listings[key] = list_file(location, matlab)
        weakref.finalize(request, _listings.pop, key, None)
    return _listings[key]


def product_listing(location: Location, start: bytes, request: Request) -> Listing | None:
    """What a file holds, if it may be taken for a product. It is listed once for all of them."""
    possible = request.guess and not start.startswith(b"MATLAB")
    return _cached_listing(location, request, matlab=False) if possible else None


def hdf5_cube(
    listing: Listing, choice: Selection, request: Request, entries: Sequence[Entry] | None = None
) -> Cube:
    """The cube of a chosen array, with all the files that it depends on."""
    location, entries = listing.location, listing.entries if entries is None else entries
    cube = build_cube(choice, entries, str(location), request, (location,), listing.attrs)
    cube = cube.with_files(source for sources, _ in listing.external for source in sources)
    used = [*choice.parts, *(entry for entry in entries if len(entry.extent) < 2)]
    cube = cube.with_files(file for e in used for file in listing.linked.get(e.name, ()))
    opaque = not all(complete for _, complete in listing.external)
    cube = cube.with_notes(*(f"{link}, which is missing." for link in listing.dangling))
    return with_line_chunks(replace(cube, origin=replace(cube.origin, opaque=opaque)))


def read_hdf5(location: Location, request: Request, *, matlab: bool) -> Cube:
    """Describe the cube in an HDF5 file, at any depth of groups."""
    listing = _cached_listing(location, request, matlab)
    entries = unflatten_entries(listing.entries) if matlab else listing.entries
    broken = "".join(f"In {location}, {link}, which is missing. " for link in listing.dangling[:3])
    broken += "Put the linked files beside it"
    try:
        choice = choose_array(entries, str(location), request)
    except InputError as error:
        raise InputError(f"{broken}. {error}") if listing.dangling else error from None
    whole = len(choice.parts) == 1 and len(choice.entry.extent) >= (2 if request.plane else 3)
    if listing.dangling and not (request.variable or whole):  # the link may be a band, or the cube
        raise InputError(f"{broken}, or name what to read with {request.flag}.")
    return hdf5_cube(listing, choice, request, entries)
