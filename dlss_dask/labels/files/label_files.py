"""Tells sheets, vector files and drawings from rasters by their content, and reads them."""

import logging
import re
import zipfile
from dataclasses import replace
from pathlib import PurePath

from dlss_dask.errors import InputError
from dlss_dask.labels.files import documents, qgis_styles
from dlss_dask.labels.files.csv_sheets import has_header, read_csv
from dlss_dask.labels.files.records import (
    POSITIONS,
    WKT,
    Records,
    chosen_layer,
    unread_format,
)
from dlss_dask.labels.files.table_files import OLE, ZIP, other_spreadsheet, table_text
from dlss_dask.readers.sniffing import TIFF, decode, is_hdf5
from dlss_dask.storage.archives import open_archive
from dlss_dask.storage.location import Location

log = logging.getLogger("dlss_dask")

_START_BYTES = 2**16
"""Enough to hold a sheet's title and header."""
_SHEETS = (".csv", ".tsv", ".xlsx", ".xlsm")
_VECTORS = (".shp", ".gpkg", ".geojson", ".kml")
_RASTERS = (".tif", ".tiff", ".hdr", ".jp2", ".img", ".h5", ".he5", ".nc", ".npy")
_FORMATS = "Shapefile, GeoPackage, GeoJSON or KML"
_UNREAD = {
    ".gml": "GML", ".gpx": "GPX", ".fgb": "FlatGeobuf", ".mif": "MapInfo", ".mid": "MapInfo",
    ".tab": "MapInfo", ".dxf": "DXF", ".dwg": "DWG", ".dgn": "DGN", ".osm": "OpenStreetMap",
    ".gdb": "File Geodatabase", ".gdbtable": "File Geodatabase", ".parquet": "Parquet",
    ".geoparquet": "Parquet", ".evf": "ENVI vector", ".roi": "binary ROI",
}  # fmt: skip
_UNREAD_MARKS = {r"fgb\x03": ".fgb", "PAR1": ".parquet", r"<[^\0]*<gpx\b": ".gpx"}
_UNREAD_MARKS[r"<[^\0]*<\w+:FeatureCollection\b"] = ".gml"


def sheet_text(file: Location) -> str:
    """The text of a CSV file, or of a workbook's only sheet as CSV."""
    return table_text(file)[0]


def _read_sheet(file: Location, field: str | None) -> Records:
    text, field = table_text(file, field, has_header)
    sheet = read_csv(text, str(file), field)
    if not sheet.has(WKT):
        return sheet
    if pair := next((one for one in (*POSITIONS, ("cluster",)) if sheet.has(*one)), None):
        log.info("%s is placed by %s. Remove that to use its WKT.", file, " and ".join(pair))
        return sheet
    from dlss_dask.labels.files.wkt_sheets import with_geometries

    return with_geometries(sheet, file)


def _in_zip(file: Location, start: bytes, field: str | None) -> Records | None:
    with file.open() as content:
        if not zipfile.is_zipfile(content) and file.name.lower().endswith(_SHEETS):
            raise other_spreadsheet(file)
    if (folder := open_archive(file, start)) is None:
        return None
    names = [name for name in folder.files() if not PurePath(name).name.startswith("._")]
    if {"[Content_Types].xml", "content.xml"} & {*names}:
        return _read_sheet(file, field)
    layers = {name.rpartition(".")[0]: name for name in names if name.lower().endswith(_VECTORS)}
    if not layers:
        suffixes = {PurePath(name).suffix.lower() for name in names}
        if suffixes.isdisjoint(_RASTERS) and (others := sorted(suffixes & _UNREAD.keys())):
            raise unread_format(file, _UNREAD[others[0]])
        return None
    layer, field = chosen_layer(sorted(layers), field, file)
    return _read(folder / layers[layer], field, "")


