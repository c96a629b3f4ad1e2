"""GeoTIFF, ENVI and whatever else GDAL reads, and TIFFs that hold one band on each page."""

import math
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, Interleaving, MaskFlags
from rasterio.errors import RasterioIOError
from rasterio.io import MemoryFile

from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.machine import check_fits, decoding_chunks
from dlss_dask.readers.band_names import stated_names
from dlss_dask.readers.cube import Cube, Missing, Origin
from dlss_dask.readers.images import band_tags, envi_header, sidecars
from dlss_dask.readers.images.gdal_access import native_path, open_dataset
from dlss_dask.readers.images.gdal_files import DatasetFiles
from dlss_dask.readers.images.gdal_geolocation import dataset_geolocation
from dlss_dask.readers.metadata.wavelengths import widths_of
from dlss_dask.readers.probes import INSIDE, Probes
from dlss_dask.readers.rasters import ArrayRaster, HeldArray
from dlss_dask.readers.request import Request
from dlss_dask.readers.sniffing import TIFF
from dlss_dask.storage.location import Location
from dlss_dask.tiling import Window

_OPAQUE = (1, 100, 255, 32767, 65535)
_OPAQUE_SHARE = 0.5
"""Of the visible pixels, more than this share is opaque even if seams are feathered."""
_ERDAS = ("HFA", "LAN")
_RETILE = "gdal_translate -co TILED=YES"


def _page(dataset: Any, place: str) -> Any:
    """A page of an open TIFF, through the path under which GDAL has it."""
    return rasterio.open(f"GTIFF_DIR:{place}:{dataset.files[0]}")


@dataclass(frozen=True)
class PagedRaster:
    """A raster of TIFF pages: each page's place in the file, and the raster that reads it."""

    location: Location
    pages: tuple[tuple[str, Any], ...]

    def read(self, window: Window) -> np.ndarray:
        parts = []
        with open_dataset(self.location) as dataset:
            for place, raster in self.pages:
                with _page(dataset, place) as page:
                    parts.append(raster.read_from(page, window))
        join = np.ma.concatenate if any(map(np.ma.isMaskedArray, parts)) else np.concatenate
        return np.asanyarray(join(parts, axis=2))


def _choose_pages(cubes: dict[int, Cube], location: Location, request: Request) -> list[int]:
    """The pages of the shape that holds the most values. Others are previews."""
    if request.variable:
        if request.variable not in map(str, cubes):
            raise InputError(f"{location} has {len(cubes)} pages. Number one with {request.flag}.")
        return [int(request.variable)]
    shapes = defaultdict(list)
    for number, cube in cubes.items():
        shapes[cube.stored_shape].append(number)
    shape = max(shapes, key=lambda s: (s[0] * s[1], s[2] * len(shapes[s])))
    if shape[2] > 1 and len(shapes[shape]) > 1:
        raise InputError(
            f"{location} has {len(shapes[shape])} pages of {shape[2]} bands each. Choose one by "
            f"its number, from 1, with {request.flag}."
        )
    return shapes[shape]


def _read_pages(dataset: Any, location: Location, request: Request) -> Cube | None:
    """The cube in a TIFF of several pages; None for any other. Overviews and masks are no pages."""
    names = [name.split(":") for name in dataset.subdatasets] if dataset.driver == "GTiff" else []
    numbers = sorted(int(name[1]) for name in names if name[0] == "GTIFF_DIR")
    if len(numbers) < 2:
        return None
    cubes, places, titles = {}, {}, {}
    for count, number in enumerate(numbers, 1):
        with _page(dataset, str(number)) as page:
            cubes[count] = describe(page, location, None, request.guess)
            places[count] = f"off:{page.get_tag_item('IFD_OFFSET', 'TIFF', 1)}"
            titles[count] = page.tags().get("TIFFTAG_IMAGEDESCRIPTION")
    chosen = _choose_pages(cubes, location, request)
    others = 0 if request.variable else len(cubes) - len(chosen)
    notes = [f"{others} of {len(cubes)} pages have another shape and are left out."] * bool(others)
    whole = describe(dataset, location, None, request.guess) if chosen[0] == 1 else None
    if whole and chosen == [1]:
        return replace(whole, variable=request.variable).with_notes(*notes)
    parts = [cubes[number] for number in chosen]
    raster = PagedRaster(location, tuple((places[n], cubes[n].raster) for n in chosen))
    cube = replace(parts[0], raster=raster, variable=request.variable)
    if whole:  # only the file as a whole is given its sidecars' grid
        cube = replace(cube, stored_georeference=whole.stored_georeference)
    if len(parts) == 1:
        return cube.with_notes(*notes, revised="pages")
    grids = {part.stored_georeference for part in parts} - {None}
    if len({grid.transform for grid in grids if grid}) > 1:
        raise InputError(
            f"The pages of {location} lie on different grids. Choose one by its number, from 1, "
            f"with {request.flag}."
        )
    stated = tuple(number for part in parts for number in part.stored_wavelengths or ())
    own = [part.nodata for part in parts]
    by_band = tuple(values[0] if values else np.nan for values in own)
    return replace(
        cube,
        stored_shape=(*cube.stored_shape[:2], len(parts)),
        dtype=np.result_type(*{part.dtype for part in parts}),
        nodata=tuple(sorted({value for values in own for value in values})),
        missing=Missing(by_band if any(own[1:]) and len(set(own)) > 1 else None),
        scale=tuple(part.scale[0] for part in parts),
        offset=tuple(part.offset[0] for part in parts),
        stored_wavelengths=stated
        if len(stated) == len(parts)
        else band_tags.from_labels([titles[number] for number in chosen]),
        stored_band_names=stated_names(
            (name for part in parts for name in part.stored_band_names or ()), len(parts)
        ),
        bad_bands=tuple(band for band, part in enumerate(parts) if part.bad_bands),
    ).with_notes(f"{len(parts)} pages are read as bands.", *notes)


