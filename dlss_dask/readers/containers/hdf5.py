"""HDF5, and the formats built on it: netCDF4 and MATLAB v7.3. Products build on this too."""

import weakref
from collections.abc import Sequence
from dataclasses import replace

from dlss_dask.errors import InputError
from dlss_dask.readers.containers.container import Choice, Entry, choose
from dlss_dask.readers.containers.hdf5_listing import Listing, list_file
from dlss_dask.readers.containers.matlab import unflattened
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.metadata.conventions import cube_of
from dlss_dask.readers.raw import in_whole_lines
from dlss_dask.readers.request import Request
from dlss_dask.storage.location import Location

_listings: dict[tuple[int, str], Listing] = {}
"""By the identity of a request, which lasts for one opening, so that none can be stale."""


def _listed(location: Location, request: Request, matlab: bool) -> Listing:
    if (key := (id(request), location.url)) not in _listings:
        _listings[key] = list_file(location, matlab)
        weakref.finalize(request, _listings.pop, key, None)
    return _listings[key]


def product_listing(location: Location, start: bytes, request: Request) -> Listing | None:
    """What a file holds, if it may be taken for a product. It is listed once for all of them."""
    possible = request.guess and not start.startswith(b"MATLAB")
    return _listed(location, request, matlab=False) if possible else None


def cube_in(
    listing: Listing, choice: Choice, request: Request, entries: Sequence[Entry] | None = None
) -> Cube:
    """The cube of a chosen array, with all the files that it depends on."""
    location, entries = listing.location, listing.entries if entries is None else entries
    cube = cube_of(choice, entries, str(location), request, (location,), listing.attrs)
    cube = cube.also_reading(source for sources, _ in listing.behind for source in sources)
    used = [*choice.parts, *(entry for entry in entries if len(entry.extent) < 2)]
    cube = cube.also_reading(file for e in used for file in listing.linked.get(e.name, ()))
    opaque = not all(complete for _, complete in listing.behind)
    cube = cube.noting(*(f"{link}, which is missing." for link in listing.dangling))
    return in_whole_lines(replace(cube, origin=replace(cube.origin, opaque=opaque)))


def read_hdf5(location: Location, request: Request, *, matlab: bool) -> Cube:
    """Describe the cube in an HDF5 file, at any depth of groups."""
    listing = _listed(location, request, matlab)
    entries = unflattened(listing.entries) if matlab else listing.entries
    broken = "".join(f"In {location}, {link}, which is missing. " for link in listing.dangling[:3])
    broken += "Put the linked files beside it"
    try:
        choice = choose(entries, str(location), request)
    except InputError as error:
        raise InputError(f"{broken}. {error}") if listing.dangling else error from None
    whole = len(choice.parts) == 1 and len(choice.entry.extent) >= (2 if request.plane else 3)
    if listing.dangling and not (request.variable or whole):  # the link may be a band, or the cube
        raise InputError(f"{broken}, or name what to read with {request.flag}.")
    return cube_in(listing, choice, request, entries)
