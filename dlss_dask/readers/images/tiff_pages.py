"""TIFFs that hold one band on each page. GDAL shows only the first."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import rasterio

from dlss_dask.errors import InputError
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.images import band_tags
from dlss_dask.readers.images.gdal_access import opened
from dlss_dask.readers.missing import Missing
from dlss_dask.readers.request import Request
from dlss_dask.storage.location import Location
from dlss_dask.tiling import Window


def _page(dataset: Any, place: str) -> Any:
    """A page of an open TIFF, through the path under which GDAL has it."""
    return rasterio.open(f"GTIFF_DIR:{place}:{dataset.files[0]}")


@dataclass(frozen=True)
class PagedRaster:
    """Each page's place in the file, and the raster that reads it."""

    location: Location
    pages: tuple[tuple[str, Any], ...]

    def read(self, window: Window) -> np.ndarray:
        parts = []
        with opened(self.location) as dataset:
            for place, raster in self.pages:
                with _page(dataset, place) as page:
                    parts.append(raster.read_from(page, window))
        join = np.ma.concatenate if any(map(np.ma.isMaskedArray, parts)) else np.concatenate
        return np.asanyarray(join(parts, axis=2))


def _chosen(cubes: dict[int, Cube], location: Location, request: Request) -> list[int]:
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


def read_pages(
    dataset: Any, location: Location, request: Request, describe: Callable[[Any], Cube]
) -> Cube | None:
    """The cube in a TIFF of several pages; None for any other. Overviews and masks are no pages."""
    names = [name.split(":") for name in dataset.subdatasets] if dataset.driver == "GTiff" else []
    numbers = sorted(int(name[1]) for name in names if name[0] == "GTIFF_DIR")
    if len(numbers) < 2:
        return None
    cubes, places, titles = {}, {}, {}
    for count, number in enumerate(numbers, 1):
        with _page(dataset, str(number)) as page:
            cubes[count] = describe(page)
            places[count] = f"off:{page.get_tag_item('IFD_OFFSET', 'TIFF', 1)}"
            titles[count] = page.tags().get("TIFFTAG_IMAGEDESCRIPTION")
    chosen = _chosen(cubes, location, request)
    others = 0 if request.variable else len(cubes) - len(chosen)
    notes = [f"{others} of {len(cubes)} pages have another shape and are left out."] * bool(others)
    if chosen == [1]:
        return replace(describe(dataset), variable=request.variable).noting(*notes)
    parts = [cubes[number] for number in chosen]
    raster = PagedRaster(location, tuple((places[n], cubes[n].raster) for n in chosen))
    cube = replace(parts[0], raster=raster, variable=request.variable)
    if chosen[0] == 1:  # only the file as a whole is given its sidecars' grid
        cube = replace(cube, stored_georeference=describe(dataset).stored_georeference)
    if len(parts) == 1:
        return cube.noting(*notes, revised="pages")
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
        else band_tags.in_names([titles[number] for number in chosen]),
        bad_bands=tuple(band for band, part in enumerate(parts) if part.bad_bands),
    ).noting(f"{len(parts)} pages are read as bands.", *notes)