def _read_json(file: Location, field: str | None, scene: str) -> Records:
    from dlss_dask.labels.files import annotations
    from dlss_dask.labels.files.geojson_features import members, read_geojson

    document, name = documents.parse_json(file), str(file)
    first = document[0] if isinstance(document, list) and document else document
    keys = members(first) if isinstance(first, dict) else {}
    if keys.get("type") == "Topology":
        raise unread_format(file, "TopoJSON")
    if {"geometrytype", "spatialreference"} & keys.keys() and "type" not in keys:
        raise unread_format(file, "Esri JSON")
    try:
        if first is document and "shapes" in keys:
            return annotations.read_labelme(document, name, field)
        if first is document and {"images", "annotations"} <= keys.keys():
            return annotations.read_coco(document, name, field, scene)
    except InputError:
        raise
    except documents.MALFORMED as error:
        kind = "LabelMe" if "shapes" in keys else "COCO"
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{file} is not as {kind} files are: {cause}. Export it again.") from None
    if not ({"features", "type"} if first is document else {"geometry"}) & keys.keys():
        raise InputError(f"{file} is not GeoJSON, LabelMe or COCO. Export it as one of these.")
    return read_geojson(document, name, field)


def _as_text(file: Location, start: bytes, field: str | None, scene: str) -> Records | None:
    text = documents.sniffed_text(start)
    name, suffix, markup = str(file), PurePath(file.name).suffix.lower(), text.startswith("<")
    if markup and "<OGRVRTDataSource" in text:
        raise InputError(f"{file} only names other files, which are not read. Give a {_FORMATS}.")
    if markup and (re.search(r"<(\w+:)?kml\b", text) or suffix == ".kml"):
        from dlss_dask.labels.files.kml_features import read_kml

        root = documents.parse_xml_text(documents.xml_text(file), name, "KML")
        return read_kml(root, name, field)
    if markup and re.search(r"<(\w+:)?RegionsOfInterest\b", text):
        from dlss_dask.labels.files.envi_regions import read_roi_xml

        root = documents.parse_xml_text(documents.xml_text(file), name, "XML")
        return read_roi_xml(root, name, field)
    if re.search(r'(?i)(^|[\r\n])[ \t"]*;\s*ROI name\s*:', text):
        from dlss_dask.labels.files.envi_regions import read_roi_text

        return read_roi_text(decode(documents.limited_content(file), file), name, field)
    if re.match(r'\{\s*"', text) or suffix in (".geojson", ".json"):
        return _read_json(file, field, scene)
    if suffix in _SHEETS or (suffix != ".xyz" and has_header(text)):
        return _read_sheet(file, field)
    marked = (kind for mark, kind in _UNREAD_MARKS.items() if re.match(mark, text))
    if unread := _UNREAD.get(next(marked, suffix)):
        raise unread_format(file, unread)
    if suffix == ".qml":
        raise InputError(f"{file} is a QGIS style. Give the file of the same name that it is for.")
    if suffix in (*_VECTORS, ".kmz"):
        raise InputError(f"{file} is not a {_FORMATS} file. Save it as one of these from a GIS.")
    return None


def _read(file: Location, field: str | None, scene: str) -> Records | None:
    start = file.read(_START_BYTES)
    if start.startswith((*TIFF, b"\x93NUMPY", b"\x89PNG", b"MATLAB", b"ENVI\n")) or is_hdf5(start):
        return None
    if start.startswith(OLE):
        raise other_spreadsheet(file)
    if start.startswith(ZIP):
        found = _in_zip(file, start, field)
        return found and replace(found, files=(file,))
    if file.name.lower().endswith((".shx", ".dbf", ".prj", ".cpg")):
        raise InputError(f"{file} is a part of a Shapefile. Give the .shp file.")
    if start.startswith(b"\0\0\x27\x0a") and start[28:32] == b"\xe8\x03\0\0":
        from dlss_dask.labels.files.ogr_features import read_shapefile

        found = read_shapefile(file, field)
    elif start.startswith(b"SQLite format 3\0"):
        from dlss_dask.labels.files.ogr_features import read_geopackage

        return read_geopackage(file, field)
    else:
        found = _as_text(file, start, field, scene)
    if found and found.vector and not found.picture:
        style = qgis_styles.style_beside(file)
        found = replace(found, categories=qgis_styles.column_categories(style))
    return found and replace(found, files=found.files or (file,))


def read_records(file: Location, field: str | None = None, scene: str = "") -> Records | None:
    """The lines of a sheet or the features of a vector file or drawing; None for anything else.

    `scene` is the name of the scene's file, for a file that annotates several images.
    """
    with file.reading():
        if file.is_visible():
            return _read(file, field, scene)
        if file.name.lower().endswith(".gdb") and file.exists():
            raise unread_format(file, _UNREAD[".gdb"])
        return None
