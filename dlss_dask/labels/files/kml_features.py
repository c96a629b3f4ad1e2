"""Reads KML. GDAL is not used: one driver drops the attributes, and the other can follow links."""

import re
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import shapely

from dlss_dask.errors import InputError
from dlss_dask.labels.files.geojson_features import check_feature_count
from dlss_dask.labels.files.records import Record, Records, column_name
from dlss_dask.readers.xml_documents import xml_root

_MAX_TAGS = 8_000_000
"""With attributes. A GIS writes fewer into a file of the largest size."""


def _vertices(element: Element) -> np.ndarray:
    text = re.sub(r", +", ",", element.findtext("coordinates") or "")
    found = np.array([position.split(",")[:2] for position in text.split()], float)
    if found.shape[1:] != (2,) or not np.isfinite(found).all():
        raise ValueError
    return found


def _geometry(placemark: Element) -> Any:
    parts = [shapely.Point(_vertices(point)[0]) for point in placemark.iter("Point")]
    parts += [shapely.LineString(_vertices(line)) for line in placemark.iter("LineString")]
    for polygon in placemark.iter("Polygon"):
        (outer,) = map(_vertices, polygon.findall("outerBoundaryIs/LinearRing"))
        holes = map(_vertices, polygon.findall("innerBoundaryIs/LinearRing"))
        parts.append(shapely.Polygon(outer, list(holes)))
    return shapely.GeometryCollection(parts)


def _attributes(placemark: Element, folder: str | None) -> dict[str, str | None]:
    found = {tag: placemark.findtext(tag) for tag in ("name", "description")}
    found["folder"] = folder
    found = {key: text for key, text in found.items() if text}
    found |= {data.get("name", ""): data.findtext("value") for data in placemark.iter("Data")}
    return found | {data.get("name", ""): data.text for data in placemark.iter("SimpleData")}


def read_kml(content: bytes, name: str, field: str | None) -> Records:
    """The placemarks of all folders. Their own name and their folder's are columns too."""
    if isinstance(root := xml_root(content, name, _MAX_TAGS), str):
        raise InputError(f"{name} is not KML: {root}. Save it again from a GIS.")
    placemarks = list(root.iter("Placemark"))
    check_feature_count(len(placemarks), name)
    if any(mark.find(".//Placemark") is not None for mark in placemarks if len(mark)):
        raise InputError(f"{name} has placemarks within placemarks. Save it again from a GIS.")
    folders: dict[Element, str | None] = {}
    for folder in root.iter("Folder"):
        folders |= dict.fromkeys(folder.findall("Placemark"), folder.findtext("name"))
    if not placemarks and root.find(".//NetworkLink") is not None:
        raise InputError(f"{name} only links to other files, which are not read. Give those.")
    records, columns = [], {}
    for number, placemark in enumerate(placemarks, 1):
        place, attributes = f"feature {number}", _attributes(placemark, folders.get(placemark))
        columns.update(attributes)
        cells = {column_name(key): cell for key, cell in attributes.items()}
        try:
            records.append(Record(place, cells, "", _geometry(placemark)))
        except (ValueError, shapely.errors.ShapelyError):
            records.append(Record(place, cells, "it is not a well-formed point, line or polygon"))
    plain = "name" in columns and columns.keys() <= {"name", "description", "folder"}
    found = (name, list(columns), records)
    return Records(*found, True, "OGC:CRS84", field=field, last_resort="name" if plain else None)
