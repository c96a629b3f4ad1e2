"""ESA's EOPF zarr of Sentinel-2: the whole product, or a group or array inside it."""

import re
from dataclasses import replace

from dlss_dask.readers.containers.zarr_store import MARKERS, list_store
from dlss_dask.readers.cube import Cube, QualityLayer
from dlss_dask.readers.metadata.array_entries import Entry, Selection, choose_array
from dlss_dask.readers.metadata.attributes import as_text
from dlss_dask.readers.metadata.conventions import build_cube
from dlss_dask.readers.metadata.wavelengths import from_names
from dlss_dask.readers.products.sentinel2 import ATMOSPHERIC, CENTRES, VALID_COUNTS
from dlss_dask.readers.request import Request
from dlss_dask.readers.stacks_and_mosaics import stack_cubes
from dlss_dask.storage.location import Location

_INSIDE = re.compile(
    r"([^?]+)[/\\]((?:measurements(?:[/\\]reflectance[^?]*)?|conditions[/\\]mask[^?]*))(\?.*)?"
)
_BAND = re.compile(r"measurements/reflectance/r(\d+)m/(b\w\w)")
_SCL = re.compile(r"conditions/mask/l2a_classification/r\d+m/scl")


def split_address(location: Location) -> tuple[Location, str]:
    """The product's root, and the path from there."""
    if not (found := _INSIDE.fullmatch(location.url)):
        return location, ""
    return replace(location, url=found[1] + (found[3] or "")), found[2].replace("\\", "/")


def _with_packing(entry: Entry) -> Entry:
    """The scale and offset may be in `_eopf_attrs` alone."""
    private = entry.attrs.get("_eopf_attrs")
    if not isinstance(private, dict) or entry.dtype.kind not in "iu":
        return entry
    packing = {key: private[key] for key in ("scale_factor", "add_offset") if key in private}
    return replace(entry, attrs={**packing, **entry.attrs})


def _layer(entry: Entry, entries: list[Entry], root: Location) -> Cube:
    # With a valid range, the values would be probed, which fetches chunks for nothing.
    entry = replace(entry, attrs={k: v for k, v in entry.attrs.items() if k[:6] != "valid_"})
    place = root / entry.name
    return build_cube(
        Selection(entry, (entry,)), entries, str(place), Request(plane=True), (place,)
    )


def _band(name: str, entry: Entry, entries: list[Entry], root: Location) -> Cube:
    cube = _layer(entry, entries, root)
    if cube.dtype.kind in "iu":
        cube = replace(cube, nodata=(), missing=VALID_COUNTS)
    stated = from_names([as_text(entry.attribute("long_name"))])
    return replace(cube, stored_wavelengths=stated or (CENTRES[name],), stored_band_names=(name,))


def _finest_bands(entries: list[Entry]) -> dict[str, Entry]:
    """Level 2A repeats each band at the coarser resolutions."""
    named = [(match, entry) for entry in entries if (match := _BAND.fullmatch(entry.name))]
    named.sort(key=lambda pair: -int(pair[0][1]))
    found = {match[2].upper(): entry for match, entry in named}
    return {name: found[name] for name in CENTRES if name in found}


def read(location: Location, request: Request) -> Cube | None:
    """A part is read through the root, which alone may hold the CRS and the list of arrays."""
    root, path = split_address(location)
    groups = (root / "measurements/reflectance", *[root] * bool(path))
    if not all(any((group / name).is_visible() for name in MARKERS[:2]) for group in groups):
        return None
    entries = list(map(_with_packing, list_store(root)[1]))
    if not _finest_bands(entries):
        return None
    inside = [entry for entry in entries if not path or f"{entry.name}/".startswith(f"{path}/")]
    bands = _finest_bands(inside)
    if request.variable or request.axes or request.plane or len(bands) < 2:
        choice = choose_array(inside, str(location), request)
        return build_cube(choice, entries, str(location), request, (location,))
    notes = []
    if not re.search(r"/r\d+m$", path):
        bands = {name: entry for name, entry in bands.items() if name not in ATMOSPHERIC} or bands
        notes.append("The 60 m bands measure the atmosphere, and are left out.")
    cube = stack_cubes([_band(*band, entries, root) for band in bands.items()], smooth=True)
    classes = sorted((e for e in entries if _SCL.fullmatch(e.name)), key=lambda e: e.shape)
    layers = tuple(QualityLayer("SCL", _layer(entry, entries, root)) for entry in classes[-1:])
    return replace(
        cube, name=str(location), product="Sentinel-2 EOPF", quality_layers=layers
    ).with_notes(
        f"{', '.join(bands)} are read as reflectance. A pixel that any band flags as missing or "
        "saturated is nodata.",
        *notes,
    )