@dataclass(frozen=True)
class _AlphaBands:
    """The bands tagged alpha: transparency, or data, since a fourth is tagged so by default."""

    masks: tuple[int, ...] = ()
    """The bands that are transparency, numbered from 1."""
    kept: tuple[int, ...] = ()
    """Those that are tagged so, but hold measurements."""
    opaque: bool = False
    """Whether it is certain that nothing is transparent."""


def _sample_band(dataset: Any, index: int, probes: Probes) -> np.ndarray:
    parts = [np.zeros(0, dataset.dtypes[index - 1])]
    for place in INSIDE:
        for at in probes.at((place,), needed=not any(part.any() for part in parts)):
            box = rasterio.windows.Window(at.col, at.row, at.width, at.height)
            with suppress(RasterioIOError):  # the run reports it; `open_dataset` raises an outage
                parts.append(dataset.read(index, window=box).ravel())
    return np.concatenate(parts)


def _is_transparency(values: np.ndarray) -> bool:
    visible = values[values > 0]
    if not visible.size or visible.min() == visible.max():
        return True
    return visible.max() in _OPAQUE and bool(np.mean(visible == visible.max()) > _OPAQUE_SHARE)


def _alpha_bands(dataset: Any, guess: bool, remote: bool) -> _AlphaBands:
    """What the bands tagged alpha are. Without `guess`, the tag is trusted."""
    kinds = zip(dataset.indexes, dataset.colorinterp, strict=True)
    tagged = [index for index, kind in kinds if kind == ColorInterp.alpha]
    if len(tagged) in (0, dataset.count):
        return _AlphaBands()
    if not guess:
        return _AlphaBands(tuple(tagged))
    area, size = Window(0, 0, *dataset.shape), dataset.count * np.dtype(dataset.dtypes[0]).itemsize
    masks, opaque = [], True
    for index in tagged:
        probes = Probes(area, dataset.block_shapes[0], size, remote)
        if _is_transparency(values := _sample_band(dataset, index, probes)):
            masks.append(index)
            opaque &= values.size == area.height * area.width and bool((values > 0).all())
    return _AlphaBands(tuple(masks), tuple(index for index in tagged if index not in masks), opaque)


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
        with open_dataset(self.location, self.subdataset) as dataset:
            return self.read_from(dataset, window)

    def read_from(self, dataset: Any, window: Window) -> np.ndarray:
        box = rasterio.windows.Window(window.col, window.row, window.width, window.height)
        try:
            with decoding_chunks(str(self.location), _block_bytes(dataset), _RETILE):
                values = _read_bands(dataset, self.indexes, box)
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


def _block_bytes(dataset: Any) -> int:
    """The size of a decoded tile or strip."""
    bands = dataset.count if dataset.interleaving == Interleaving.pixel else 1
    return int(math.prod(dataset.block_shapes[0]) * bands * np.dtype(dataset.dtypes[0]).itemsize)


