"""GeoTIFF, ENVI and whatever else GDAL reads."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import MaskFlags
from rasterio.errors import RasterioIOError
from rasterio.io import MemoryFile

from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.machine import check_fits
from dlss_dask.readers.by_content import TIFF
from dlss_dask.readers.cube import Cube, Origin
from dlss_dask.readers.images import band_tags, envi_header, sidecars
from dlss_dask.readers.images.alpha import alpha_of
from dlss_dask.readers.images.gdal_access import native_path, opened
from dlss_dask.readers.images.gdal_files import Companions
from dlss_dask.readers.images.tiff_pages import read_pages
from dlss_dask.readers.missing import Missing
from dlss_dask.readers.rasters import ArrayRaster, Held
from dlss_dask.readers.request import Request
from dlss_dask.readers.swaths import geolocation
from dlss_dask.storage.location import Location
from dlss_dask.tiling import Window

_ERDAS = ("HFA", "LAN")


@dataclass(frozen=True)
class GdalRaster:
    """Some bands of a dataset, numbered from 1."""

    location: Location
    subdataset: str | None
    indexes: tuple[int, ...]
    masked: bool
    """Whether one mask band says which pixels are valid."""
    alphas: tuple[int, ...] = ()
    """The bands that are 0 where a pixel is transparent."""
    own_masks: tuple[int, ...] = ()
    """The bands that have a mask band each."""

    def read(self, window: Window) -> np.ndarray:
        with opened(self.location, self.subdataset) as dataset:
            return self.read_from(dataset, window)

    def read_from(self, dataset: Any, window: Window) -> np.ndarray:
        box = rasterio.windows.Window(window.col, window.row, window.width, window.height)
        try:
            values = _bands(dataset, self.indexes, box)
            if not (self.masked or self.alphas or self.own_masks):
                return values
            hidden = np.zeros(values.shape, bool)
            if self.masked:
                hidden |= dataset.read_masks(self.indexes[0], window=box)[..., None] == 0
            for index in self.alphas:
                hidden |= ~(dataset.read(index, window=box)[..., None] > 0)
            for index in self.own_masks:
                hidden[..., self.indexes.index(index)] |= dataset.read_masks(index, window=box) == 0
        except RasterioIOError as error:
            raise OSError(str(error.__cause__ or error)) from None
        return np.ma.MaskedArray(values, hidden)


def _bands(dataset: Any, indexes: tuple[int, ...], box: Any) -> np.ndarray:
    """(y, x, band) in a type that holds every band. rasterio reads one type at a time."""
    types = dataset.dtypes
    if len({types[index - 1] for index in indexes}) == 1:
        return np.asarray(dataset.read(list(indexes), window=box).transpose(1, 2, 0))
    return np.stack([dataset.read(index, window=box) for index in indexes], axis=2)


def _check_whole(dataset: Any, location: Location) -> None:
    """Refuse a truncated TIFF now, by where its last blocks should end."""
    height, width = dataset.block_shapes[0]
    last = f"{(dataset.width - 1) // width}_{(dataset.height - 1) // height}"
    parts = (
        dataset.get_tag_item(f"BLOCK_{n}_{last}", "TIFF", dataset.count) for n in ("OFFSET", "SIZE")
    )
    if dataset.driver == "GTiff" and sum(int(part or 0) for part in parts) > location.size():
        raise InputError(f"{location} is truncated: its last pixels are missing. Copy it again.")


def _georeference(dataset: Any) -> Georeference | None:
    grid, crs = dataset.transform, dataset.crs
    if grid.is_degenerate or not np.isfinite(grid[:6]).all() or (grid.is_identity and not crs):
        return None
    if dataset.driver in _ERDAS:  # their headers always hold a grid and a system, if only blanks
        if abs(grid.a) == abs(grid.e) == 1 and abs(grid.c) <= 1 and abs(grid.f) <= 1:
            return None
        if crs and crs.is_geographic and (abs(grid.c) > 361 or abs(grid.f) > 91):
            crs = None
    return Georeference(crs.to_wkt() if crs else None, tuple(grid)[:6])


def _nodata(dataset: Any, indexes: list[int]) -> tuple[tuple[float, ...], Missing]:
    """The nodata values, and each band's own where they differ."""
    values, types = dataset.nodatavals, dataset.dtypes
    own = [v if (v := values[i - 1]) is not None and np.isfinite(v) else None for i in indexes]
    if len(set(types)) > 1:  # a float32 band holds only the nearest float32
        narrow = (types[index - 1] == "float32" for index in indexes)
        own = [float(np.float32(v)) if v and n else v for v, n in zip(own, narrow, strict=True)]
    by_band = tuple(math.nan if value is None else value for value in own)
    plain = tuple({value for value in own if value is not None})
    return plain, Missing(by_band if len(set(own)) > 1 else None)


