"""ASI's PRISMA: L1, L2B and L2C swaths, and L2D maps. Each detector has a cube of its own."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.readers.containers.hdf5 import Listing, hdf5_cube, product_listing
from dlss_dask.readers.cube import Cube, QualityLayer
from dlss_dask.readers.metadata.array_entries import Entry, Selection
from dlss_dask.readers.metadata.attributes import get_attribute, numbers_in
from dlss_dask.readers.metadata.georeferencing import wkt_of
from dlss_dask.readers.rasters import Concatenated
from dlss_dask.readers.request import Request
from dlss_dask.storage.location import Location

_CUBE = re.compile(r"HDFEOS/SWATHS/PRS_(L1|L2[BCD])_(HCO|HRC)/Data.Fields/(VNIR|SWIR)_Cube")
_CLOUD_MASK = re.compile(r"HDFEOS/SWATHS/PRS_L1_HCO/Data.Fields/Cloud_Mask")
_FULL_SCALE = 65535
_PIXEL = 30.0
"""The metres of an L2D pixel. The corners are float32, and give it only to a few millimetres."""


def _attr_numbers(listing: Listing, name: str, count: int = 1) -> list[float]:
    if len(numbers := numbers_in(get_attribute(listing.attrs, name.lower()))) != count:
        raise InputError(
            f"{listing.location} is laid out as a PRISMA product, but its attribute {name} holds "
            f"{len(numbers)} values instead of {count}. Download it again, or read one array as it "
            "is stored with --no-guess and --variable."
        )
    return numbers


def _band_table(listing: Listing, cube: Entry, level: str) -> np.ndarray:
    """A row per stored band: its wavelength, whether it is good, its scale and its offset."""
    detector, count = cube.leaf[:4].title(), cube.shape[1]
    if level == "L1":
        (factor,), (shift,) = (
            _attr_numbers(listing, f"{n}_{detector}") for n in ("ScaleFactor", "Offset")
        )
        scale, offset = 1 / factor, 0 - shift
    else:
        (offset,), (most,) = (
            _attr_numbers(listing, f"L2Scale{detector}{end}") for end in ("Min", "Max")
        )
        scale = (most - offset) / _FULL_SCALE
    flags = f"List_Cw_{detector}_Flags"
    good = _attr_numbers(listing, flags, count) if flags in listing.attrs else [1.0] * count
    wavelengths = _attr_numbers(listing, f"List_Cw_{detector}", count)
    return np.column_stack([wavelengths, good, [scale] * count, [offset] * count])


def _grid(listing: Listing, height: int, width: int) -> Georeference | None:
    """The corner attributes are the centres of the corner pixels."""
    names = [f"product_{at}corner_{axis}ing" for at in ("ul", "lr") for axis in ("east", "north")]
    corners = [
        number for name in names for number in numbers_in(get_attribute(listing.attrs, name))
    ]
    if len(corners) != 4:
        return None
    left, top, right, bottom = corners
    spans = np.array([right - left, top - bottom])
    if np.abs(spans - _PIXEL * np.array([width - 1, height - 1])).max() > _PIXEL / 10:
        return None  # the cube was cut or resampled, and the attributes are stale
    transform = (_PIXEL, 0.0, left - _PIXEL / 2, 0.0, -_PIXEL, top + _PIXEL / 2)
    return Georeference(wkt_of(get_attribute(listing.attrs, "epsg_code")), transform)


def _choose_cubes(cubes: Sequence[Entry], variable: str | None) -> list[Entry]:
    """The cubes that are meant, of the co-registered swath unless the other is named."""
    ranked = sorted(cubes, key=lambda cube: ("_HRC/" in cube.name, cube.leaf != "vnir_cube"))
    if not variable:
        return [cube for cube in ranked if cube.name.split("/")[2] == ranked[0].name.split("/")[2]]
    names = dict.fromkeys(name.strip().strip("/") for name in variable.split(","))
    found = [[cube for cube in ranked if f"/{cube.name}".endswith(f"/{name}")] for name in names]
    return [own[0] for own in found] if all(found) else []


def _positions(listing: Listing, cube: Entry) -> list[Entry]:
    """The swath's own latitude and longitude. L1 has them per detector."""
    swath, found = cube.name.rsplit("/", 2)[0], []
    for entry in listing.entries:
        own = re.fullmatch(rf"(latitude|longitude)(_{cube.leaf[:4]})?", entry.leaf)
        if own and entry.name.startswith(f"{swath}/"):
            found.append(replace(entry, name=f"{entry.name.rpartition('/')[0]}/{own[1].title()}"))
    return found


def read(location: Location, start: bytes, request: Request) -> Cube | None:
    flagging = request.option == "exclude_variable" and not request.variable
    if (request.plane and not flagging) or not (
        listing := product_listing(location, start, request)
    ):
        return None
    if flagging:
        masks = [e for e in listing.entries if _CLOUD_MASK.fullmatch(e.name)]
        return hdf5_cube(listing, Selection(masks[0], (masks[0],)), request, []) if masks else None
    cubes = [e for e in listing.entries if _CUBE.fullmatch(e.name) and len(e.shape) == 3]
    if not (cubes := _choose_cubes(cubes, request.variable)):
        return None
    first, level = cubes[0], cubes[0].name.split("_")[1]
    height, _, width = first.shape
    if any(cube.shape[::2] != (height, width) for cube in cubes):
        raise InputError(
            f"The cubes of {location} differ in size: {', '.join(map(str, cubes))}. Choose one "
            f"with {request.flag}."
        )
    table = np.concatenate([_band_table(listing, cube, level) for cube in cubes])
    order = [band for band in np.argsort(table[:, 0], kind="stable").tolist() if table[band, 0] > 0]
    wavelengths, good, scale, offset = table[order].T
    entry = Entry(
        ",".join(cube.name for cube in cubes),
        (height, len(order), width),
        first.dtype,
        Concatenated(tuple(cube.open for cube in cubes), 3, 1, tuple(order)),
        ("y", "band", "x"),
        {"wavelengths": wavelengths, "bbl": good, "_FillValue": 0}
        | {"scale_factor": scale, "add_offset": offset},
        first.chunks,
    )
    grid = _grid(listing, height, width) if level == "L2D" else None
    cube = hdf5_cube(
        listing, Selection(entry, (entry,)), request, [] if grid else _positions(listing, first)
    )
    notes = [
        f"The {' and '.join(cube.leaf[:4].upper() for cube in cubes)} bands are in wavelength "
        f"order, without the {len(table) - len(order)} that have no wavelength."
    ]
    if level == "L2D" and not grid:
        notes.append("The corners that the file states do not fit its size, so it has no grid.")
    clouds = [entry.name for entry in listing.entries if _CLOUD_MASK.fullmatch(entry.name)]
    return replace(
        cube,
        stored_georeference=grid,
        product=f"PRISMA {level}",
        quality_layers=tuple(
            QualityLayer(name, location) for name in clouds if "_HCO/" in first.name
        ),
    ).with_notes(*notes)
