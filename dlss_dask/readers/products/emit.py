"""NASA's EMIT: L1B radiance, L2A reflectance, and the L2A mask as an exclusion."""

import re
from dataclasses import dataclass, replace

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.readers.containers.hdf5 import Listing, hdf5_cube, product_listing
from dlss_dask.readers.cube import Cube, QualityLayer
from dlss_dask.readers.metadata.array_entries import Entry, Selection, choose_array
from dlss_dask.readers.metadata.attributes import texts_in
from dlss_dask.readers.rasters import Opener, View
from dlss_dask.readers.request import Request
from dlss_dask.storage.location import Location

_PRODUCTS = {"reflectance": "EMIT L2A reflectance", "radiance": "EMIT L1B radiance"}
_FIRST_MASK_BANDS = (
    *("Cloud flag", "Cirrus flag", "Water flag", "Spacecraft flag", "Dilated cloud flag"),
    *("AOD550", "H2O (g cm-2)", "Aggregate flag"),
)
"""The bands of version 1. Later versions have others, so the file's own names come first."""


@dataclass(frozen=True)
class _Flags(View):
    """A layer that is 1 where a flag is set. Water is to be mapped, but sets the aggregate too."""

    source: Opener
    own: tuple[int, ...]
    aggregate: tuple[int, ...]
    water: tuple[int, ...]
    ndim: int = 2

    def read(self, picks: tuple[slice, ...]) -> np.ndarray:
        is_set = self.source()[(*picks, slice(None))] > 0
        own, aggregate, water = (
            is_set[..., list(bands)].any(axis=2) for bands in (self.own, self.aggregate, self.water)
        )
        return (own | (aggregate & ~water)).astype(np.uint8)


def _exclusion(listing: Listing, mask: Entry, request: Request) -> Cube:
    listed = listing.get("sensor_band_parameters/mask_bands")
    names = texts_in(listed.values()) if listed else list(_FIRST_MASK_BANDS)
    flags = [band for band, name in enumerate(names) if "flag" in name.lower()]
    if len(names) != mask.shape[2] or not flags:
        raise InputError(
            f"{listing.location} does not say which of its {mask.shape[2]} bands are flags. Save "
            "the pixels to exclude as a layer of their own."
        )
    aggregate, water = (
        tuple(band for band in flags if word in names[band].lower())
        for word in ("aggregate", "water")
    )
    own = tuple(band for band in flags if band not in aggregate + water)
    opener, chunks = _Flags(mask.open, own, aggregate, water), mask.chunks and mask.chunks[:2]
    entry = Entry(mask.name, mask.shape[:2], np.dtype(np.uint8), opener, ("y", "x"), {}, chunks)
    counted = [names[band] for band in own] + [f"{names[band]} over land" for band in aggregate]
    order = "" if listed else " The file names no bands, so those of version 1 are assumed."
    cube = hdf5_cube(listing, Selection(entry, (entry,)), request, [])
    note = f"These EMIT flags exclude a pixel: {', '.join(counted)}. Water is kept.{order}"
    return replace(cube, product="EMIT L2A mask").with_notes(note)


def _masks(scene: Location) -> tuple[QualityLayer, ...]:
    """Where the scene's mask may be. Its version can be later than the scene's."""
    name = re.sub(r"(?i)L(1B|2A)[-_ .](RAD|RFL)", "L2A_MASK", scene.name)
    names = dict.fromkeys([name, re.sub(r"(?<=MASK.)001", "002", name)])
    return tuple(QualityLayer("EMIT_L2A_MASK", scene.sibling(n)) for n in names if n != scene.name)


def read(location: Location, start: bytes, request: Request) -> Cube | None:
    if not (listing := product_listing(location, start, request)):
        return None
    swaths = {
        entry.name: entry
        for entry in listing.entries
        if len(entry.shape) == 3 and (entry.dims or ())[:2] == ("downtrack", "crosstrack")
    }
    measured = [swaths[name] for name in _PRODUCTS if name in swaths]
    if "mask" in swaths and request.option == "exclude_variable":
        return _exclusion(listing, swaths["mask"], request)
    if "mask" in swaths and not measured and not request.variable:
        raise InputError(
            f"{location} is an EMIT mask, which flags the pixels to leave out. Give it as "
            "--exclude (exclude= in Python), with the reflectance or radiance file as the scene."
        )
    if request.plane or not measured:
        return None
    candidates = listing.entries if request.variable else measured[:1]
    choice = choose_array(candidates, str(location), request)
    cube = hdf5_cube(listing, choice, request)
    return replace(cube, product=_PRODUCTS.get(choice.entry.name), quality_layers=_masks(location))
