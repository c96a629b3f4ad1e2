"""In a stack, each date or file has a footprint of its own."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from dlss_dask import info, open_cube
from dlss_dask.inputs.opening import open_input
from dlss_dask.readers.identity import reading_settings
from tests import writers


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def two_dates(fill, count=4, dtype="i2"):
    """As (date, y, x, band). The second has a border, and dark water in all bands but one."""
    values = np.random.default_rng(0).integers(500, 900, (2, 12, 16, count)).astype(dtype)
    values[1, :, :3], values[1, 6, 8, 1:] = fill, 0
    return values


def as_files(values, **profile):
    return [writers.geotiff(f"{n}.tif", date, **profile) for n, date in enumerate(values)]


@pytest.mark.parametrize("dtype", ["i2", "f4"])
@pytest.mark.parametrize("fill, stated", [(0, "file"), (0, "option"), (0, None), (-9999, None)])
def test_one_dates_border_is_nodata_in_its_bands(fill, stated, dtype):
    values, tags = two_dates(fill, dtype=dtype), {"nodata": fill} if stated == "file" else {}
    options = {"nodata": fill} if stated == "option" else {}
    expected = np.dstack(values).astype(float)
    expected[:, :3, 4:] = np.nan
    array = xr.DataArray(values, dims=("time", "y", "x", "band"), attrs=tags)
    for source, own in ((as_files(values, **tags), options), (array, options | {"time": "stack"})):
        assert_array_equal(open_cube(source, **own), expected)
        assert_array_equal(open_cube(source, bands=[0, 5], **own), expected[..., [0, 5]])
        assert ("of one date or file" in " ".join(info(source, **own)["notes"])) == (not stated)


def test_zeros_that_may_be_measurements_stay():
    infrared = two_dates(0, count=2)
    assert_array_equal(open_cube(as_files(infrared, nodata=0)), np.dstack(infrared))
    assert "With --fill-gaps it is a gap" in " ".join(info(as_files(infrared, nodata=0))["notes"])
    image, terrain = two_dates(0)[0], two_dates(0, count=3)[1]
    assert_array_equal(open_cube(as_files([image, terrain])), np.dstack([image, terrain]))
    assert_array_equal(open_cube(as_files(two_dates(0)), guess=False), np.dstack(two_dates(0)))


@pytest.mark.parametrize("nodata, interpreted", [(0, "zero"), (None, None)])
def test_a_store_of_an_earlier_version_still_matches(nodata, interpreted):
    cube = open_input(as_files(two_dates(0), nodata=nodata), {})
    assert reading_settings(cube)["interpreted"] == interpreted
