"""The assets of a STAC item, version 1.0 or 1.1: what they hold, where, and which are bands."""

import math
import os
import posixpath
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any
from urllib.parse import unquote, urlsplit

from dlss_dask.arguments import StorageOptions
from dlss_dask.errors import InputError
from dlss_dask.readers.metadata.attributes import numbers_in
from dlss_dask.readers.metadata.wavelengths import THERMAL_NM, in_nanometres
from dlss_dask.readers.products.sentinel2 import ATMOSPHERIC
from dlss_dask.storage.archives import ArchiveMember
from dlss_dask.storage.location import Location

Fields = Mapping[str, Any]

_SCHEMES = ("http", "https", "s3", "gs", "gcs", "az", "abfs", "abfss")
_RASTER_TYPE = re.compile(r"tiff|jp2|jpeg2000|hdf|netcdf|zarr")
_RASTER_FILE = re.compile(r"\.(g?tiff?|jp2|nc4?|h5|he5|img|bsq|bil|bip|dat|vrt)(\?|$)", re.I)
_PICTURES = re.compile(r"visual|tci|pvi|thumb(nail)?|overview|preview|browse|quicklook|rendered")
_QUALITY = re.compile(r"scl|b?qa\w*|f?masks?|udm|quality|clouds?|snow|saturation|cldprb|snwprb")
_ANCILLARY = re.compile(r"metadata|aot|wvp|[sv][az]a|angles?|azimuth|zenith|uncertainty")
_NUMBERED = re.compile(r"(?i)(?<![a-z\d])b(?:and)?_?(\d+a?)(?![a-z\d])")
_COMMON_NAMES = (
    "coastal", "blue", "green", "yellow", "red", "rededge", "nir", "nir08", "nir09", "cirrus",
    "swir16", "swir22", "lwir", "lwir11", "lwir12", "pan",
)  # fmt: skip


def _plain(fields: Fields) -> dict[str, Any]:
    """1.1 prefixes the fields that 1.0 keeps in `eo:bands` and `raster:bands`."""
    return {re.sub("^(eo|raster):", "", k): v for k, v in fields.items() if v is not None}


@dataclass(frozen=True)
class Asset:
    """An asset, with the item's properties for the fields that it lacks."""

    key: str
    fields: Fields
    bands: tuple[Fields, ...]
    """At least one, each with the asset's fields for those that it lacks."""

    @classmethod
    def of(cls, key: str, own: Fields, properties: Fields) -> "Asset":
        shared = {k: v for k, v in properties.items() if k.startswith("proj:")}
        shared |= {
            k: properties[k] for k in ("nodata", "raster:scale", "raster:offset") if k in properties
        }
        lists: list[Any] = [own.get(name) or () for name in ("eo:bands", "raster:bands", "bands")]
        bands = []
        for described in zip_longest(*lists, fillvalue=dict[str, Any]()):
            band = _plain(shared) | _plain(own)
            for one in described:  # before 1.0, an asset listed indices into the item's bands
                band |= _plain(properties["eo:bands"][one] if isinstance(one, int) else one)
            bands.append(band)
        return cls(key, {**shared, **own}, tuple(bands) or (_plain(shared) | _plain(own),))

    def is_a(self, kind: re.Pattern[str]) -> bool:
        """Whether a word of its key or its roles is of this kind."""
        text = f"{self.key} {self.fields.get('roles', '')}".lower()
        return any(map(kind.fullmatch, re.findall("[a-z]+", text)))

    @property
    def is_raster(self) -> bool:
        media_type = str(self.fields.get("type")).lower()
        return bool(_RASTER_TYPE.search(media_type) or _RASTER_FILE.search(self.fields["href"]))

    @property
    def is_quality(self) -> bool:
        return self.is_raster and self.is_a(_QUALITY) and not self.wavelengths

    @property
    def is_jp2(self) -> bool:
        return "jp2" in f"{self.fields.get('type')} {self.fields['href'].partition('?')[0][-4:]}"

    @property
    def wavelengths(self) -> tuple[float, ...] | None:
        stated = [n for band in self.bands for n in numbers_in(band.get("center_wavelength"))]
        return in_nanometres(stated, "um") if len(stated) == len(self.bands) else None

    @property
    def stem(self) -> str:
        """The key without a format or a resolution."""
        return re.sub(r"(?i)[-_](jp2|\d+m)$", "", self.key)

    @property
    def common_name(self) -> str | None:
        name = str(self.bands[0].get("common_name", self.stem)).lower()
        return name if len(self.bands) == 1 and name in _COMMON_NAMES else None

    @property
    def number(self) -> str | None:
        """The sensor's name for its one band, such as "B02" or "B8A"."""
        found = _NUMBERED.search(f"{self.bands[0].get('name', '')} {self.key}")
        return f"B{found[1].upper():0>2}" if found and len(self.bands) == 1 else None

    @property
    def resolution(self) -> float:
        band, suffix = self.bands[0], re.findall(r"_(\d+)m$", self.key)
        stated = (band.get("spatial_resolution"), self.fields.get("gsd"), suffix)
        return next((abs(n) for value in stated for n in numbers_in(value)), math.inf)

    @property
    def contents(self) -> set[object]:
        """What tells its bands from those of the other assets."""
        own = [self.stem.lower()] if len(self.bands) == 1 or not self.wavelengths else []
        return {*(self.wavelengths or ()), *own}


