"""Tells sheets and vector files from rasters by their content, and reads them."""

import re
import zipfile
from dataclasses import replace
from pathlib import PurePath

from dlss_dask.errors import InputError
from dlss_dask.labels.files.csv_sheets import has_header, read_csv
from dlss_dask.labels.files.records import Records
from dlss_dask.readers.sniffing import TIFF, decode, is_hdf5
from dlss_dask.storage.archives import open_archive
from dlss_dask.storage.location import Location

MAX_SHEET_BYTES = 20 * 2**20
MAX_TEXT_BYTES = 2**27
"""Of GeoJSON and KML, which take about ten times as much once parsed."""
_START_BYTES = 2**16
"""Enough to hold a sheet's title and header."""
_SHEETS = (".csv", ".tsv")
_VECTORS = (".shp", ".gpkg", ".geojson", ".kml")
_FORMATS = "Shapefile, GeoPackage, GeoJSON or KML"


def _content(file: Location, limit: int, kind: str) -> bytes:
    if file.size() > limit:
        raise InputError(f"{file} is larger than {kind}'s limit of {limit >> 20} MiB. Split it.")
    return file.read()


def _spreadsheet(file: Location) -> InputError:
    return InputError(f"{file} is a spreadsheet's own file. Save it as CSV.")


def sheet_text(file: Location) -> str:
    """The text of a file that must be CSV."""
    with file.reading():
        if not file.is_visible():
            raise InputError(f"{file} does not exist. Check the path.")
        content = _content(file, MAX_SHEET_BYTES, "a sheet")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise _spreadsheet(file)
    return decode(content, file)


def _in_zip(file: Location, start: bytes, field: str | None) -> Records | None:
    with file.open() as content:
        if not zipfile.is_zipfile(content) and file.name.lower().endswith(_SHEETS):
            raise _spreadsheet(file)
    if (folder := open_archive(file, start)) is None:
        return None
    names = [name for name in folder.files() if not PurePath(name).name.startswith("._")]
    if {"[Content_Types].xml", "content.xml"} & {*names}:
        raise _spreadsheet(file)
    layers = {name.rpartition(".")[0]: name for name in names if name.lower().endswith(_VECTORS)}
    if not layers:
        return None
    from dlss_dask.labels.files.ogr_features import chosen_layer

    layer, field = chosen_layer(sorted(layers), field, file)
    found = _read(folder / layers[layer], field)
    return found and replace(found, files=(file,))


def _as_text(file: Location, start: bytes, field: str | None) -> Records | None:
    # Marks and headers are ASCII, so without BOM and NULs they read alike in every encoding.
    text = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").decode("latin-1").lstrip()
    name, suffix = str(file), PurePath(file.name).suffix.lower()
    if text.startswith("<") and "<OGRVRTDataSource" in text:
        raise InputError(f"{file} only names other files, which are not read. Give a {_FORMATS}.")
    if text.startswith("<") and (re.search(r"<(\w+:)?kml\b", text) or suffix == ".kml"):
        from dlss_dask.labels.files.kml_features import read_kml

        return read_kml(_content(file, MAX_TEXT_BYTES, "KML"), name, field)
    if re.match(r'\{\s*"', text) or suffix in (".geojson", ".json"):
        from dlss_dask.labels.files.geojson_features import read_geojson

        return read_geojson(decode(_content(file, MAX_TEXT_BYTES, "GeoJSON"), file), name, field)
    if suffix in _SHEETS or (suffix != ".xyz" and has_header(text)):
        return read_csv(decode(_content(file, MAX_SHEET_BYTES, "a sheet"), file), name, field)
    if suffix in (*_VECTORS, ".kmz", ".gml", ".gpx", ".fgb", ".mif", ".dxf"):
        raise InputError(f"{file} is not a {_FORMATS} file. Save it as one of these from a GIS.")
    return None


def _read(file: Location, field: str | None) -> Records | None:
    start = file.read(_START_BYTES)
    if start.startswith((*TIFF, b"\x93NUMPY", b"\x89PNG", b"MATLAB", b"ENVI\n")) or is_hdf5(start):
        return None
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise _spreadsheet(file)
    if start.startswith(b"PK\x03\x04"):
        return _in_zip(file, start, field)
    if file.name.lower().endswith((".shx", ".dbf", ".prj", ".cpg")):
        raise InputError(f"{file} is a part of a Shapefile. Give the .shp file.")
    if start.startswith(b"\0\0\x27\x0a") and start[28:32] == b"\xe8\x03\0\0":
        from dlss_dask.labels.files.ogr_features import read_shapefile

        return read_shapefile(file, field)
    if start.startswith(b"SQLite format 3\0"):
        from dlss_dask.labels.files.ogr_features import read_geopackage

        return read_geopackage(file, field)
    found = _as_text(file, start, field)
    return found and replace(found, files=(file,))


def read_records(file: Location, field: str | None = None) -> Records | None:
    """The lines of a sheet or the features of a vector file; None for anything else."""
    with file.reading():
        return _read(file, field) if file.is_visible() else None
