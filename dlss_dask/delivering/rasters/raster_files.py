"""Writes a map as a cloud-optimised GeoTIFF or an ENVI classification, a window at a time."""

import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.errors import NotGeoreferencedWarning
from rasterio.rpc import RPC
from rasterio.warp import transform

from dlss_dask.delivering.rasters.map_grids import PROBABILITIES, UNCLASSIFIED, MapLayout
from dlss_dask.delivering.xml_text import xml_safe
from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.labels.reprojection import is_on_earth
from dlss_dask.readers.geolocation import WGS84
from dlss_dask.readers.images.envi_header import list_item
from dlss_dask.storage.location import Location
from dlss_dask.storage.output_files import staging_folder
from dlss_dask.store.palette import rgb
from dlss_dask.store.result import MapClass
from dlss_dask.threads import ignoring_warnings
from dlss_dask.tiling import Grid

log = logging.getLogger("dlss_dask")

MAP_TAG = "dlss_dask_map"
"""Names a map whose bands are named after classes."""
_BLOCK = 512
_SIDECARS = (".ovr", ".OVR", ".ovr.aux.xml", ".msk", ".aux", ".aux.xml", ".vat.dbf", ".vat.cpg")
_ENVI_SIDECARS = (".enp", ".sta")
"""What a GIS keeps beside a raster: overviews, masks, statistics and attribute tables."""
_TABLE_COLUMNS = (
    ("Value", 0, 5),
    ("Class", 2, 2),
    ("Red", 0, 6),
    ("Green", 0, 7),
    ("Blue", 0, 8),
    ("Alpha", 0, 9),
)
"""Each column's name, GDALRATFieldType and GDALRATFieldUsage."""


@contextmanager
def _staged_output(layout: MapLayout, target: Location) -> Iterator[Path]:
    """A folder in which to make `target`; the files named after it are then moved into place."""
    with staging_folder(target) as folder:
        made = folder / "made"
        made.mkdir()
        with rasterio.Env(GDAL_CACHEMAX=64 * 2**20), ignoring_warnings(NotGeoreferencedWarning):
            yield made
            _check_grid(layout, made / target.name, target)
        files = {file.name: file for file in made.iterdir()}
        for suffix in (*_SIDECARS, *_ENVI_SIDECARS):
            if target.name + suffix not in files:
                _remove_stale(target.sibling(target.name + suffix))
        for name in sorted(files, key=lambda name: name != target.name):
            target.sibling(name).upload(files[name])


def _remove_stale(file: Location) -> None:
    if file.is_file():
        file.discard()
        if file.is_file():
            raise InputError(
                f"{file} describes an earlier map and cannot be deleted, so a GIS would show old "
                "classes. Delete it, or choose another name."
            )


def _check_grid(layout: MapLayout, made: Path, target: Location) -> None:
    """Read the grid back. A format that cannot hold it does not say so, but moves the map."""
    if (place := layout.georeference) is None:
        return
    with rasterio.open(made) as file:
        found = Georeference(file.crs.to_wkt() if file.crs else None, tuple(file.transform)[:6])
        other = "Export a .tif." if file.driver == "ENVI" else "Read it from the store instead."
    if not place.same_grid(found, layout.shape) or (place.crs and not found.crs):
        raise InputError(
            f"The format of {target} cannot hold this grid: {place.describe()} would be read as "
            f"{found.describe()}. {other}"
        )


def _copy_map(layout: MapLayout, name: str, path: Path, **profile: Any) -> Any:
    """Open a new raster and fill it with the map. The caller closes it."""
    array, place = layout.array(name), layout.georeference
    if place:
        profile |= {"crs": place.crs, "transform": rasterio.Affine(*place.transform)}
    height, width = layout.shape
    bands = [name]
    if name == PROBABILITIES:
        bands = [xml_safe(one.name) for one in layout.result.classes("taught_labels")]
        if profile["driver"] == "ENVI":
            bands = [list_item(band) for band in bands]
    profile |= {"count": len(bands), "dtype": array.dtype, "nodata": layout.nodata(name)}
    dataset = rasterio.open(path, "w", width=width, height=height, **profile)
    dataset.descriptions = bands
    if name == PROBABILITIES:
        dataset.update_tags(ns="ENVI" if profile["driver"] == "ENVI" else None, **{MAP_TAG: name})
    wide = _BLOCK if layout.sources or len(bands) > 1 else 4 * _BLOCK
    for at in Grid.of_tiles(layout.shape, (_BLOCK, wide)):
        box = rasterio.windows.Window(at.col, at.row, at.width, at.height)
        dataset.write(np.atleast_3d(layout.read(name, at)).transpose(2, 0, 1), window=box)
    return dataset


def _copy_gcps_and_rpcs(swath: Mapping[str, Any], dataset: Any) -> None:
    """Give a TIFF in sensor geometry the input's control points and RPCs."""
    if points := swath.get("points"):
        crs = CRS.from_user_input(swath["points_crs"]) if swath["points_crs"] else CRS()
        dataset.gcps = ([GroundControlPoint(*point) for point in points], crs)
    if "rpcs" in swath:
        dataset.rpcs = RPC(**swath["rpcs"])


