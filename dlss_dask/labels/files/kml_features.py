"""Reads KML. GDAL is given the geometries alone: it can follow links, and drops some attributes."""

import re
from xml.etree.ElementTree import Element

from dlss_dask.errors import InputError
from dlss_dask.labels.files.ogr_features import check_feature_count, ogr_geometries
from dlss_dask.labels.files.records import MALFORMED_SHAPE, Record, Records, column_name
from dlss_dask.readers.metadata.attributes import NUMBER

_SHAPES = ("Point", "LineString", "LinearRing", "Polygon", "Track")
_GROUPS = ("MultiGeometry", "MultiPolygon", "MultiLineString", "MultiPoint", "MultiTrack")
_POSITION = re.compile(rf"(?a){NUMBER},{NUMBER}(?=,|$)")


def _coordinates(text: str) -> str:
    """Each position is followed by a space. GDAL would read what is no number as 0."""
    positions = [_POSITION.match(one) for one in re.sub(r", +", ",", text).split()]
    if not all(positions):
        raise ValueError
    return f"<coordinates>{''.join(f'{one[0]} ' for one in positions if one)}</coordinates>"


def _bare(parent: Element) -> list[str]:
    """The points, lines and polygons in an element, with nothing but their numbers."""
    parts = [part for group in parent if group.tag in _GROUPS for part in _bare(group)]
    for shape in (one for one in parent if one.tag in _SHAPES):
        tag = shape.tag if shape.tag in ("Point", "Polygon") else "LineString"
        if tag == "Polygon":
            inside = "".join(
                f"<{side}><LinearRing>{_coordinates(ring.text or '')}</LinearRing></{side}>"
                for side in ("outerBoundaryIs", "innerBoundaryIs")
                for ring in shape.findall(f"{side}/LinearRing/coordinates")
            )
            if inside and not inside.startswith("<outer"):
                raise ValueError
        else:
            track = (",".join((one.text or "").split()) for one in shape.findall("coord"))
            inside = _coordinates(shape.findtext("coordinates") or " ".join(track))
        parts += [f"<{tag}>{inside}</{tag}>"] * (" " in inside)
    return parts


def _attributes(placemark: Element, folder: str | None) -> dict[str, str | None]:
    found = {tag: placemark.findtext(tag) for tag in ("name", "description")}
    found["folder"] = folder
    found = {key: text for key, text in found.items() if text}
    found |= {data.get("name", ""): data.findtext("value") for data in placemark.iter("Data")}
    return found | {data.get("name", ""): data.text for data in placemark.iter("SimpleData")}


def read_kml(root: Element, name: str, field: str | None) -> Records:
    """The placemarks of all folders. Their own name and their folder's are columns too."""
    placemarks = list(root.iter("Placemark"))
    check_feature_count(len(placemarks), name)
    if any(mark.find(".//Placemark") is not None for mark in placemarks if len(mark)):
        raise InputError(f"{name} has placemarks within placemarks. Save it again from a GIS.")
    folders: dict[Element, str | None] = {}
    for folder in root.iter("Folder"):
        folders |= dict.fromkeys(folder.findall("Placemark"), folder.findtext("name"))
    if not placemarks and root.find(".//NetworkLink") is not None:
        raise InputError(f"{name} only links to other files, which are not read. Give those.")
    records, columns, texts = [], {}, {}
    for index, placemark in enumerate(placemarks):
        attributes, problem = _attributes(placemark, folders.get(placemark)), ""
        columns.update(attributes)
        try:
            texts[index] = "".join(_bare(placemark))
        except ValueError:
            problem = MALFORMED_SHAPE
        cells = {column_name(key): cell for key, cell in attributes.items()}
        records.append(Record(f"feature {index + 1}", cells, problem))
    listed = "".join(
        f"<Placemark><name>{index}</name><MultiGeometry>{text}</MultiGeometry></Placemark>"
        for index, text in texts.items()
        if text
    )
    document = f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{listed}</Document></kml>'
    vertices = {index: text.count(" ") for index, text in texts.items()}
    plain = "name" in columns and columns.keys() <= {"name", "description", "folder"}
    found = (name, list(columns), ogr_geometries(records, document, ".kml", vertices))
    return Records(*found, True, "OGC:CRS84", field=field, last_resort="name" if plain else None)
