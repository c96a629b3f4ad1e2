"""Reads GeoJSON. GDAL is not used, since it fetches a CRS that a file links to."""

import json
import re
from typing import Any

import numpy as np
import shapely

from dlss_dask.errors import InputError
from dlss_dask.labels.files.records import Record, Records, column_name

_MAX_DEPTH = 8
"""Of collections within collections. The standard advises against any."""
_MALFORMED = (ValueError, TypeError, KeyError, IndexError, AttributeError, OverflowError)


def _vertices(positions: Any) -> np.ndarray:
    found = np.array([(x, y) for x, y, *_ in positions], float)
    if found.shape[1:] != (2,) or not np.isfinite(found).all():
        raise ValueError
    return found


def _geometry(given: Any, depth: int = 0) -> Any:
    if depth > _MAX_DEPTH:
        raise ValueError
    if (kind := given["type"]) == "GeometryCollection":
        return shapely.GeometryCollection([_geometry(g, depth + 1) for g in given["geometries"]])
    if not (coordinates := given["coordinates"]):
        return shapely.GeometryCollection()
    if kind in ("MultiPoint", "MultiLineString", "MultiPolygon"):
        parts = [{"type": kind.removeprefix("Multi"), "coordinates": c} for c in coordinates]
        return shapely.GeometryCollection([_geometry(part) for part in parts])
    if kind == "Polygon":
        return shapely.Polygon(_vertices(coordinates[0]), list(map(_vertices, coordinates[1:])))
    if kind == "LineString":
        return shapely.LineString(_vertices(coordinates))
    if kind == "Point":
        return shapely.Point(_vertices([coordinates])[0])
    raise ValueError


def _record(place: str, feature: Any) -> Record:
    try:
        cells = {column_name(key): cell for key, cell in (feature.get("properties") or {}).items()}
        given = feature.get("geometry")
        return Record(place, cells, "", _geometry(given) if given else None)
    except (*_MALFORMED, shapely.errors.ShapelyError):
        return Record(place, {}, "it is not a well-formed point, line or polygon")


def _crs(member: Any, records: list[Record], name: str) -> str | None:
    """Only an authority's code is taken, since a PROJ string can name files."""
    if member is None:  # it means degrees, but scripts write a scene's coordinates this way too
        x, y = np.abs(shapely.get_coordinates([record.geometry for record in records])).T
        return "OGC:CRS84" if not len(x) or (np.maximum(x, y) <= 360).any() else None
    said = member.get("properties", {}) if isinstance(member, dict) else {"name": member}
    text = str(said.get("name") or f"{member['type']}:{said.get('code')}")
    if not (code := re.search(r"(?i)\b(EPSG|ESRI|OGC|IGNF)[:/](?:[\d.]*[:/])?(\w+)$", text)):
        raise InputError(
            f"{name} gives its CRS by no code such as EPSG:32610, and links are not followed. "
            "Save it again from a GIS."
        )
    return f"{code[1]}:{code[2]}".upper()


def read_geojson(text: str, name: str, field: str | None) -> Records:
    """A collection, a single feature or a bare geometry."""
    try:
        whole = json.loads(text.rstrip("\x1a"))
        if "features" in whole:
            features = whole["features"]
        else:
            features = [whole if whole["type"] == "Feature" else {"geometry": whole}]
        if not isinstance(features, list):
            raise TypeError("its features are not a list")
        records = [_record(f"feature {n}", feature) for n, feature in enumerate(features, 1)]
        sound = (f for f, record in zip(features, records, strict=True) if not record.problem)
        columns = list({key: 0 for feature in sound for key in feature.get("properties") or ()})
        crs = _crs(whole.get("crs"), records, name)
    except InputError:
        raise
    except (*_MALFORMED, RecursionError) as error:
        causes = {RecursionError: "it is nested too deeply", KeyError: f"it lacks {error}"}
        cause = causes.get(type(error), error)
        raise InputError(f"{name} is not GeoJSON: {cause}. Save it again from a GIS.") from None
    return Records(name, columns, records, True, crs, field=field)
