"""`export`: a store's maps and tables in the format that a file name asks for."""

import codecs
import logging
import re
from collections.abc import Callable
from itertools import zip_longest
from numbers import Real
from pathlib import PurePath
from typing import Any

from dlss_dask.arguments import Address, StorageOptions, StoreLike
from dlss_dask.delivering.class_statistics import class_areas, class_spectra, map_warnings
from dlss_dask.delivering.rasters.derived_maps import CONFIDENCE_OF, derived_layout
from dlss_dask.delivering.rasters.map_grids import (
    CONTINUOUS_MAPS,
    PROBABILITIES,
    MapLayout,
    check_has_map,
    continuous_maps,
    ortho_layout,
    stored_layout,
)
from dlss_dask.errors import InputError, check_choice, check_integer
from dlss_dask.storage.location import Location
from dlss_dask.storage.output_files import check_not_input, check_replaceable, write_csv
from dlss_dask.store.answers.answer_log import AnswerLog, warn_if_behind
from dlss_dask.store.manifest import is_taught
from dlss_dask.store.result import HECTARE, MapClass, Result

log = logging.getLogger("dlss_dask")

_MAPS = ("taught_labels", "labels", "tile_labels", *CONTINUOUS_MAPS)
_ANSWERS = "answers"
_ENVI = (".img", ".dat", ".bsq", ".hdr")
_SUFFIXES = {
    "segment": (".tif", ".tiff", *_ENVI, ".gpkg", ".csv", ".png", ".sli"),
    "compare": (".csv", ".png"),
}
_TABLE_HEADER = re.compile(
    rb"algorithm,tuned_on_truth,(patch\w*,)+oa,aa,kappa,seconds,error"
    rb"|value,name,color,pixels(,area_m2|,area_ha|,band \d+|,[\d.e+-]+ nm)*"
)
_LONGEST_HEADER = 2**20  # bytes


def _write_patch_scores(result: Result, target: Location) -> None:
    """A compare store's scores, one method and patch to a row."""
    places = ["patch", "patch_row", "patch_col", "patch_height", "patch_width", "patch_classes"]
    header = ["algorithm", "tuned_on_truth", *places, "oa", "aa", "kappa", "seconds", "error"]
    like = (compared := result.dataset())["oa"]
    columns = [compared[name].broadcast_like(like).transpose(*like.dims).values for name in header]
    rows = zip(*(column.ravel() for column in columns), strict=True)
    write_csv(target.url, header, rows, target.options)


def _write_classes(layout: MapLayout, name: str, target: Location) -> None:
    """A map's classes, with their areas and, unless they are the tiles' own, mean spectra."""
    result, header, classes = layout.result, list(MapClass._fields), class_areas(layout, name)
    rows: list[list[Any]] = [
        list(one[:-1]) if one.area_m2 is None else [*one, one.area_m2 / HECTARE] for one in classes
    ]
    if any(one.area_m2 is not None for one in classes):
        header += ["area_m2", "area_ha"]
    if name != "tile_labels":
        store = result.store
        if "wavelength" in result.attrs["arrays"]:
            header += [f"{wavelength:g} nm" for wavelength in store.read("wavelength")]
        else:
            header += [f"band {band}" for band in store.read("band")]
        means = class_spectra(result, name)
        blank = [""] * means.shape[1]  # for the unclassified pixels
        rows = [[*row, *mean] for row, mean in zip_longest(rows, means, fillvalue=blank)]
    write_csv(target.url, header, rows, target.options)


def _is_our_table(file: Location) -> bool:
    """Whether it is an export to which no column was added."""
    header = file.read(_LONGEST_HEADER).removeprefix(codecs.BOM_UTF8).partition(b"\n")[0]
    return bool(_TABLE_HEADER.fullmatch(header.rstrip()))


def _is_our_raster(file: Location) -> bool:
    """Other programs name a band "labels" too, but seldom give it a colour table or our layout."""
    from dlss_dask.delivering.rasters.raster_files import MAP_TAG
    from dlss_dask.readers.images import envi_header, gdal_access

    try:
        with file.reading():
            data = envi_header.data_of(file) if file.name.lower().endswith(".hdr") else file
            with gdal_access.open_dataset(data) as dataset:
                if MAP_TAG in dataset.tags() | dataset.tags(ns="ENVI"):
                    return True
                if dataset.count != 1 or (name := dataset.descriptions[0]) not in _MAPS:
                    return False
                if name not in CONTINUOUS_MAPS:
                    return bool(dataset.colorinterp[0].name == "palette")
                layout = dataset.tags(ns="IMAGE_STRUCTURE").get("LAYOUT")
                return bool(dataset.driver == "ENVI" or layout == "COG")
    except InputError:
        return False


