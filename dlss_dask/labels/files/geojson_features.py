"""Reads GeoJSON. GDAL is not used, since it fetches a CRS that a file links to."""

import json
import re
from typing import Any

import numpy as np
import shapely

from dlss_dask.errors import InputError
from dlss_dask.labels.files.records import Record, Records, column_name

MAX_FEATURES = 1_500_000
"""In GeoJSON and KML. Points with one attribute reach the limit of size first."""
_MAX_DEPTH = 8
"""Of collections within collections. The standard advises against any."""
_MAX_NESTING, _MAX_CONTAINERS = 256, 16_000_000
"""Of JSON's arrays and objects. Each vertex is an array."""
_NO_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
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


def check_feature_count(count: int, name: str) -> None:
    if count > MAX_FEATURES:
        raise InputError(
            f"{name} has {count:,} features, and the limit is {MAX_FEATURES:,}. Split it, or save "
            "it as a GeoPackage."
        )


def _check_limits(text: str, name: str) -> None:
    """From the brackets outside strings, before any object is made."""
    plain = text.encode(errors="replace").replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(plain.translate(None, _NO_STRUCTURE), "S1")
    quotes = marks == b'"'
    marks = marks[~(quotes | np.logical_xor.accumulate(quotes))]
    opens = (marks == b"[") | (marks == b"{")
    if opens.sum() > _MAX_CONTAINERS:
        raise InputError(
            f"{name} has more than the limit of {_MAX_CONTAINERS:,} arrays and objects. Split it."
        )
    if np.cumsum(2 * opens.view(np.int8) - 1, dtype=np.int32).max(initial=0) > _MAX_NESTING:
        raise InputError(
            f"{name} is nested too deeply: the limit is {_MAX_NESTING} levels. Save it again from "
            "a GIS."
        )


def read_geojson(text: str, name: str, field: str | None) -> Records:
    """A collection, a single feature or a bare geometry."""
    _check_limits(text, name)
    try:
        whole = json.loads(text.rstrip("\x1a"))
        if "features" in whole:
            features = whole["features"]
        else:
            features = [whole if whole["type"] == "Feature" else {"geometry": whole}]
        if not isinstance(features, list):
            raise TypeError("its features are not a list")
        check_feature_count(len(features), name)
        records = [_record(f"feature {n}", feature) for n, feature in enumerate(features, 1)]
        sound = (f for f, record in zip(features, records, strict=True) if not record.problem)
        columns = list({key: 0 for feature in sound for key in feature.get("properties") or ()})
        crs = _crs(whole.get("crs"), records, name)
    except InputError:
        raise
    except _MALFORMED as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{name} is not GeoJSON: {cause}. Save it again from a GIS.") from None
    return Records(name, columns, records, True, crs, field=field)
