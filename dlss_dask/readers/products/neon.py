"""NEON's airborne reflectance, as flight lines or mosaic tiles."""

import re
from dataclasses import replace

from dlss_dask.readers.containers.hdf5 import hdf5_cube, product_listing
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.metadata.array_entries import Selection, choose_array
from dlss_dask.readers.metadata.attributes import numbers_in
from dlss_dask.readers.request import Request
from dlss_dask.storage.location import Location

_CUBE = re.compile(r"[^/]+/Reflectance/Reflectance_Data")
_WINDOW = re.compile(r"band.window.\d+.nanometers", re.IGNORECASE)


def read(location: Location, start: bytes, request: Request) -> Cube | None:
    if request.plane or not (listing := product_listing(location, start, request)):
        return None
    if not (cubes := [e for e in listing.entries if _CUBE.fullmatch(e.name) and not e.linked]):
        return None
    candidates = listing.entries if request.variable else cubes
    entry = choose_array(candidates, str(location), request).entry
    if entry not in cubes:
        return None
    cube = replace(
        hdf5_cube(listing, Selection(entry, (entry,)), request), product="NEON reflectance"
    )
    attrs = {**entry.inherited, **entry.attrs}
    windows = [sorted(numbers_in(value)) for key, value in attrs.items() if _WINDOW.fullmatch(key)]
    windows = sorted(window for window in windows if len(window) == 2)
    inside = {
        band
        for band, wavelength in enumerate(cube.stored_wavelengths or ())
        if any(low <= wavelength <= high for low, high in windows)
    }
    if not inside:
        return cube
    spans = " and ".join(f"{low:g}-{high:g}" for low, high in windows)
    note = f"{len(inside)} bands in the file's water vapour windows, {spans} nm, are left out."
    return replace(cube, bad_bands=tuple(sorted(inside | set(cube.bad_bands)))).with_notes(note)
