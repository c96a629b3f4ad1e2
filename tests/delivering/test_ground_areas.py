"""The area of a pixel, against geodesic polygons."""

import numpy as np
import pyproj
import pytest
from rasterio.crs import CRS

from dlss_dask.georeference import Georeference

SHAPE = (40, 30)


def place(crs, size, west, north):
    return Georeference(crs and CRS.from_user_input(crs).to_wkt(), (size, 0, west, 0, -size, north))


@pytest.mark.parametrize(
    "grid",
    [
        ("EPSG:4326", 0.01, 10, 60),
        ("EPSG:4326", 1e-6, 179.99999, -45),
        ("EPSG:4326+5773", 0.01, 10, 60),
        ("EPSG:4807", 0.01, 1, 52),
        ("EPSG:3857", 1000, 1e6, 8.4e6),
        ("EPSG:3413", 30, 1e4, 1e4),
    ],
    ids=["degrees", "antimeridian", "with heights", "grads", "Web Mercator", "polar"],
)
def test_areas_and_widths_are_those_on_the_ground(grid):
    at, geod = place(*grid), pyproj.Geod(ellps="WGS84")
    to_degrees = pyproj.Transformer.from_crs(grid[0], "EPSG:4326", always_xy=True).transform
    for row in (0, 39):
        lon, lat = to_degrees(*at.corner(row + np.array([0, 1, 1, 0]), np.array([14, 14, 15, 15])))
        area = abs(geod.polygon_area_perimeter(lon, lat)[0])
        assert at.row_areas(SHAPE)[row] == pytest.approx(area, rel=1e-3)
        width = geod.inv(lon[0], lat[0], lon[3], lat[3])[2]
        assert at.ground_width(row, 14) == pytest.approx(width, rel=1e-3)


def test_a_projection_that_is_true_to_scale_gives_round_areas():
    assert set(place("EPSG:32633", 30, 4e5, 5e6).row_areas(SHAPE)) == {900}
    feet = place("EPSG:2263", 10, 1e6, 2e5).row_areas(SHAPE)
    assert feet == pytest.approx(100 * (1200 / 3937) ** 2)


@pytest.mark.parametrize("crs", [None, 'LOCAL_CS["Arbitrary",UNIT["metre",1]]'])
def test_no_area_is_made_up(crs):
    assert place(crs, 1, 0, 0).row_areas(SHAPE) is None
    assert place(crs, 1, 0, 0).ground_width(0, 0) is None
