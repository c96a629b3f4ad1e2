"""What a pass over a container on S3 fetches, counted at the server."""

import uuid

import numpy as np
import pytest
import xarray as xr

from dlss_dask.inputs.opening import open_input
from dlss_dask.segmenting import sizing
from dlss_dask.storage import byte_ranges
from dlss_dask.storage.location import Location

FORMS = {
    "chunked": {"engine": "h5netcdf", "encoding": {"r": {"chunksizes": (128, 3, 128)}}},
    "unchunked": {"engine": "h5netcdf"},
    "classic": {"engine": "scipy"},
}


@pytest.mark.parametrize("form", FORMS)
def test_a_pass_fetches_at_most_twice_the_file(s3, s3_server, tmp_path, form):
    values = np.random.default_rng(0).integers(1, 4000, (512, 3, 1024), np.int16)
    data = xr.Dataset({"r": (("y", "band", "x"), values, {"_FillValue": np.int16(-1)})})
    data.to_netcdf(tmp_path / "a.nc", **FORMS[form])
    file = Location.of(f"s3://my-bucket/{uuid.uuid4().hex}.nc", s3)
    file.write((tmp_path / "a.nc").read_bytes())
    s3_server.bytes_sent = 0
    cube = open_input(file.url, {"storage_options": s3, "guess": False})
    for block in sizing.lay_out(cube, (64, 64)).blocks:
        byte_ranges._pages.clear()  # as if each block went to another worker
        np.testing.assert_array_equal(cube.read(block), values.transpose(0, 2, 1)[block.slices])
    assert values.nbytes <= s3_server.bytes_sent <= 2 * file.size()
