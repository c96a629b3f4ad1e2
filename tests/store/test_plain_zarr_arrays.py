"""Arrays that a user saves into a store without dimension names."""

import numpy as np
import pytest
import xarray as xr
import zarr

import dlss_dask
from dlss_dask.store.result import Result


@pytest.mark.filterwarnings("ignore:Object at")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_they_are_kept_and_left_out_of_the_dataset(scene, zarr_format):
    dlss_dask.segment("cube.npy", "out", classes=3, tile_labels=False)
    zarr.save_array("out/mine", np.arange(5), zarr_format=zarr_format)
    zarr.consolidate_metadata("out", zarr_format=2)
    assert "mine" not in Result.open("out", None).dataset()
    assert "mine" not in dlss_dask.segment("cube.npy", "out", classes=3, tile_labels=False)
    assert "mine" not in dlss_dask.teach("out", {(0, 0): "a", (9, 9): "b"})
    assert "taught_labels" in xr.open_zarr("out")
    assert zarr.open_array("out/mine")[:].tolist() == [0, 1, 2, 3, 4]