def describe(
    dataset: Any, location: Location, subdataset: str | None = None, guess: bool = True
) -> Cube:
    """The cube in an open dataset."""
    types = dataset.dtypes
    if unreal := [name for name in types if "complex" in name]:
        raise InputError(f"{location} must hold real numbers; it has dtype {unreal[0]}.")
    _check_whole(dataset, location)
    alpha = alpha_of(dataset, guess, not location.local)
    indexes = [index for index in dataset.indexes if index not in alpha.masks]
    flags, scales, offsets = dataset.mask_flag_enums, dataset.scales, dataset.offsets
    first = flags[indexes[0] - 1]
    masked = MaskFlags.per_dataset in first and MaskFlags.alpha not in first
    own_masks = tuple(index for index in indexes if not flags[index - 1])
    nodata, missing = _nodata(dataset, indexes)
    cube = Cube(
        GdalRaster(location, subdataset, tuple(indexes), masked, alpha.masks, own_masks),
        str(location),
        (dataset.height, dataset.width, len(indexes)),
        np.result_type(*{types[index - 1] for index in indexes}),
        chunks=dataset.block_shapes[0],
        files=(location,),
        nodata=nodata,
        missing=missing,
        scale=tuple(scales[index - 1] for index in indexes),
        offset=tuple(offsets[index - 1] for index in indexes),
        stored_wavelengths=band_tags.wavelengths_of(dataset, indexes),
        bad_bands=band_tags.bad_bands_of(dataset, indexes),
        stored_georeference=_georeference(dataset),
        geolocation=geolocation.of_dataset(dataset),
    )
    if alpha.masks:
        new = MaskFlags.alpha not in first and not alpha.opaque
        note = "Pixels that the alpha band makes transparent are nodata."
        cube = cube.noting(note, revised="alpha" if new else None)
    for index in alpha.kept:
        cube = cube.noting(
            f"Band {indexes.index(index)} is tagged alpha but varies like a measurement, so it is "
            "kept as a band. --no-guess reads it as transparency."
        )
    if own_masks:
        cube = cube.noting("Each band's own mask is applied.", revised="band masks")
    if dataset.driver in _ERDAS and not cube.stored_georeference:
        invented = dataset.crs or not dataset.transform.is_identity
        cube = cube.noting(revised="unplaced" if invented else None)
    return cube


def _main(dataset: Any, location: Location, request: Request) -> Cube | None:
    """The cube in a file's own bands or pages. None if it must come from a subdataset."""

    def described(part: Any) -> Cube:
        return describe(part, location, None, request.guess)

    paged = read_pages(dataset, location, request, described)
    return paged or (described(dataset) if dataset.count and not request.variable else None)


def _with_sidecars(cube: Cube, location: Location) -> Cube:
    return sidecars.with_world_file(sidecars.with_header(cube, location, describe), location)


def read_gdal(location: Location, request: Request) -> Cube:
    """Describe a raster, or the one of its subdatasets that `request` names."""
    if request.axes:
        raise InputError(f"{location} defines its own axes. Leave out --axes.")
    if location.name.lower().endswith(".hdr") and len(data := envi_header.beside(location)) == 1:
        location = data[0]  # GDAL finds a header by its data, and not the other way round
    companions = Companions()
    with opened(location) as dataset:
        parts = {name.rpartition(":")[2].strip('"'): name for name in dataset.subdatasets}
        if cube := _main(dataset, location, request):
            companions.visit(dataset, location)
    if cube:
        return _with_sidecars(companions.added_to(cube), location)
    if not parts:
        raise InputError(f"{location} has no variables. Leave out {request.flag}.")
    if request.variable not in parts:
        raise InputError(f"{location} holds {', '.join(parts)}. Choose one with {request.flag}.")
    part = parts[request.variable]
    with opened(location, part) as dataset:
        cube = replace(describe(dataset, location, part, request.guess), variable=request.variable)
        companions.visit(dataset, location, part)
    return companions.added_to(cube)


def _read_downloaded(location: Location, request: Request) -> Cube:
    """Load a remote file whole. Drivers other than TIFF's can crash when they read via fsspec."""
    fix = "Copy it to a local disk, or save it as a tiled GeoTIFF"
    check_fits(str(location), location.size(), fix)
    with MemoryFile(location.read(), filename=location.name) as file:
        inner = Location(file.name)
        with opened(inner) as dataset:
            if request.variable or request.axes or not dataset.count:
                raise InputError(f"Download {location} to choose among its variables or axes.")
            item = max(np.dtype(name.replace("_int16", "64")).itemsize for name in dataset.dtypes)
            check_fits(str(location), math.prod(dataset.shape) * dataset.count * item, fix)
            cube = describe(dataset, inner, None, request.guess)
            cube = replace(cube, origin=Origin(opaque=dataset.driver == "VRT"))
        raster = ArrayRaster(Held(cube.raster.read(cube.whole)), ("y", "x", "band"))
    cube = replace(cube, raster=raster, name=str(location), files=(location,))
    return sidecars.with_aux_xml(_with_sidecars(cube, location), location)


def read_image(location: Location, start: bytes, request: Request) -> Cube:
    """Describe a file with these first bytes: by window where that is safe, else loaded whole."""
    windowed = native_path(location) or start.startswith(TIFF)
    return (read_gdal if windowed else _read_downloaded)(location, request)
