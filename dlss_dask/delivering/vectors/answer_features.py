"""Writes a store's answers as points and polygons, which `teach` reads back to the same pixels."""

import hashlib
import json
import logging
import sqlite3
from contextlib import closing, suppress
from typing import Any, NamedTuple

import numpy as np
import pyproj
import shapely

from dlss_dask.delivering.vectors.geopackage import (
    check_not_being_edited,
    stamp_layers,
    write_layer,
)
from dlss_dask.delivering.vectors.polygonize import polygonize
from dlss_dask.delivering.vectors.qgis_style import DOTS, OUTLINES, qgis_style
from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.labels.feature_positions import footprints
from dlss_dask.labels.files.answer_layers import AREAS, PIXEL_GRID, POINTS, pixel_crs_name
from dlss_dask.labels.files.documents import MAX_TEXT_BYTES
from dlss_dask.labels.files.geojson_features import read_geojson
from dlss_dask.labels.picture_positions import SceneFrame
from dlss_dask.labels.reprojection import WGS84
from dlss_dask.storage.location import Location
from dlss_dask.storage.output_files import staging_folder
from dlss_dask.store.answers.answer_log import AnswerLog
from dlss_dask.store.answers.areas import Area
from dlss_dask.store.answers.replay import Answers, rasterize_answers
from dlss_dask.store.result import MapClass, Result
from dlss_dask.tiling import Window

log = logging.getLogger("dlss_dask")

_LONGEST_EDGES = (32, 1)
"""In pixels, tried in turn. A straight edge of the grid bends in longitude and latitude."""
_GEOJSON_START = b'{"type": "FeatureCollection", "name": "answers", "dlss_dask_sha256": "'
_DIGEST_LENGTH = 64
"""The digest is of all that follows it, and shows whether the file was edited."""


class _Feature(NamedTuple):
    """One answer, with its geometry in columns and rows."""

    value: int
    geometry: Any
    area: Area


def _outline(area: Area) -> Any:
    """The multipolygon along the edges of these pixels."""
    box, parts = area.box, []
    local = area.shifted(-box.row, -box.col)

    def read(window: Window) -> np.ndarray:
        return rasterize_answers([(1, local.within(window))], window)

    for found in polygonize(read, box.shape, np.ones(box.height), clockwise=False):
        ring, part = (np.arange(n.size).repeat(n) for n in (found.corners, found.rings))
        rings = shapely.linearrings(found.cols + box.col, found.rows + box.row, indices=ring)
        parts += list(shapely.polygons(rings, indices=part))
    return shapely.multipolygons(parts)


def _features(result: Result, answers: Answers) -> list[_Feature]:
    """What stands, by class. Points on nodata are left out, since `teach` would refuse them."""
    points = answers.points
    if len(points):
        points = points[result.store.array("labels")[points[:, 0], points[:, 1]] > 0]
    found = [
        _Feature(value, shapely.Point(col + 0.5, row + 0.5), Area(np.array([[row, col, 1]])))
        for row, col, value in points.tolist()
    ]
    found += [_Feature(one.value, _outline(one.area), one.area) for one in answers.areas]
    left_out = {
        "named cluster(s)": len(answers.clusters),
        "spectral library(ies) or other store(s)": len(answers.libraries),
        "point(s) on nodata": len(answers.points) - len(points),
        "answer(s) outside this map": answers.elsewhere,
    }
    listed = ", ".join(f"{count:,} {kind}" for kind, count in left_out.items() if count)
    if not found:
        raise InputError(
            f"{result.store} has no points, strokes or polygons{listed and f', only {listed}'}. "
            "Run `teach` or `label` first."
        )
    if listed:
        log.warning("The file leaves out %s.", listed)
    return sorted(found, key=lambda one: one.value)


def _on_map(shapes: Any, place: Georeference) -> np.ndarray:
    moved = shapely.transform(shapes, lambda x, y: place.corner(y, x), interleaved=False)
    return np.asarray(shapely.orient_polygons(moved))