def _check_header(target: Location) -> None:
    """An ENVI header serves every data file of its name, and `FILE.img.hdr` is read before it."""
    from dlss_dask.readers.images.envi_header import sibling_files

    header = target.sibling(f"{PurePath(target.name).stem}.hdr")
    if (rival := target.sibling(f"{target.name}.hdr")).is_visible():
        raise InputError(
            f"{rival} would be read in place of the new {header.name}. Remove it, or choose "
            "another name."
        )
    for other in sibling_files(header) if header.is_visible() else ():
        if other.name.lower() != target.name.lower():
            raise InputError(
                f"{header} is the header of {other.name}, which would be misread with a new one. "
                "Choose another name."
            )


def _check_target(result: Result, target: Location, suffix: str) -> None:
    is_ours: Callable[[Location], bool] = _is_our_raster
    if suffix == ".csv":
        is_ours = _is_our_table
    elif suffix == ".png":
        from dlss_dask.delivering.figures.pictures import is_our_picture as is_ours
    elif suffix == ".gpkg":
        from dlss_dask.delivering.vectors.geopackage import is_our_geopackage as is_ours
    elif suffix == ".geojson":
        from dlss_dask.delivering.vectors.answer_features import is_our_geojson as is_ours
    header = target.sibling(f"{PurePath(target.name).stem}.hdr")
    for file in (target, header) if suffix in _ENVI else (target,):
        check_not_input(file, result.store.location, result.attrs)
        check_replaceable(file, is_ours)
    if suffix in _ENVI:
        _check_header(target)


def _draw(layout: MapLayout, name: str, target: Location) -> None:
    from dlss_dask.delivering.figures.map_images import comparison_maps, map_sheet
    from dlss_dask.delivering.figures.pictures import encode_png, save_figure, side_by_side

    if (result := layout.result).attrs["kind"] == "compare":
        save_figure(side_by_side(comparison_maps(result), 5), target)
    else:
        image, (height, width) = map_sheet(layout, name)
        target.write(encode_png(image, Map=f"{height}x{width}"))


def _has_unpainted_labels(result: Result) -> bool:
    stored = AnswerLog(result)
    return result.attrs.get("answer_batches", 0) < len(stored) and bool(stored.read().counts)


def _check_confidence(value: object, name: str, kind: str) -> None:
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 <= float(value) <= 1):
        raise InputError(f"min_confidence must be from 0 to 1, such as 0.6; got {value!r:.80}.")
    if kind != "segment" or name not in CONFIDENCE_OF:
        raise InputError(
            "--min-confidence applies to taught_labels and labels from `segment`. Leave it out."
        )


def _chosen_map(result: Result, asked: str | None, suffix: str, min_pixels: int) -> str:
    if result.attrs["kind"] != "segment":
        if min_pixels > 1:
            raise InputError("--min-pixels merges patches in a map from `segment`. Leave it out.")
        return check_choice("map", asked or "labels", ["labels"])
    maps = [*result.maps(), *continuous_maps(result)]
    maps += [PROBABILITIES] * ("taught_labels" in maps)
    if isinstance(asked, str):
        check_has_map(result, asked)
    if asked is None and "taught_labels" not in maps and _has_unpainted_labels(result):
        raise InputError(
            f"The answers in {result.store} are not painted yet. Wait for `teach` or the "
            "workbench, or run `teach` again. For the clusters, pass --map labels."
        )
    name = check_choice("map", asked or maps[0], [*maps, _ANSWERS])
    if name in CONTINUOUS_MAPS and min_pixels > 1:
        raise InputError(
            f"--min-pixels merges patches of classes, and {name} holds numbers from 0 to 1. "
            "Leave it out."
        )
    if name == PROBABILITIES and suffix not in (".tif", ".tiff", *_ENVI):
        raise InputError("The probabilities are a band for each class. Export a .tif or an .img.")
    if name in CONTINUOUS_MAPS and suffix in (".csv", ".gpkg"):
        raise InputError(
            f"A {suffix} file lists classes, and {name} holds numbers from 0 to 1. Export it as "
            f".tif, .img or .png, or choose one of {', '.join(result.maps())}."
        )
    return name


def _write(layout: MapLayout, name: str, target: Location, suffix: str) -> None:
    if suffix == ".png":
        _draw(layout, name, target)
    elif layout.result.attrs["kind"] == "compare":
        _write_patch_scores(layout.result, target)
    elif suffix == ".csv":
        _write_classes(layout, name, target)
    elif suffix == ".gpkg":
        from dlss_dask.delivering.vectors.geopackage import write_polygons

        write_polygons(layout, name, target)
    else:
        from dlss_dask.delivering.rasters.raster_files import write_envi, write_geotiff

        (write_envi if suffix in _ENVI else write_geotiff)(layout, name, target)


