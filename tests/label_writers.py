"""Writes geometries that are given in a scene's columns and rows as vector files."""

import json
from pathlib import Path

import numpy as np
import pyproj
import shapely
from pyogrio import raw

from tests.writers import NORTH_UP

UTM = "EPSG:32633"


def on_map(geometry, crs=UTM, transform=NORTH_UP):
    change = pyproj.Transformer.from_crs(UTM, crs, always_xy=True)

    def moved(at):
        return np.array([change.transform(*transform * tuple(one)) for one in at]).reshape(-1, 2)

    return shapely.transform(geometry, moved)


def vector(path, geometries, crs=UTM, layer=None, **columns):
    """With GDAL, in the format of the suffix."""
    shapes = shapely.to_wkb([shapely.force_3d(on_map(one, crs), 7) for one in geometries])
    kind = "Unknown" if Path(path).suffix != ".shp" else f"{geometries[0].geom_type} Z"
    values = [np.array(c, object if isinstance(c[0], str) else None) for c in columns.values()]
    options = {"layer": layer, "driver": "KML" if path.endswith(".kml") else None, "crs": crs}
    raw.write(path, shapes, values, list(columns), geometry_type=kind, **options)
    return path


def geojson(path, features, **members):
    """From (geometry in map coordinates or None, properties) pairs."""
    listed = [
        {"type": "Feature", "geometry": shape and shape.__geo_interface__, "properties": cells}
        for shape, cells in features
    ]
    Path(path).write_text(json.dumps({"type": "FeatureCollection", "features": listed, **members}))
    return path
