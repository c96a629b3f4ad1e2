"""Reads GeoJSON. GDAL is given the geometries alone, since it fetches a CRS that one links to."""

import json
import re
from typing import Any

import numpy as np
import shapely

from dlss_dask.errors import InputError
from dlss_dask.labels.files.documents import MALFORMED
from dlss_dask.labels.files.ogr_features import check_feature_count, ogr_geometries
from dlss_dask.labels.files.records import MALFORMED_SHAPE, Record, Records, column_name

_MAX_DEPTH = 8
"""Of collections within collections. The standard advises against any."""
_CODE = re.compile(r"(?i)\b(EPSG|ESRI|OGC|IGNF)[:/](?:[\d.]*[:/])?(\w+)\s*(?:$|[,+&])")
"""Of a compound CRS, the first is the horizontal one."""


def members(given: Any) -> dict[str, Any]:
    """An object's members, whose names GDAL reads in any case."""
    return {key.lower(): value for key, value in given.items()}


def _bare(geometry: Any, depth: int = 0) -> str:
    """The geometry as text that holds nothing but its type and numbers."""
    geometry = members(geometry)
    if depth > _MAX_DEPTH or not (kind := geometry["type"]).isalpha():
        raise ValueError
    if kind.lower() == "geometrycollection":
        parts = ",".join(_bare(part, depth + 1) for part in geometry["geometries"] if part)
        return f'{{"type":"{kind}","geometries":[{parts}]}}'
    numbers = json.dumps(geometry["coordinates"] or []).replace('"', "")
    if re.search(r"[^][\d.,eE+ -]", numbers):
        raise ValueError
    json.loads(numbers)  # those that were quoted are numbers too
    return f'{{"type":"{kind}","coordinates":{numbers}}}'


def _records(features: list[Any]) -> tuple[list[str], list[Record]]:
    records, texts = [], {}
    columns: dict[str, Any] = {}
    for index, feature in enumerate(features):
        place = f"feature {index + 1}"
        try:
            feature = members(feature)
            properties = feature.get("properties") or {}
            cells = {column_name(key): cell for key, cell in properties.items()}
            if geometry := feature.get("geometry"):
                texts[index] = _bare(geometry)
            columns.update(properties)
            records.append(Record(place, cells))
        except MALFORMED:
            records.append(Record(place, {}, MALFORMED_SHAPE))
    vertices = {index: len(re.findall(r"\[[-\d]", text)) for index, text in texts.items()}
    listed = ",".join(
        f'{{"type":"Feature","properties":{{"name":{index}}},"geometry":{text}}}'
        for index, text in texts.items()
    )
    document = f'{{"type":"FeatureCollection","features":[{listed}]}}'
    return list(columns), ogr_geometries(records, document, ".geojson", vertices)


def _crs(member: Any, records: list[Record], name: str) -> str | None:
    """Only an authority's code or WKT is taken, since a PROJ string can name files."""
    if member is None:  # it means degrees, but scripts write a scene's coordinates this way too
        x, y = np.abs(shapely.get_coordinates([record.geometry for record in records])).T
        return "OGC:CRS84" if not len(x) or (np.maximum(x, y) <= 360).any() else None
    said = members(member).get("properties", {}) if isinstance(member, dict) else {"name": member}
    text = str(said.get("name") or said.get("urn") or f"{member['type']}:{said.get('code')}")
    if re.match(r"(?i)\s*[A-Z_]+(CS|CRS)\[", text):
        return text
    if re.fullmatch(r"(?i)CRS:?84|WGS ?84", text):
        return "OGC:CRS84"
    if not (code := _CODE.search(text)):
        raise InputError(
            f"{name} gives its CRS by no code such as EPSG:32610, and links are not followed. "
            "Save it again from a GIS."
        )
    return f"{code[1]}:{code[2]}".upper()


def read_geojson(document: Any, name: str, field: str | None) -> Records:
    """A collection, a sequence of features, a single feature or a bare geometry."""
    try:
        whole = members({"features": document} if isinstance(document, list) else document)
        if "features" in whole:
            features = whole["features"]
        else:
            features = [whole if whole["type"].lower() == "feature" else {"geometry": whole}]
        if not isinstance(features, list):
            raise TypeError("its features are not a list")
        check_feature_count(len(features), name)
        columns, records = _records(features)
        crs = _crs(whole.get("crs"), records, name)
    except InputError:
        raise
    except MALFORMED as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{name} is not GeoJSON: {cause}. Save it again from a GIS.") from None
    return Records(name, columns, records, True, crs, field=field)