def _read_bands(dataset: Any, indexes: tuple[int, ...], box: Any) -> np.ndarray:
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
    alpha = _alpha_bands(dataset, guess, not location.local)
    indexes = [index for index in dataset.indexes if index not in alpha.masks]
    flags, scales, offsets = dataset.mask_flag_enums, dataset.scales, dataset.offsets
    first, names = flags[indexes[0] - 1], dataset.descriptions
    if 2 * sum(map(bool, names)) > len(names):  # as when a mask is stacked on named bands
        names = [name or f"Band {index}" for index, name in enumerate(names, 1)]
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
        stored_wavelengths=(wavelengths := band_tags.wavelengths_of(dataset, indexes)),
        band_widths=widths_of(wavelengths, band_tags.stated_widths(dataset, indexes)),
        stored_band_names=stated_names((names[index - 1] for index in indexes), len(indexes)),
        bad_bands=band_tags.bad_bands_of(dataset, indexes),
        stored_georeference=_georeference(dataset),
        geolocation=dataset_geolocation(dataset),
    )
    if alpha.masks:
        new = MaskFlags.alpha not in first and not alpha.opaque
        note = "Pixels that the alpha band makes transparent are nodata."
        cube = cube.with_notes(note, revised="alpha" if new else None)
    for index in alpha.kept:
        cube = cube.with_notes(
            f"Band {indexes.index(index)} is tagged alpha but varies like a measurement, so it is "
            "kept as a band. --no-guess reads it as transparency."
        )
    if own_masks:
        cube = cube.with_notes("Each band's own mask is applied.", revised="band masks")
    if dataset.driver in _ERDAS and not cube.stored_georeference:
        invented = dataset.crs or not dataset.transform.is_identity
        cube = cube.with_notes(revised="unplaced" if invented else None)
    return cube


def _with_sidecars(cube: Cube, location: Location) -> Cube:
    return sidecars.with_world_file(sidecars.with_header(cube, location, describe), location)


def read_gdal(location: Location, request: Request) -> Cube:
    """Describe a raster, or the one of its subdatasets that `request` names."""
    if request.axes:
        raise InputError(f"{location} defines its own axes. Leave out --axes.")
    data = envi_header.sibling_files(location) if location.name.lower().endswith(".hdr") else []
    if len(data) == 1:
        location = data[0]  # GDAL finds a header by its data, and not the other way round
    companions = DatasetFiles()
    with open_dataset(location) as dataset:
        parts = {name.rpartition(":")[2].strip('"'): name for name in dataset.subdatasets}
        cube = _read_pages(dataset, location, request)
        if not cube and dataset.count and not request.variable:  # else it is in a subdataset
            cube = describe(dataset, location, None, request.guess)
        if cube:
            companions.visit(dataset, location)
    if cube:
        return _with_sidecars(companions.add_to(cube), location)
    if not parts:
        raise InputError(f"{location} has no variables. Leave out {request.flag}.")
    if request.variable not in parts:
        raise InputError(f"{location} holds {', '.join(parts)}. Choose one with {request.flag}.")
    part = parts[request.variable]
    with open_dataset(location, part) as dataset:
        cube = replace(describe(dataset, location, part, request.guess), variable=request.variable)
        companions.visit(dataset, location, part)
    return companions.add_to(cube)


def _read_downloaded(location: Location, request: Request) -> Cube:
    """Load a remote file whole. Drivers other than TIFF's can crash when they read via fsspec."""
    fix = "Copy it to a local disk, or save it as a tiled GeoTIFF"
    check_fits(str(location), location.size(), fix)
    with MemoryFile(location.read(), filename=location.name) as file:
        inner = Location(file.name)
        with open_dataset(inner) as dataset:
            if request.variable or request.axes or not dataset.count:
                raise InputError(f"Download {location} to choose among its variables or axes.")
            item = max(np.dtype(name.replace("_int16", "64")).itemsize for name in dataset.dtypes)
            check_fits(str(location), math.prod(dataset.shape) * dataset.count * item, fix)
            cube = describe(dataset, inner, None, request.guess)
            cube = replace(cube, origin=Origin(opaque=dataset.driver == "VRT"))
        raster = ArrayRaster(HeldArray(cube.raster.read(cube.whole)), ("y", "x", "band"))
    cube = replace(cube, raster=raster, name=str(location), files=(location,))
    return sidecars.with_aux_xml(_with_sidecars(cube, location), location)


def read_image(location: Location, start: bytes, request: Request) -> Cube:
    """Describe a file with these first bytes: by window where that is safe, else loaded whole."""
    windowed = native_path(location) or start.startswith(TIFF)
    return (read_gdal if windowed else _read_downloaded)(location, request)
