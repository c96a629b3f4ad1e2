"""What `export --map answers` and the readers of labels agree on."""

from collections.abc import Mapping
from dataclasses import replace

from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.labels.files.records import Records
from dlss_dask.tiling import Shape

POINTS, AREAS = "answer_points", "answer_areas"
"""A GeoPackage's two layers, which are read as one."""
PIXEL_GRID = Georeference(None, (1, 0, 0, 0, -1, 0))
"""Where QGIS draws a raster that has no georeference."""


def pixel_crs_name(shape: Shape) -> str:
    """The name of the local CRS that says that features lie on the `PIXEL_GRID` of such a scene."""
    return f"Pixels of a scene of {shape[0]} rows and {shape[1]} columns"


def joined_layers(layers: Mapping[str, Records]) -> Records:
    """The features of both layers."""
    points, areas = layers[POINTS], layers[AREAS]
    if points.crs != areas.crs:
        raise InputError(
            f"The layers of {points.name} differ in their CRS. Give them one at a time, with "
            "--field LAYER:COLUMN."
        )
    records = [
        record._replace(place=f"{name}, {record.place}")
        for name, layer in layers.items()
        for record in layer.records
    ]
    shared = [column for column in points.columns if column in areas.columns]
    return replace(points, records=records, columns=shared)