def _write_geopackage(
    result: Result, features: list[_Feature], classes: dict[int, MapClass], target: Location
) -> None:
    place = result.georeference or PIXEL_GRID
    crs = place.crs if result.georeference else f'LOCAL_CS["{pixel_crs_name(result.shape)}"]'
    check_not_being_edited(target)
    with staging_folder(target) as folder:
        made = folder / "made.gpkg"
        for layer, kind, look in ((POINTS, "Point", DOTS), (AREAS, "MultiPolygon", OUTLINES)):
            if own := [one for one in features if one.geometry.geom_type == kind]:
                shapes = shapely.to_wkb(_on_map([one.geometry for one in own], place))
                columns = {"label": np.array([classes[one.value].name for one in own], object)}
                qml = qgis_style(list(classes.values()), "label", look)
                write_layer(made, layer, kind, shapes, columns, crs, qml)
        with closing(sqlite3.connect(made)) as db, db:
            stamp_layers(db)
        target.upload(made)


def _reads_back(content: bytes, result: Result, features: list[_Feature]) -> bool:
    with suppress(InputError):
        records = read_geojson(json.loads(content), "", None)
        found = footprints(records, result.georeference, SceneFrame.of(result))
        areas = (one.area or Area.of_pixels(np.array(one.points)) for one in found.values())
        return len(found) == len(features) and all(
            area.size == one.area.size and not area.minus([one.area]).size
            for area, one in zip(areas, features, strict=True)
        )
    return False


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


def _geojson(labels: list[str], shapes: np.ndarray) -> bytes:
    features = (
        {"type": "Feature", "properties": {"label": label}, "geometry": shape.__geo_interface__}
        for label, shape in zip(labels, shapes, strict=True)
    )
    rest = ('", "features": [\n' + ",\n".join(map(json.dumps, features)) + "\n]}\n").encode()
    if len(content := _GEOJSON_START + _digest(rest) + rest) > MAX_TEXT_BYTES:
        raise InputError("The answers have too much detail for GeoJSON. Export a .gpkg.")
    return content


def _write_geojson(
    result: Result, features: list[_Feature], classes: dict[int, MapClass], target: Location
) -> None:
    """In WGS 84, as GeoJSON requires."""
    place = result.georeference or PIXEL_GRID
    try:
        to_wgs84 = pyproj.Transformer.from_crs(place.crs, WGS84, always_xy=True).transform
    except pyproj.exceptions.ProjError:
        raise InputError("GeoJSON needs a scene with a CRS on the Earth. Export a .gpkg.") from None

    def degrees(xy: np.ndarray) -> np.ndarray:
        return np.column_stack(to_wgs84(*xy.T.tolist())).round(9)

    labels = [classes[one.value].name for one in features]
    for longest in _LONGEST_EDGES:
        shapes = _on_map(shapely.segmentize([one.geometry for one in features], longest), place)
        content = _geojson(labels, shapely.transform(shapes, degrees))
        if _reads_back(content, result, features):
            target.write(content)
            return
    raise InputError(
        "Longitude and latitude cannot hold these answers exactly, as happens at a pole or the "
        "antimeridian. Export a .gpkg."
    )


def is_our_geojson(file: Location) -> bool:
    """Whether it is an export that nobody has edited."""
    if file.read(len(_GEOJSON_START)) != _GEOJSON_START:
        return False
    content = file.read().removeprefix(_GEOJSON_START)
    return content[:_DIGEST_LENGTH] == _digest(content[_DIGEST_LENGTH:])


def write_answers(result: Result, target: Location) -> None:
    """A feature for each answer, with its class's present name in the column label."""
    answers = AnswerLog(result).read()
    classes = {c.value: MapClass(c.value, c.name, c.color, None) for c in answers.legend_classes()}
    write = _write_geopackage if target.name.lower().endswith(".gpkg") else _write_geojson
    write(result, _features(result, answers), classes, target)