def _geo_points(swath: Mapping[str, Any]) -> str:
    """The same for an ENVI header, which counts from 1 and takes only latitude and longitude."""
    if not (swath.get("points_crs") and is_on_earth(swath["points_crs"])):
        if "points" in swath or "rpcs" in swath:
            log.warning("The ENVI header does not carry the %s. A .tif does.", swath["by"])
        return ""
    rows, cols, x, y, _ = zip(*swath["points"], strict=True)
    points = zip(cols, rows, *transform(swath["points_crs"], WGS84, x, y), strict=True)
    lines = (f"{col + 1}, {row + 1}, {lat:.9f}, {lon:.9f}" for col, row, lon, lat in points)
    return f"geo points = {_envi_list(lines)}\n"


def _dense_class_table(classes: list[MapClass]) -> list[MapClass]:
    """An entry for every value from 0 up, as colour tables and category lists need."""
    if (highest := classes[-1].value if classes else 0) > 65_535:
        raise InputError(
            f"Class {highest} is above 65,535, the most that a colour table holds. "
            "Teach it a smaller number or a name."
        )
    known = {one.value: one._replace(name=xml_safe(one.name)) for one in classes}
    known[0] = UNCLASSIFIED
    return [known.get(v, MapClass(v, "", "#000000", 0)) for v in range(highest + 1)]


def _write_class_names(name: str, classes: list[MapClass], raster: Path) -> None:
    """GDAL's .aux.xml, with category names and a raster attribute table.

    QGIS makes its legend from the table. Without one it lists every entry of the colour table.
    """
    root = Element("PAMDataset")
    band = SubElement(root, "PAMRasterBand", band="1")
    SubElement(band, "Description").text = name  # else GDAL blanks the one in an ENVI header
    categories = SubElement(band, "CategoryNames")
    for one in _dense_class_table(classes):
        SubElement(categories, "Category").text = one.name
    table = SubElement(band, "GDALRasterAttributeTable", tableType="thematic")
    for index, column in enumerate(_TABLE_COLUMNS):
        field = SubElement(table, "FieldDefn", index=str(index))
        for tag, fact in zip(("Name", "Type", "Usage"), column, strict=True):
            SubElement(field, tag).text = str(fact)
    for index, one in enumerate(classes):
        row = SubElement(table, "Row", index=str(index))
        for cell in (one.value, xml_safe(one.name), *rgb(one.color), 255):
            SubElement(row, "F").text = str(cell)
    ElementTree(root).write(f"{raster}.aux.xml", "utf-8")


def write_geotiff(layout: MapLayout, name: str, target: Location) -> None:
    """With colour table, nodata, overviews by mode, and class names.

    TIFF has no place for category names, so they go in the band's metadata and, for QGIS and
    ArcGIS, in GDAL's .aux.xml beside the file.
    """
    table = _dense_class_table(classes := layout.result.classes(name))
    with _staged_output(layout, target) as made:
        plain = made.parent / "plain.tif"
        tiling = {"tiled": True, "blockxsize": _BLOCK, "blockysize": _BLOCK, "bigtiff": "if_safer"}
        with _copy_map(layout, name, plain, driver="GTiff", compress="lzw", **tiling) as dataset:
            _copy_gcps_and_rpcs(layout.swath, dataset)
            if classes:
                dataset.write_colormap(
                    1, {c.value: (*rgb(c.color), 255 * bool(c.value)) for c in table}
                )
                dataset.update_tags(1, **{f"CLASS_{c.value}": xml_safe(c.name) for c in classes})
        rasterio.shutil.copy(
            plain,
            made / target.name,
            driver="COG",
            compress="deflate",
            bigtiff="if_safer",
            overview_resampling="mode" if classes else "average",
        )
        if classes:
            _write_class_names(name, classes, made / target.name)


def write_envi(layout: MapLayout, name: str, target: Location) -> None:
    """A data file, its .aux.xml, and its .hdr, where commas and braces in names are replaced."""
    table = _dense_class_table(classes := layout.result.classes(name))
    with _staged_output(layout, target) as made, rasterio.Env(GDAL_PAM_ENABLED=False):
        _copy_map(layout, name, made / target.name, driver="ENVI").close()
        header = (made / target.name).with_suffix(".hdr")
        text = re.sub(r"description = \{[^}]*\}\n", "", header.read_text("utf-8"), count=1)
        if classes:
            names = (list_item(one.name) or "unused" for one in table)
            text = text.replace("ENVI Standard", "ENVI Classification") + (
                f"classes = {len(table)}\n"
                f"class lookup = {_envi_list(', '.join(map(str, rgb(c.color))) for c in table)}\n"
                f"class names = {_envi_list(names)}\n"
            )
            _write_class_names(name, classes, made / target.name)
        header.write_text(text + _geo_points(layout.swath), "utf-8")


def _envi_list(items: Iterator[str]) -> str:
    return "{\n " + ",\n ".join(items) + "}"
