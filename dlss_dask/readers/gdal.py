"""GeoTIFF, ENVI and whatever else GDAL reads."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import RasterioIOError
from rasterio.io import MemoryFile

from dlss_dask.errors import InputError
from dlss_dask.readers import geolocation
from dlss_dask.readers.container import Request
from dlss_dask.readers.conventions import in_nanometres, numbers_in
from dlss_dask.readers.cube import Cube, Origin
from dlss_dask.readers.gdal_access import opened
from dlss_dask.readers.gdal_files import Companions
from dlss_dask.readers.rasters import ArrayRaster, Held
from dlss_dask.store.georeference import Georeference
from dlss_dask.store.location import Location
from dlss_dask.tiling import Window

_NAMED_WAVELENGTH = re.compile(
    r"(\d+(?:\.\d+)?)\s*(nm|nanomet|[uµμ]m|micromet|micron)", re.IGNORECASE
)


@dataclass(frozen=True)
class GdalRaster:
    """Some bands of a dataset, numbered from 1."""

    location: Location
    subdataset: str | None
    indexes: tuple[int, ...]
    masked: bool
    """Whether an alpha band or a mask band says which pixels are valid."""

    def read(self, window: Window) -> np.ndarray:
        box = rasterio.windows.Window(window.col, window.row, window.width, window.height)
        with opened(self.location, self.subdataset) as dataset:
            try:
                values = dataset.read(list(self.indexes), window=box).transpose(1, 2, 0)
            except RasterioIOError as error:
                raise OSError(str(error.__cause__ or error)) from None
            if self.masked:
                hidden = dataset.read_masks(self.indexes[0], window=box)[..., None] == 0
                values = np.ma.MaskedArray(values, np.broadcast_to(hidden, values.shape))
        return np.asanyarray(values)


def _wavelengths(dataset: Any, indexes: list[int], tags: list[Mapping[str, str]]) -> Any:
    units = tags[0].get("wavelength_units") or dataset.tags().get("wavelength_units")
    named = [_NAMED_WAVELENGTH.search(dataset.descriptions[index - 1] or "") for index in indexes]
    for texts in (
        [own.get("wavelength") for own in tags],
        [dataset.tags(index, "IMAGERY").get("CENTRAL_WAVELENGTH_UM") for index in indexes],
        [match and match[1] for match in named],
    ):
        numbers = [number for text in texts for number in numbers_in(text)]
        if len(numbers) == len(indexes):
            return in_nanometres(numbers, units)
    return None


def _check_whole(dataset: Any, location: Location) -> None:
    """Refuse a truncated TIFF now, by where its last blocks should end."""
    height, width = dataset.block_shapes[0]
    last = f"{(dataset.width - 1) // width}_{(dataset.height - 1) // height}"
    parts = (
        dataset.get_tag_item(f"BLOCK_{n}_{last}", "TIFF", dataset.count) for n in ("OFFSET", "SIZE")
    )
    if dataset.driver == "GTiff" and sum(int(part or 0) for part in parts) > location.size():
        raise InputError(f"{location} is truncated: its last pixels are missing. Copy it again.")


def describe(dataset: Any, location: Location, subdataset: str | None = None) -> Cube:
    """The cube in an open dataset."""
    kinds = zip(dataset.indexes, dataset.colorinterp, strict=True)
    indexes = [
        index for index, kind in kinds if kind != ColorInterp.alpha or index != dataset.count
    ]
    if "complex" in dataset.dtypes[0]:
        raise InputError(f"{location} must hold real numbers; it has dtype {dataset.dtypes[0]}.")
    _check_whole(dataset, location)
    tags: list[Mapping[str, str]] = [
        {name.lower(): value for name, value in dataset.tags(index).items()} for index in indexes
    ]
    placed = dataset.crs or not dataset.transform.is_identity
    crs = dataset.crs.to_wkt() if dataset.crs else None
    masked = MaskFlags.per_dataset in dataset.mask_flag_enums[0]
    return Cube(
        GdalRaster(location, subdataset, tuple(indexes), masked),
        str(location),
        (dataset.height, dataset.width, len(indexes)),
        np.result_type(*set(dataset.dtypes)),
        chunks=dataset.block_shapes[0],
        files=(location,),
        nodata=tuple({v for v in dataset.nodatavals if v is not None and np.isfinite(v)}),
        scale=dataset.scales[: len(indexes)],
        offset=dataset.offsets[: len(indexes)],
        stored_wavelengths=_wavelengths(dataset, indexes, tags),
        bad_bands=tuple(b for b, own in enumerate(tags) if numbers_in(own.get("bbl")) == [0]),
        stored_georeference=Georeference(crs, tuple(dataset.transform)[:6]) if placed else None,
        geolocation=geolocation.of_dataset(dataset),
    )


def read_gdal(location: Location, request: Request) -> Cube:
    """Describe a raster, or the one of its subdatasets that `request` names."""
    if request.axes:
        raise InputError(f"{location} defines its own axes. Leave out --axes.")
    cube, companions = None, Companions(opened)
    with opened(location) as dataset:
        parts = {name.rpartition(":")[2].strip('"'): name for name in dataset.subdatasets}
        if dataset.count and not request.variable:
            cube = describe(dataset, location)
            companions.visit(dataset, location)
    if cube:
        return companions.added_to(cube)
    if not parts:
        raise InputError(f"{location} has no variables. Leave out {request.flag}.")
    if request.variable not in parts:
        raise InputError(f"{location} holds {', '.join(parts)}. Choose one with {request.flag}.")
    part = parts[request.variable]
    with opened(location, part) as dataset:
        cube = replace(describe(dataset, location, part), variable=request.variable)
        companions.visit(dataset, location, part)
    return companions.added_to(cube)


def read_downloaded(location: Location, request: Request) -> Cube:
    """Load a remote file whole. Drivers other than TIFF's can crash when they read via fsspec."""
    with MemoryFile(location.read(), filename=location.name) as file:
        inner = Location(file.name)
        with opened(inner) as dataset:
            if request.variable or request.axes or not dataset.count:
                raise InputError(f"Download {location} to choose among its variables or axes.")
            cube = replace(describe(dataset, inner), origin=Origin(opaque=dataset.driver == "VRT"))
        raster = ArrayRaster(Held(cube.raster.read(cube.whole)), ("y", "x", "band"))
    return replace(cube, raster=raster, name=str(location), files=(location,))
