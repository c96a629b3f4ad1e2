"""A chunk that does not fit in memory is named as the cause."""

import h5py
import numpy as np
import pytest
import zarr

from dlss_dask import InputError, info, machine
from tests.writers import geotiff

VALUES = np.ones((1024, 1024, 5), "float32")


def write_hdf5(folder, compression="gzip"):
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("cube", data=VALUES, chunks=VALUES.shape, compression=compression)
    return folder / "a.h5"


def write_zarr(folder):
    zarr.create_array(folder / "a.zarr", data=VALUES, chunks=VALUES.shape)
    return folder / "a.zarr"


def write_tiff(folder):
    tiles = {"tiled": True, "blockxsize": 1024, "blockysize": 1024}
    return geotiff(folder / "a.tif", VALUES, compress="deflate", **tiles)


@pytest.mark.parametrize("write", [write_hdf5, write_zarr, write_tiff])
def test_a_chunk_beyond_memory(tmp_path, monkeypatch, write):
    path = write(tmp_path)
    assert info(path)
    monkeypatch.setattr(machine, "memory_limit", lambda: 2**25)
    with pytest.raises(InputError, match=r"chunks of 20 MiB.*32 MiB.*smaller chunks"):
        info(path)


def test_hdf5_reads_part_of_an_uncompressed_chunk(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "memory_limit", lambda: 2**25)
    assert info(write_hdf5(tmp_path, None))
