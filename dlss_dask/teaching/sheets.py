"""Query sheets, as CSV and GeoJSON."""

import json
from collections.abc import Sequence

from dlss_dask.store.answers import Pixel
from dlss_dask.store.georeference import Georeference
from dlss_dask.store.location import Location
from dlss_dask.store.user_files import write_csv, write_file


def write_sheet(
    target: Location, pixels: Sequence[Pixel], place: Georeference | None, draw: str | None = None
) -> None:
    """A CSV with an empty `label` to fill in, any map coordinates, and a validation draw's id."""
    extra = {"draw": draw} if draw else {}
    rows = [
        [row, col, "", *(place.centre(row, col) if place else ()), *extra.values()]
        for row, col in pixels
    ]
    header = ["row", "col", "label", *("xy" if place else ""), *extra]
    write_csv(target.url, header, rows, target.options)


def write_geojson(
    target: Location, pixels: Sequence[Pixel], place: Georeference, draw: str | None = None
) -> None:
    """The same as points in longitude and latitude, as GeoJSON requires."""
    extra = {"draw": draw} if draw else {}
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": place.longitude_latitude(row, col)},
            "properties": {"row": row, "col": col, "label": "", **extra},
        }
        for row, col in pixels
    ]
    content = json.dumps({"type": "FeatureCollection", "features": features}, indent=1)
    write_file(target.url, content.encode(), target.options)
