"""A STAC item, as a file or a pystac object: its band assets as one scaled cube."""

import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.readers import by_content
from dlss_dask.readers.band_names import stated_names
from dlss_dask.readers.containers.zarr_store import is_zarr, read_zarr
from dlss_dask.readers.cube import Cube, QualityLayer
from dlss_dask.readers.metadata.affine_attributes import stated_crs, stated_transform
from dlss_dask.readers.metadata.georeferencing import wkt_of
from dlss_dask.readers.products import eopf, sentinel2
from dlss_dask.readers.products.stac_assets import Asset, Fields, band_assets, locate
from dlss_dask.readers.request import Request, names_text
from dlss_dask.readers.sniffing import TIFF, decode, first_bytes, is_hdf5
from dlss_dask.readers.stacks_and_mosaics import extent_gap, per_band, pixel_size, stack_cubes
from dlss_dask.storage.location import Location

_MAX_BYTES = 2**24
_JSON_OBJECT = re.compile(rb"(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?[\s\0]*\{[\s\0]*\"")
_SELF_CONTAINED = (*TIFF, b"\0\0\0\x0cjP", b"\xff\x4f\xff\x51", b"CDF")
"""Formats that cannot name a local file, as a VRT can."""
_NOT_ITEMS = {"features": "item collection", "extent": "collection", "description": "catalog"}
"""By a field that each must have. Before STAC 1.0 they stated no type."""
_LANDSAT_LEVEL_2 = (2.75e-5, -0.2)


@dataclass(frozen=True)
class _Item:
    """An item's content, and the place from which its addresses count."""

    content: Fields
    location: Location
    name: str
    request: Request

    @property
    def properties(self) -> Fields:
        return self.content.get("properties") or {}

    @property
    def is_sentinel2(self) -> bool:
        """ESA's own counts, and not a product made from them such as HLS."""
        own = (self.properties.get(key) for key in ("s2:product_uri", "product:type"))
        said = " ".join(map(str, (self.content.get("id"), self.content.get("collection"), *own)))
        return bool(re.search(r"(?i)\bS2[A-D]_\w*L(1C|2A)|S2MSI|sentinel-s?2-(c1-)?l[12]", said))

    @property
    def offset_applied(self) -> bool | None:
        """Earth Search takes the offset out of some COGs, and still lists it."""
        flags = (v for key, v in self.properties.items() if key.endswith(":boa_offset_applied"))
        return next(flags, None)

    def usual_gain(self, asset: Asset) -> tuple[float, float] | None:
        """The scale and offset of a product whose items, at some providers, state none."""
        said = self.properties
        if self.is_sentinel2 and (asset.number or asset.common_name):
            keys = ("s2:processing_baseline", "sentinel:processing_baseline", "processing:version")
            text = "".join(f"_N{said.get(key)}_" for key in keys)
            return sentinel2.usual_gain(
                f"{text}{said.get('s2:product_uri')}{self.content.get('id')}"
            )
        level_2 = re.match(r"L[COTE]0\d_L2S[PR]_\w+_02_", str(self.content.get("id")))
        return _LANDSAT_LEVEL_2 if level_2 and "_SR_B" in asset.fields["href"] else None

    def place(self, asset: Asset) -> Location:
        return locate(asset, self.location, self.request.storage_options)


def _may_be_read(place: Location, start: bytes) -> bool:
    return "://" not in place.url or start.startswith(_SELF_CONTAINED) or is_hdf5(start)


def _open(item: _Item, asset: Asset) -> Cube:
    place, request = item.place(asset), replace(item.request, variable=None)
    with place.reading():
        if "zarr" in str(asset.fields.get("type")) and is_zarr(place):
            return eopf.read(place, request) or read_zarr(place, request)
        if not place.is_file():
            raise InputError(
                f"The asset {asset.key} of {item.name} is missing: {place} cannot be found. Copy "
                "it there, sign the item if its provider asks for that, or choose other assets "
                f"with {request.flag}."
            )
        if not _may_be_read(place, start := first_bytes(place)):
            raise InputError(
                f"The asset {asset.key} at {place} is not GeoTIFF, JPEG 2000, netCDF or HDF5. If "
                "the server sent a login page, give your credentials. Otherwise download it."
            )
        return by_content.read_file(place, request, start)


def _described_bands(item: _Item, asset: Asset, cube: Cube) -> Asset:
    """The asset with as many bands as its file. An alpha band is described, but not read."""
    count, bands = cube.stored_shape[2], asset.bands
    if len(bands) == 1 < count:
        bands = ({k: v for k, v in bands[0].items() if k in ("scale", "offset", "nodata")},) * count
    elif len(bands) == count + len(getattr(cube.raster, "alphas", ())) > count:
        bands = tuple(bands[index - 1] for index in getattr(cube.raster, "indexes", ()))
    if len(bands) != count:
        raise InputError(
            f"{item.name} describes {len(bands)} bands in {asset.key}, but {cube.name} has "
            f"{count}. Correct the item, or give that file as the input."
        )
    return replace(asset, bands=bands)