def _export_answers(result: Result, target: Location, suffix: str, altered: bool) -> None:
    from dlss_dask.delivering.vectors.answer_features import write_answers

    if suffix not in (".gpkg", ".geojson"):
        raise InputError(f"The answers are vectors, so {target} must end in .gpkg or .geojson.")
    if altered:
        raise InputError(
            "The answers are written as they are. Leave out --ortho, --min-pixels and "
            "--min-confidence."
        )
    _check_target(result, target, suffix)
    with target.writing():
        write_answers(result, target)


def export(
    store: StoreLike,
    path: Address,
    *,
    map: str | None = None,
    ortho: bool = False,
    min_pixels: int | None = None,
    min_confidence: float | None = None,
    storage_options: StorageOptions = None,
) -> str:
    """Write a map, its polygons or its table, without holding the map in memory.

    Parameters
    ----------
    store : path, URL or the Dataset that `segment` or `compare` returned
    path : path or URL
        Its extension chooses the format: .tif for a cloud-optimised GeoTIFF, .img or .hdr for an
        ENVI classification, .gpkg for polygons with a QGIS style, .csv for the class table, .png
        for a picture with a legend, .sli for the class spectra as an ENVI spectral library. A
        compare store gives each patch's scores as .csv, and all methods' maps as .png.
    map : str, optional
        ``taught_labels``, ``labels`` or ``tile_labels``; or, as a raster or picture,
        ``confidence``, ``taught_confidence`` or ``novelty``; or, as a raster with a named
        band for each taught class, ``probabilities``; or, as a .gpkg or .geojson that `teach`
        reads back, ``answers``. By default ``taught_labels`` if there are answers, else ``labels``.
    ortho : bool, default=False
        Put a map in sensor geometry on a map grid, by the input's lookup table, latitude and
        longitude, control points or RPCs. Each cell takes the value of one pixel.
    min_pixels : int, optional
        Merge each patch of fewer pixels into its largest neighbour. Nodata stays as it is, and so
        does the store.
    min_confidence : float, optional
        Leave pixels with less confidence, and those unlike anything taught, unclassified. They are
        0 in a raster, and have a row of their own in a table.
    storage_options : dict, optional
        Passed to fsspec for URLs.

    Returns
    -------
    str
        The path written.
    """
    result, target = Result.open(store, None, storage_options), Location.of(path, storage_options)
    kind, suffix = result.attrs["kind"], PurePath(target.name).suffix.lower()
    least = 1 if min_pixels is None else check_integer("min_pixels", min_pixels, 1)
    altered = ortho or least > 1 or min_confidence is not None
    if kind == "segment" and isinstance(map, str) and map == _ANSWERS:
        _export_answers(result, target, suffix, altered)
        return str(target)
    if suffix not in _SUFFIXES[kind]:
        hint = " GeoJSON is for --map answers." * (suffix == ".geojson")
        raise InputError(f"{target} must end in one of {', '.join(_SUFFIXES[kind])}.{hint}")
    name = _chosen_map(result, map, suffix, least)
    if min_confidence is not None:
        _check_confidence(min_confidence, name, kind)
        check_has_map(result, CONFIDENCE_OF[name])
    if ortho and (kind != "segment" or suffix == ".csv"):
        raise InputError(
            "--ortho places a map from `segment` as .tif, .img, .gpkg or .png. Leave it out."
        )
    if kind == "segment" and (map is None or is_taught(name)):
        warn_if_behind(result)
    if suffix == ".sli":
        from dlss_dask.delivering.library_file import write_library

        if altered:
            raise InputError("A library holds the stored map's spectra. Leave out all but --map.")
        with target.writing():
            _check_header(target)
            write_library(result, name, target)
        return str(target)
    if suffix == ".hdr":
        target = target.sibling(f"{PurePath(target.name).stem}.img")
    _check_target(result, target, suffix)
    layout = ortho_layout(result) if ortho else stored_layout(result)
    if layout.swath and "problem" not in layout.swath and suffix != ".csv":
        log.info(
            "The map is in sensor geometry. Pass --ortho (ortho=True) to put it on a map grid by "
            "%s.",
            layout.swath["by"],
        )
    with derived_layout(layout, name, least, min_confidence) as layout, target.writing():
        _write(layout, name, target, suffix)
        if kind == "segment" and name not in CONTINUOUS_MAPS:
            if min_confidence is not None:
                *_, dropped = pixels = [one.pixels for one in class_areas(layout, name)]
                share = dropped / sum(pixels)
                log.info("%s pixels (%.1f%%) are left unclassified.", f"{dropped:,}", 100 * share)
            for warning in map_warnings(layout, name):
                log.warning("%s", warning)
    return str(target)
