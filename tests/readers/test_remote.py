"""What a pass over a file on S3 fetches, counted at the server."""

import uuid
from pathlib import Path

import numpy as np
import pytest
import rasterio

from dlss_dask import open_cube
from dlss_dask.inputs.opening import open_input
from dlss_dask.readers.images import gdal_access
from dlss_dask.segmenting import sizing
from dlss_dask.storage import byte_ranges
from dlss_dask.storage.location import Location
from tests import writers

FORMS = {
    "tiled TIFF": lambda cube: [writers.geotiff("a.tif", cube, tiled=True, compress="deflate")],
    "striped TIFF": lambda cube: [writers.geotiff("a.tif", cube)],
    "BIL": lambda cube: [writers.envi("a.img", cube, "bil"), "a.hdr"],
    "BSQ": lambda cube: [writers.envi("a.img", cube, "bsq"), "a.hdr"],
}


def uploaded(form, shape, s3):
    cube = np.random.default_rng(0).integers(1, 4000, shape, np.int16)
    folder, files = Location.of(f"s3://my-bucket/{uuid.uuid4().hex}", s3), FORMS[form](cube)
    for name in files:
        (folder / name).write(Path(name).read_bytes())
    return (folder / files[0]).url, cube, Path(files[0]).stat().st_size


@pytest.mark.parametrize("form", FORMS)
def test_a_pass_fetches_at_most_twice_the_file(scene, s3, s3_server, form):
    url, values, size = uploaded(form, (520, 1100, 3), s3)
    s3_server.bytes_sent = 0
    np.testing.assert_array_equal(open_cube(url, storage_options=s3), values)
    assert 0.99 * size <= s3_server.bytes_sent <= 1.5 * size

    byte_ranges._pages.clear()
    s3_server.bytes_sent = 0
    cube = open_input(url, {"storage_options": s3})
    for block in sizing.lay_out(cube, (64, 64)).blocks:
        byte_ranges._pages.clear()  # as if each block went to another worker
        np.testing.assert_array_equal(cube.read(block), values[block.slices])
    assert s3_server.bytes_sent <= 2 * size


@pytest.mark.parametrize("form", ["BIL", "BSQ"])
def test_lines_too_long_for_a_block_are_fetched_in_parts(scene, s3, s3_server, form, monkeypatch):
    monkeypatch.setattr(sizing, "_BLOCK_BYTES", 8 * 1024 * 2 * 4)
    url, values, size = uploaded(form, (8, 4096, 2), s3)
    cube = open_input(url, {"storage_options": s3, "guess": False})
    layout, s3_server.bytes_sent = sizing.lay_out(cube, (8, 8)), 0
    for block in layout.blocks:
        np.testing.assert_array_equal(cube.read(block), values[block.slices])
    assert len(layout.blocks) == 4 and s3_server.bytes_sent == size


def test_a_file_that_changes_is_not_served_from_the_cache(s3):
    file = Location.of("s3://my-bucket/changing", s3)
    for content in (b"first", b"other"):
        file.write(content)
        with file.open() as stream:
            assert stream.read() == content


def test_gdals_cache_is_not_64_bytes(scene):
    with gdal_access.open_dataset(Location.of(writers.geotiff("a.tif", scene[0]))):
        assert rasterio.env.get_gdal_config("GDAL_CACHEMAX") == 2**26
