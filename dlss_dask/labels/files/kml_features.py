"""Reads KML. GDAL is not used: one driver drops the attributes, and the other can follow links."""

import re
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import shapely

from dlss_dask.errors import InputError
from dlss_dask.labels.files.records import Record, Records, column_name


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


def _attributes(placemark: Element, parent: Element) -> dict[str, str | None]:
    found = {tag: placemark.findtext(tag) for tag in ("name", "description")}
    found["folder"] = parent.findtext("name") if parent.tag == "Folder" else None
    found = {key: text for key, text in found.items() if text}
    found |= {data.get("name", ""): data.findtext("value") for data in placemark.iter("Data")}
    return found | {data.get("name", ""): data.text for data in placemark.iter("SimpleData")}


def read_kml(content: bytes, name: str, field: str | None) -> Records:
    """The placemarks of all folders. Their own name and their folder's are columns too."""
    try:
        if b"<!DOCTYPE" in content.replace(b"\0", b""):  # the NULs of UTF-16
            raise ValueError("it has a DOCTYPE, whose entities are never expanded")
        root = ElementTree.fromstring(content)
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"{name} is not KML: {error}. Save it again from a GIS.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    parents = {mark: parent for parent in root.iter() for mark in parent.findall("Placemark")}
    if not parents and root.find(".//NetworkLink") is not None:
        raise InputError(f"{name} only links to other files, which are not read. Give those.")
    records, columns = [], {}
    for number, placemark in enumerate(root.iter("Placemark"), 1):
        place, attributes = f"feature {number}", _attributes(placemark, parents[placemark])
        columns.update(attributes)
        cells = {column_name(key): cell for key, cell in attributes.items()}
        try:
            records.append(Record(place, cells, "", _geometry(placemark)))
        except (ValueError, shapely.errors.ShapelyError):
            records.append(Record(place, cells, "it is not a well-formed point, line or polygon"))
    plain = "name" in columns and columns.keys() <= {"name", "description", "folder"}
    found = (name, list(columns), records)
    return Records(*found, True, "OGC:CRS84", field=field, last_resort="name" if plain else None)
