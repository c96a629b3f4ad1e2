"""`export`: a store's content in the format that a file name asks for."""

import codecs
from pathlib import PurePath

from dlss_dask.arguments import Address, StorageOptions, StoreLike
from dlss_dask.delivering.tables import write_classes, write_patch_scores
from dlss_dask.errors import InputError, check_choice
from dlss_dask.store.location import Location
from dlss_dask.store.result import Result

_MAPS = ("taught_labels", "labels", "tile_labels", "confidence")
_ENVI = (".img", ".dat", ".bsq", ".hdr")
_SUFFIXES = {"segment": (".tif", ".tiff", *_ENVI, ".csv", ".png"), "compare": (".csv", ".png")}


def check_target(result: Result, target: Location) -> None:
    """Refuse to write into the store, or over the scene that it was made from."""
    scene = Location(result.attrs["input"])
    if result.store.location.holds(target) or (scene.local and scene.holds(target)):
        raise InputError(f"{target} is part of the store or its input. Choose another path.")


def _is_precious(file: Location) -> bool:
    """Whether a file is a table or raster that an export did not write."""
    if not file.is_file() or file.name.lower().endswith(".png"):
        return False
    if file.name.lower().endswith(".csv"):
        start = file.read(64).removeprefix(codecs.BOM_UTF8)
        return bool(start) and not start.startswith((b"value,name,color", b"algorithm,tuned_on"))

    from dlss_dask.readers import envi, gdal

    try:
        with file.reading():
            data = envi.data_of(file) if file.name.endswith(".hdr") else file
            with gdal.opened(data) as dataset:
                return dataset.count != 1 or dataset.descriptions[0] not in _MAPS
    except InputError:
        return file.size() > 0


def _check_replaceable(result: Result, target: Location, suffix: str) -> None:
    check_target(result, target)
    header = target.sibling(f"{PurePath(target.name).stem}.hdr")
    for file in (target, header) if suffix in _ENVI else (target,):
        if _is_precious(file):
            raise InputError(
                f"{file} holds a scene, answers or other data that `export` did not write, so it "
                "is not replaced. Choose another name."
            )


def _draw(result: Result, name: str, target: Location) -> None:
    from dlss_dask.delivering.map_images import comparison_maps, map_image
    from dlss_dask.delivering.pictures import png, save_figure, side_by_side

    if result.attrs["kind"] == "compare":
        save_figure(side_by_side(comparison_maps(result), 5), target.url, target.options)
    else:
        target.write(png(map_image(result, name, 4096)))


def export(
    store: StoreLike,
    path: Address,
    *,
    map: str | None = None,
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
    if suffix == ".hdr":
        target = target.sibling(f"{PurePath(target.name).stem}.img")
    _check_replaceable(result, target, suffix)
    with target.writing():
        if suffix == ".png":
            _draw(result, name, target)
        elif kind == "compare":
            write_patch_scores(result.store.dataset(), path, storage_options)
        elif suffix == ".csv":
            write_classes(result, name, path, storage_options)
        else:
            from dlss_dask.delivering.gis_files import write_envi, write_geotiff

            (write_envi if suffix in _ENVI else write_geotiff)(result, name, target)
    return str(target)
