"""`export`: a store's content in the format that a file name asks for."""

import logging
from collections.abc import Callable
from pathlib import PurePath

from dlss_dask.arguments import Address, StorageOptions, StoreLike
from dlss_dask.delivering.placed_maps import MapLayout, as_stored, on_a_grid
from dlss_dask.delivering.tables import write_classes, write_patch_scores
from dlss_dask.errors import InputError, check_choice
from dlss_dask.store.answers import warn_if_behind
from dlss_dask.store.location import Location
from dlss_dask.store.replacing import check_apart, check_replaceable, starting_with
from dlss_dask.store.result import Result

log = logging.getLogger("dlss_dask")

_MAPS = ("taught_labels", "labels", "tile_labels", "confidence")
_ENVI = (".img", ".dat", ".bsq", ".hdr")
_SUFFIXES = {"segment": (".tif", ".tiff", *_ENVI, ".csv", ".png"), "compare": (".csv", ".png")}


def _is_our_raster(file: Location) -> bool:
    from dlss_dask.readers.images import envi, gdal_access

    try:
        with file.reading():
            data = envi.data_of(file) if file.name.lower().endswith(".hdr") else file
            with gdal_access.opened(data) as dataset:
                return dataset.count == 1 and dataset.descriptions[0] in _MAPS
    except InputError:
        return False


def _check_target(result: Result, target: Location, suffix: str) -> None:
    is_ours: Callable[[Location], bool] = _is_our_raster
    if suffix == ".csv":
        is_ours = starting_with("value,name,color", "algorithm,tuned_on")
    elif suffix == ".png":
        from dlss_dask.delivering.pictures import is_our_picture as is_ours
    header = target.sibling(f"{PurePath(target.name).stem}.hdr")
    for file in (target, header) if suffix in _ENVI else (target,):
        check_apart(file, result.store.location, result.attrs)
        check_replaceable(file, is_ours)


def _draw(layout: MapLayout, name: str, target: Location) -> None:
    from dlss_dask.delivering.map_images import comparison_maps, map_image, placed_image
    from dlss_dask.delivering.pictures import png, save_figure, side_by_side

    if (result := layout.result).attrs["kind"] == "compare":
        save_figure(side_by_side(comparison_maps(result), 5), target.url, target.options)
    elif layout.sources:
        target.write(png(placed_image(layout, name, 4096)))
    else:
        target.write(png(map_image(result, name, 4096)))


def export(
    store: StoreLike,
    path: Address,
    *,
    map: str | None = None,
    ortho: bool = False,
    storage_options: StorageOptions = None,
) -> str:
    """Write a map or table. Memory does not grow with the scene.

    Parameters
    ----------
    store : path, URL or the Dataset that `segment` or `compare` returned
    path : path or URL
        Its extension chooses the format: .tif for a cloud-optimised GeoTIFF, .img or .hdr for an
        ENVI classification, .csv for the class table, .png for a picture. A compare store gives
        each patch's scores as .csv, and all methods' maps as .png.
    map : {"taught_labels", "labels", "tile_labels", "confidence"}, optional
        By default ``taught_labels`` if there are answers, else ``labels``.
    ortho : bool, default=False
        Put a map in sensor geometry on a map grid, by the input's lookup table, latitude and
        longitude, control points or RPCs. Each cell takes the value of one pixel.
    storage_options : dict, optional
        Passed to fsspec for URLs.

    Returns
    -------
    str
        The path written.
    """
    result, target = Result.open(store, None, storage_options), Location.of(path, storage_options)
    kind, suffix = result.attrs["kind"], PurePath(target.name).suffix.lower()
    if suffix not in _SUFFIXES[kind]:
        raise InputError(f"{target} must end in one of {', '.join(_SUFFIXES[kind])}.")
    maps = (
        [*result.maps(), *["confidence"] * (suffix != ".csv")] if kind == "segment" else ["labels"]
    )
    if map == "taught_labels" and kind == "segment" and map not in maps:
        raise InputError(f"{result.store} has no taught_labels yet. Run `teach` or `label` first.")
    name = check_choice("map", map or maps[0], maps)
    if ortho and (kind != "segment" or suffix == ".csv"):
        raise InputError("--ortho places a map from `segment` as .tif, .img or .png. Leave it out.")
    if suffix == ".hdr":
        target = target.sibling(f"{PurePath(target.name).stem}.img")
    _check_target(result, target, suffix)
    if kind == "segment" and map in (None, "taught_labels"):
        warn_if_behind(result)
    layout = on_a_grid(result) if ortho else as_stored(result)
    if layout.swath and "problem" not in layout.swath and suffix != ".csv":
        log.info(
            "The map is in sensor geometry. Pass --ortho (ortho=True) to put it on a map grid by "
            "%s.",
            layout.swath["by"],
        )
    with target.writing():
        if suffix == ".png":
            _draw(layout, name, target)
        elif kind == "compare":
            write_patch_scores(result.dataset(), path, storage_options)
        elif suffix == ".csv":
            write_classes(result, name, path, storage_options)
        else:
            from dlss_dask.delivering.gis_files import write_envi, write_geotiff

            (write_envi if suffix in _ENVI else write_geotiff)(layout, name, target)
    return str(target)