def _numbers(item: _Item, asset: Asset, field: str, otherwise: Sequence[float]) -> list[float]:
    try:
        return [
            float(band.get(field, own)) for band, own in zip(asset.bands, otherwise, strict=True)
        ]
    except (TypeError, ValueError):
        raise InputError(
            f"The {field} of {asset.key} in {item.name} is no number. Correct it."
        ) from None


def _with_gains(item: _Item, asset: Asset, cube: Cube) -> Cube:
    """The item's scale and offset stand in place of the file's, so neither is applied twice."""
    own = per_band(cube, cube.scale), per_band(cube, cube.offset)
    gains = _numbers(item, asset, "scale", own[0]), _numbers(item, asset, "offset", own[1])
    if not np.isfinite(gains).all() or not all(gains[0]):
        raise InputError(f"{item.name} gives {asset.key} an unusable scale or offset. Correct it.")
    unscaled = [1.0] * len(asset.bands), [0.0] * len(asset.bands)
    scale, offset = own if gains == unscaled else gains
    counts = (scale, offset) == unscaled and cube.dtype.kind in "iu" and cube.dtype.itemsize > 1
    if counts and item.request.guess and (usual := item.usual_gain(asset)):
        scale, offset = per_band(cube, usual[0]), per_band(cube, usual[1])
        cube = replace(cube, nodata=cube.nodata or (0.0,)).with_notes(
            f"The item states no scale, so the product's usual {usual[0]:g} and offset of "
            f"{usual[1]:g} are assumed."
        )
    if any(offset) and item.offset_applied is True and not asset.is_jp2:
        offset = unscaled[1]
        cube = cube.with_notes("The item says that its offset is applied, so it is not again.")
    return replace(cube, scale=tuple(scale), offset=tuple(offset))


def _with_nodata(item: _Item, asset: Asset, cube: Cube) -> Cube:
    if item.is_sentinel2 and cube.dtype == np.uint16 and len(asset.bands) == 1:
        return replace(cube, nodata=(), missing=sentinel2.VALID_COUNTS)
    stated = _numbers(item, asset, "nodata", per_band(cube, np.nan))
    if not (values := {value for value in stated if np.isfinite(value)}):
        return cube
    uniform = len(values) == 1 and np.isfinite(stated).all()
    missing = cube.missing if uniform else replace(cube.missing, by_band=tuple(stated))
    return replace(cube, nodata=tuple(sorted({*cube.nodata, *values})), missing=missing)


def _read_asset(item: _Item, asset: Asset) -> Cube:
    cube = _open(item, asset)
    asset = _described_bands(item, asset, cube)
    cube = _with_nodata(item, asset, _with_gains(item, asset, cube))
    grid = cube.stored_georeference
    if not (grid and grid.crs):
        transform = grid.transform if grid else stated_transform(asset.fields, cube.shape)
        grid = Georeference(wkt_of(stated_crs(asset.fields)), transform) if transform else None
    alone = asset.stem if len(asset.bands) == 1 else None
    names = (
        str(band.get("name") or band.get("common_name") or alone or "") for band in asset.bands
    )
    return replace(
        cube,
        stored_georeference=grid,
        stored_wavelengths=asset.wavelengths or cube.stored_wavelengths,
        stored_band_names=stated_names(names, len(asset.bands)) or cube.stored_band_names,
    )


def _lines_up(part: Cube, finest: Cube) -> bool:
    own, grid = part.georeference, finest.georeference
    if not (own and grid):
        return part.shape == finest.shape
    same_crs = grid.same_grid(replace(own, transform=grid.transform), (1, 1))
    return same_crs and extent_gap(part, finest) <= 1


def _stack(item: _Item, assets: Sequence[Asset]) -> Cube:
    parts = [_read_asset(item, asset) for asset in assets]
    finest = min(parts, key=pixel_size)
    if apart := [
        a.key for a, part in zip(assets, parts, strict=True) if not _lines_up(part, finest)
    ]:
        raise InputError(
            f"In {item.name}, {names_text(apart)} and {finest.name} do not cover the same ground. "
            f"Choose assets that do with {item.request.flag}, with commas between."
        )
    if len(parts) == 1:
        return parts[0]
    smooth = not item.request.plane and len(set(map(pixel_size, parts))) > 1
    return stack_cubes(parts, smooth=smooth)


def _quality_layers(item: _Item, assets: Sequence[Asset]) -> tuple[QualityLayer, ...]:
    """The finest of each kind. One that cannot be reached matters only once it is asked for."""
    found: dict[str, QualityLayer] = {}
    for asset in sorted(assets, key=lambda asset: (asset.is_jp2, asset.resolution)):
        if asset.is_quality and asset.stem not in found:
            with suppress(InputError, OSError):
                place = item.place(asset)
                if place.local or _may_be_read(place, first_bytes(place)):
                    found[asset.stem] = QualityLayer(asset.stem, place)
    return tuple(found.values())


