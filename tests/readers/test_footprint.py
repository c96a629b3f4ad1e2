"""Untagged fill is masked, and flat or saturated materials are not."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pytest

from dlss_dask.readers.cube import Cube
from dlss_dask.readers.untagged_fill import mask_untagged_fill
from dlss_dask.storage.failures import StorageError
from tests import writers
from tests.readers.delivered import accuracy, lost, opened, outside, product
from tests.scenes import SHARED, fields

ROWS, COLS = np.indices((48, 60))
REGIONS = {
    "slanted": (COLS < ROWS // 3) | (COLS > 44 + ROWS // 3),
    "thin frame": (ROWS % 47 == 0) | (COLS % 59 == 0),
    "one side": COLS == 59,
    "notch": (ROWS < 6) & (abs(COLS - 20) < 5),
}
GAINS = np.linspace(0.98, 1.02, 12)


def painted(region, value, dtype="f4", **how):
    cube = fields(**how)[0].astype(dtype)
    cube[REGIONS[region]] = value
    return cube


@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize("value", [0, -1, -9999, -3.4e38, 9.97e36, -GAINS, -9999 * GAINS])
@pytest.mark.parametrize("noise", [0, 25])
def test_fill_is_masked(region, value, noise):
    cube = opened(painted(region, value, noise=noise))
    assert (lost(cube) == REGIONS[region]).all() and "Untagged fill" in cube.notes[-1]


def test_fills_within_fills_and_within_declared_nodata():
    values = painted("slanted", 0)
    values[:, :2] = values[:, -2:] = values[:2] = values[-2:] = -9999
    values[REGIONS["thin frame"]] = -1
    expected = (values <= 0).all(axis=2)
    assert (lost(opened(values)) == expected).all()
    assert (lost(opened(values, nodata=-9999, bands="3-5")) == expected).all()
    assert not lost(opened(values, guess=False)).any()


def test_the_largest_value_is_fill_only_around_the_scene():
    assert (lost(opened(painted("slanted", 65535, "u2"))) == REGIONS["slanted"]).all()
    panel = opened(painted("one side", 65535, "u2"))
    assert not lost(panel).any() and "--nodata 65535" in panel.notes[-1]


@pytest.mark.parametrize(
    "values",
    [
        fields(noise=0)[0],
        fields(noise=0)[0] - 3000,
        fields()[0].repeat(8, axis=0).repeat(8, axis=1),
        painted("slanted", 3000 * GAINS),
        painted("slanted", [90, 60, 30] + [0] * 9),
        painted("notch", 32767, "i2"),
        np.zeros((20, 20, 5)),
        np.full((20, 20, 5), -9999),
    ],
)
def test_materials_are_data(values):
    assert not opened(values).missing.fills


def test_fill_is_sought_at_the_edge_of_the_window():
    values = fields()[0]
    values[10:20, 10:20] = 0
    assert not opened(values).missing.fills
    assert lost(opened(values, window="15:40,15:40")).sum() == 25
    assert lost(opened(da.from_array(values[15:], chunks=16))).sum() == 50


class Endless:
    """A raster of noise with 0 in its first column, which counts the pixels that it gives."""

    def __init__(self, error=None):
        self.pixels, self.error = 0, error

    def read(self, window):
        if self.error and window.row == window.col == 0:
            raise self.error
        self.pixels += window.height * window.width
        values = np.random.default_rng(window.row).integers(900, 999, (*window.shape, 50), "i2")
        values[:, : int(window.col == 0)] = 0
        return values


@pytest.mark.parametrize("chunks", [(1, 1), (1, 40_000), (512, 512)])
def test_a_huge_scene_is_only_probed(chunks):
    cube = Cube(Endless(), "huge", (40_000, 40_000, 50), np.dtype("i2"), chunks)
    assert mask_untagged_fill(cube).missing.fills and cube.raster.pixels < 200_000


def test_damage_is_left_to_the_run_but_an_outage_is_raised():
    cube = Cube(Endless(OSError("damaged")), "huge", (9000, 9000, 50), np.dtype("i2"))
    assert mask_untagged_fill(cube).missing.fills
    with pytest.raises(StorageError):
        mask_untagged_fill(replace(cube, raster=Endless(StorageError("down"))))


@pytest.mark.parametrize("layout", ["bil", "bsq", "tif"])
def test_probes_fetch_a_small_share(layout, tmp_path, s3, s3_server, bucket):
    values, path = fields((768, 768), bands=6)[0], tmp_path / f"probed.{layout}"
    if layout == "tif":
        writers.geotiff(path, values, tiled=True, blockxsize=128, blockysize=128)
    else:
        writers.envi(path, values, layout)
    for file in tmp_path.iterdir():
        bucket.put_file(str(file), f"my-bucket/probes-{layout}/{file.name}")
    before = s3_server.bytes_sent
    assert not opened(f"s3://my-bucket/probes-{layout}/{path.name}", storage_options=s3).notes
    assert s3_server.bytes_sent - before < values.nbytes / 4


@pytest.mark.parametrize(
    "path", sorted(SHARED.glob("scenes/*/cube.npy")), ids=lambda p: p.parts[-2]
)
def test_real_scenes_have_no_fill(path):
    cube = opened(path, axes="y,x,band")
    assert not cube.missing.fills and not cube.notes


@pytest.mark.parametrize("path", ["zero_border/line.hdr", "fill_per_band/corr_img"])
def test_the_shared_borders(path):
    assert (lost(product(path)) == outside(path.partition("/")[0])).all()
    assert accuracy(path) >= 0.95
