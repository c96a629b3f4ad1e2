"""The `_glt`, `_loc` and `_igm` files that place an ENVI swath, as AVIRIS delivers them."""

from contextlib import suppress
from dataclasses import replace

from dlss_dask.errors import InputError
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.detect import read_location
from dlss_dask.readers.request import Request
from dlss_dask.readers.swaths.geolocation import Geolocation, Positions, Table
from dlss_dask.readers.swaths.position_planes import BandPlane
from dlss_dask.storage.location import Location

_KINDS = ("glt", "loc", "igm")


def _placing(cube: Cube, header: Location, kind: str) -> Cube | None:
    with header.reading():
        found = read_location(header, Request(guess=False))
    x, y, grid = BandPlane(found, 0), BandPlane(found, 1), found.georeference
    name = header.name.removesuffix(".hdr")
    if kind == "glt" and grid and found.bands.size == 2:
        means = Geolocation(f"the lookup table {name}", Table(x, y, grid, sidecar=True))
    elif kind != "glt" and found.shape == cube.stored_shape[:2] and found.bands.size in (2, 3):
        means = Geolocation(f"the positions in {name}", positions=Positions(x, y))
    else:
        return None
    return replace(cube, geolocation=means)


def with_sidecar(cube: Cube) -> Cube:
    """The cube, placed by a file that has its name, or that name with another last word."""
    header = next((file for file in cube.files if file.name.lower().endswith(".hdr")), None)
    if cube.stored_georeference or cube.geolocation or header is None:
        return cube
    stem = header.name[:-4]
    for base in dict.fromkeys([stem, stem.rpartition("_")[0] or stem]):
        for kind in _KINDS:
            beside = header.sibling(f"{base}_{kind}.hdr")
            with suppress(InputError):
                if (
                    beside != header
                    and beside.is_offered()
                    and (placed := _placing(cube, beside, kind))
                ):
                    return placed
    return cube
