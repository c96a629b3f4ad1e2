"""Windows of a store's arrays hold what zarr reads and writes."""

import os

import numpy as np
import pytest
import zarr

from dlss_dask.storage.failures import DamagedStoreError
from dlss_dask.store.chunks import ChunkStore, WindowedArray
from dlss_dask.store.group import Store
from dlss_dask.tiling import Grid, Window


def made(store, name, shape, chunks, dtype, values=None):
    store.create(name, ("y", "x", "layer")[: len(shape)], shape, chunks, dtype, {}, values)
    assert isinstance(store.array(name), WindowedArray)


@pytest.mark.parametrize("seed", range(12))
def test_windows_equal_zarrs(tmp_path, seed):
    rng, store = np.random.default_rng(seed), Store.at(tmp_path)
    depth, dtype = [3] * (seed % 2), ["u1", "f2", "u4", "f8", "i4"][seed % 5]
    scene, step = rng.integers(1, 30, 2).tolist(), rng.integers(1, 12, 2).tolist()
    values = rng.integers(0, 200, scene + depth)
    values[:, :10] = 0  # blank chunks get a note
    made(store, "theirs", scene + depth, step + depth, dtype, values)
    made(store, "ours", scene + depth, step + depth, dtype)
    for block in Grid.of_tiles(scene, (step[0] * 2, step[1])):
        store.write("ours", block, values[block.slices])
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "ours", mode="r")[...], values)
    assert (store.location / "ours").files() == (store.location / "theirs").files()
    for at in map(Window._make, rng.integers(0, 32, (20, 4)).tolist()):
        found = store.read("theirs", at)
        np.testing.assert_array_equal(found, values[at.slices].astype(dtype), strict=True)


@pytest.mark.parametrize("step", [1, 2, 3, 5, 40])
def test_every_nth_pixel_is_read_without_zarr(tmp_path, monkeypatch, step):
    values = np.arange(17 * 11 * 2, dtype="u2").reshape(17, 11, 2)
    made(store := Store.at(tmp_path), "a", values.shape, (4, 3, 2), "u2", values)
    monkeypatch.setattr(ChunkStore, "zarr_array", None)
    for index in np.s_[::step, ::step], np.s_[3:14:step, 2:99:step], np.s_[-5::step, 4:4]:
        np.testing.assert_array_equal(store.array("a")[index], values[index], strict=True)


def test_other_indexes_are_left_to_zarr(tmp_path):
    values = np.arange(48, dtype="u1").reshape(6, 8)
    made(store := Store.at(tmp_path), "a", values.shape, (4, 4), "u1", values)
    for index in ..., 2, np.s_[1, 2:], (np.array([5, 0]), np.array([1, 7])):
        np.testing.assert_array_equal(store.array("a")[index], values[index], strict=True)


def test_an_array_that_another_program_rewrote_is_still_read(tmp_path):
    values = np.arange(48, dtype="u1").reshape(6, 8)
    options = {"chunks": (4, 4), "zarr_format": 2, "order": "F"}
    zarr.create_array(tmp_path / "a", data=values, compressors={"id": "blosc"}, **options)
    np.testing.assert_array_equal(
        Store.at(tmp_path).read("a", Window(1, 2, 4, 5)), values[1:5, 2:7]
    )


@pytest.mark.parametrize("lost", ["1.1", ".zarray"])
def test_a_lost_file_is_damage(tmp_path, lost):
    made(store := Store.at(tmp_path), "a", (6, 8), (4, 4), "u1", np.ones((6, 8)))
    os.remove(tmp_path / "a" / lost)
    with pytest.raises(DamagedStoreError, match=lost):
        store.read("a", Window(3, 3, 2, 2))