def _without_duplicates(assets: Sequence[Asset]) -> list[Asset]:
    """Each band once: not from a composite, and as reflectance, finest and as a COG if it can."""
    singles = {band for asset in assets if len(asset.bands) == 1 for band in asset.contents}

    def rank(asset: Asset) -> tuple[float, ...]:
        composite = len(asset.bands) > 1 and asset.contents <= singles
        reflectance = asset.is_a(re.compile("sr|reflectance"))
        return composite, -len(asset.bands), asset.is_jp2, not reflectance, asset.resolution

    kept, seen = [], set[object]()
    for asset in sorted(assets, key=rank):
        if not asset.contents & seen:
            kept.append(asset.key)
            seen |= asset.contents
    return [asset for asset in assets if asset.key in kept]


def _shows_the_ground(asset: Asset, sentinel2: bool) -> bool:
    """Whether it is a band that the readers of the providers' own layouts keep."""
    name = asset.common_name or ""
    thermal = name.startswith("lwir") or min(asset.wavelengths or [0]) > THERMAL_NM
    coarse = sentinel2 and (asset.number in ATMOSPHERIC or name in ("coastal", "nir09"))
    return not (thermal or coarse or name in ("pan", "cirrus"))


def band_assets(assets: Sequence[Asset], sentinel2: bool) -> list[Asset]:
    """The assets that make the scene, in band order."""
    rasters = [asset for asset in assets if asset.is_raster and not asset.is_quality]
    rasters = [asset for asset in rasters if asset.wavelengths or not asset.is_a(_ANCILLARY)]
    data = [asset for asset in rasters if not asset.is_a(_PICTURES)]
    data = data or [asset for asset in rasters if asset.is_a(re.compile("visual|data"))]
    named = [a for a in data if a.wavelengths or a.common_name or a.number or a.bands[1:]]
    found = _without_duplicates(named or data)
    found = [asset for asset in found if _shows_the_ground(asset, sentinel2)] or found
    if all(asset.wavelengths for asset in found):
        return sorted(found, key=lambda asset: asset.wavelengths or ())
    if all(asset.number for asset in found):
        return sorted(found, key=lambda asset: str(asset.number).replace("B8A", "B08A"))
    if all(asset.common_name for asset in found):
        return sorted(found, key=lambda asset: _COMMON_NAMES.index(str(asset.common_name)))
    return found


def _beside(item: Location, href: str) -> Location:
    """A relative address keeps the item's signature, as any file beside a URL does."""
    if item.local or isinstance(item, ArchiveMember):
        names = (posixpath.normpath(name) for name in (href, unquote(href)))
        places = [item.sibling(name) for name in names]
        return next((place for place in places if place.exists()), places[0])
    base, (path, _, query) = urlsplit(item.url), href.partition("?")
    path = posixpath.normpath(posixpath.join(posixpath.dirname(base.path) or "/", path))
    return replace(item, url=base._replace(path=path, query=query or base.query).geturl())


def locate(asset: Asset, item: Location, options: StorageOptions) -> Location:
    """Where an asset is. A remote item leads to no local file, and its credentials stay with it."""
    href, remote = asset.fields["href"], "://" in item.url
    scheme, found, _ = href.partition("://")
    chained = "::" in re.sub(r"\[[\da-f:]+\]", "", href)  # fsspec's way to name a second place
    if remote and (chained or (found and scheme not in _SCHEMES)):
        raise InputError(
            f"The asset {asset.key} of {item} is not on a web server or in an object store, and "
            "an item from a URL may name nothing else. If you trust it, save it as a file, or "
            "remove the self link of a pystac item."
        )
    if not found:
        return Location.of(href) if os.path.isabs(href) and not remote else _beside(item, href)
    if not remote:
        return Location.of(href, options)
    own, other = urlsplit(item.url), urlsplit(href)
    same = own.scheme == other.scheme and (own.netloc == other.netloc or scheme[:4] != "http")
    return Location.of(href, options if same else None)
