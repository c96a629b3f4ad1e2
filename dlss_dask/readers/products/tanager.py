"""Planet's Tanager: radiance and surface reflectance, as a swath (basic) or a map (ortho)."""

import re
from dataclasses import dataclass, replace

import numpy as np

from dlss_dask.readers.containers.hdf5 import hdf5_cube, product_listing
from dlss_dask.readers.cube import Cube, QualityLayer
from dlss_dask.readers.metadata.array_entries import Entry, Selection, choose_array, stack_entries
from dlss_dask.readers.metadata.attributes import numbers_in
from dlss_dask.readers.rasters import Opener, View
from dlss_dask.readers.request import Request
from dlss_dask.storage.location import Location

_FIELD = re.compile(r"HDFEOS/(GRIDS|SWATHS)/HYP/Data.Fields/[^/]+")
_QUANTITIES = {"surface_reflectance": "surface reflectance", "toa_radiance": "radiance"}
_CLOUDS = ("beta_cloud_mask", "beta_cirrus_mask")
_FILL = -9999.0


@dataclass(frozen=True)
class _FilledWhereFlagged(View):
    """A cube (band, y, x) with `fill` where a layer is set."""

    source: Opener
    flags: Opener
    fill: float
    ndim: int = 3

    def read(self, picks: tuple[slice, ...]) -> np.ndarray:
        values = self.source()[picks]
        values[:, self.flags()[picks[1:]] != 0] = self.fill
        return values


def _with_fill_value(entry: Entry, flags: Entry | None) -> Entry:
    entry = replace(entry, dims=("band", "y", "x"))
    if entry.dtype.kind != "f":
        return entry
    fill = (numbers_in(entry.attribute("_fillvalue")) or [_FILL])[0]
    if flags and flags.shape == entry.shape[1:]:
        entry = replace(entry, open=_FilledWhereFlagged(entry.open, flags.open, fill))
    return replace(entry, attrs={**entry.attrs, "_FillValue": fill})


def read(location: Location, start: bytes, request: Request) -> Cube | None:
    if not (listing := product_listing(location, start, request)):
        return None
    fields = {entry.leaf: entry for entry in listing.entries if _FIELD.fullmatch(entry.name)}
    if not (entry := next((fields[name] for name in _QUANTITIES if name in fields), None)):
        return None
    product = f"Tanager {'ortho' if '/GRIDS/' in entry.name else 'basic'}"
    clouds = [fields[name] for name in _CLOUDS if name in fields]
    if request.option == "exclude_variable" and clouds:
        layers = replace(request, plane=False)
        cube = hdf5_cube(listing, stack_entries(clouds, str(location)), layers)
        note = f"Pixels set in {' or '.join(cloud.leaf for cloud in clouds)} are excluded."
        return replace(cube, product=f"{product} cloud masks").with_notes(note)
    if request.variable:
        entry = choose_array(listing.entries, str(location), request).entry
    if request.plane or len(entry.shape) != 3 or not _FIELD.fullmatch(entry.name):
        return None
    entry = _with_fill_value(entry, fields.get("nodata_pixels"))
    cube = hdf5_cube(listing, Selection(entry, (entry,)), request)
    notes = ["Its cloud masks count only with --exclude-clouds."] * bool(clouds)
    quantity = _QUANTITIES.get(entry.leaf, entry.leaf)
    masks = tuple(QualityLayer(cloud.leaf, location) for cloud in clouds[:1])
    return replace(cube, product=f"{product} {quantity}", quality_layers=masks).with_notes(*notes)