def _assets(item: _Item) -> list[Asset]:
    try:
        listed = item.content["assets"].items()
        assets = [Asset.of(key, own, item.properties) for key, own in listed if own["href"].strip()]
        rasters = band_assets(assets, item.is_sentinel2)
        if len(rasters) == 1 and len(rasters[0].bands) == 1 and not rasters[0].wavelengths:
            # The item's own list of bands can only be that of its one image.
            lists = {k: v for k, v in item.properties.items() if k in ("bands", "eo:bands")}
            whole = Asset.of(rasters[0].key, {**lists, **rasters[0].fields}, item.properties)
            assets = [whole if asset is rasters[0] else asset for asset in assets]
    except (LookupError, TypeError, AttributeError):
        raise InputError(
            f"{item.name} is not a valid STAC item: it needs assets, each with an href, and bands "
            "as lists of objects. Download it again."
        ) from None
    return assets


def _chosen(item: _Item, assets: Sequence[Asset]) -> list[Asset]:
    by_key, wanted = {asset.key: asset for asset in assets}, item.request.variable
    keys = [key.strip() for key in wanted.split(",")] if wanted else []
    unknown = [key for key in keys if key not in by_key]
    chosen = [by_key[key] for key in keys if key in by_key] or band_assets(
        assets, item.is_sentinel2
    )
    if unknown or not chosen:
        raise InputError(
            f"{item.name} has no asset {f'named {unknown[0]!r}' if unknown else 'that is a band'}. "
            f"It has {names_text(list(by_key), 40) or 'none'}. Name those to read with "
            f"{item.request.flag}, with commas between."
        )
    return chosen


def _refuse(name: str, kind: str) -> InputError:
    return InputError(
        f"{name} is a STAC {kind}, not an item. Give one of its items, or a list of items to stack "
        "or mosaic them."
    )


def _read_item(item: _Item) -> Cube:
    for field, kind in _NOT_ITEMS.items():
        if field in item.content and "properties" not in item.content:
            raise _refuse(item.name, kind)
    assets = _assets(item)
    chosen = _chosen(item, assets)
    root, inside = eopf.split_address(item.place(chosen[0]))
    if inside and not item.request.variable and (product := eopf.read(root, item.request)):
        return replace(product, name=item.name)
    cube, keys = _stack(item, chosen), [asset.key for asset in chosen]
    note = f"The assets {names_text(keys)} are read."
    if others := [asset.key for asset in assets if asset.is_raster and asset.key not in keys]:
        note += f" Left out: {names_text(others)}. --variable chooses assets."
    layers = () if item.request.plane else _quality_layers(item, assets)
    return replace(cube, name=item.name, product="STAC item", quality_layers=layers).with_notes(
        note
    )


def _is_stac(content: Any) -> bool:
    if not isinstance(content, Mapping):
        return False
    features = content.get("features")
    first = features[0] if isinstance(features, list) and features else None
    return "stac_version" in content or {"assets", "type"} <= content.keys() or _is_stac(first)


def is_object(source: object) -> bool:
    """Whether it is one of pystac's objects, which is not imported, or such an object's dict."""
    packages = (kind.__module__.partition(".")[0] for kind in type(source).__mro__)
    return "pystac" in packages or (isinstance(source, dict) and _is_stac(source))


def read_object(source: Any, request: Request) -> Cube:
    """Relative addresses count from the item's self link, or else from the working folder."""
    if not isinstance(source, dict):
        if not hasattr(source, "properties"):
            kind = re.sub(r"(?<=.)(?=[A-Z])", " ", type(source).__name__).lower()
            raise _refuse("The object", kind)
        source = source.to_dict(transform_hrefs=False)
    links = (link.get("href") for link in source.get("links") or () if link.get("rel") == "self")
    base = Location.of(next(links, None) or "item.json", request.storage_options)
    return _read_item(_Item(source, base, f"the STAC item {source.get('id')}", request))


def read(location: Location, start: bytes, request: Request) -> Cube | None:
    if not _JSON_OBJECT.match(start):
        return None
    raw = location.read(_MAX_BYTES)
    try:
        content = json.loads(text := decode(raw, location, quiet=True))
    except InputError:
        return None
    except (ValueError, RecursionError) as error:
        if '"stac_version"' not in text:
            return None
        if len(raw) == _MAX_BYTES:
            raise _refuse(str(location), f"file of over {_MAX_BYTES >> 20} MiB") from None
        raise InputError(f"Cannot read the JSON in {location}: {error}. Copy it again.") from None
    if not _is_stac(content):
        return None
    cube = _read_item(_Item(content, location, str(location), request))
    # What the item says counts by its effect, so that fresh signatures leave a store valid.
    return cube.with_files([location], incidental=True)
