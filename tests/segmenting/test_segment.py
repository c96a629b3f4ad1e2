"""`segment` from each kind of source, on real workers, into real stores."""

import json
import os
import subprocess
import sys
from pathlib import Path

import dask
import dask.array
import numpy as np
import pytest
import xarray as xr
import zarr

import dlss_dask
from dlss_dask import DLSS, InputError, segment
from tests.scenes import fields, real_scene

MAPS = ["tile_labels", "labels", "confidence"]


def same_maps(one, other):
    return all(np.array_equal(one[name], other[name]) for name in MAPS)


def test_one_worker_two_workers_threads_and_the_estimator_agree(tmp_path, client):
    cube = real_scene("indian_pines")[0][:100, :70]
    two = segment(cube, tmp_path / "two", tile=32, client=client)
    assert same_maps(two, segment(cube, tmp_path / "one", tile=32, workers=1))
    assert same_maps(two, segment(cube, tmp_path / "threads", tile=32))
    assert client.status == "running"
    table = two.compute()
    for tile in (table.sel(tile=number) for number in table.tile):
        top, left = int(tile.tile_row), int(tile.tile_col)
        window = np.s_[top : top + int(tile.tile_height), left : left + int(tile.tile_width)]
        fitted = DLSS(int(tile.tile_classes)).fit(cube[window])
        assert (table.tile_labels.values[window] == fitted.labels_).all()
        assert tile.tile_classes == fitted.n_clusters_ > 1
        assert (tile.tile_mode_row[: fitted.n_clusters_] == top + fitted.modes_[:, 0]).all()


def test_every_kind_of_source_gives_the_same_maps(scene, client):
    cube, _ = scene
    named = xr.DataArray(cube, dims=("y", "x", "band"), name="radiance")
    for version in (2, 3):
        named.chunk(20).to_zarr(f"v{version}.zarr", zarr_format=version, consolidated=False)
    zarr.save_array("bare.zarr", cube)
    np.save("fortran.npy", np.asfortranarray(cube.astype(">f8")))
    sources = [
        "cube.npy", "fortran.npy", Path("v2.zarr"), "v3.zarr", "bare.zarr",
        named.transpose("band", "x", "y"), named.to_dataset(), named.chunk(25),
        xr.open_zarr("v3.zarr", chunks=None, consolidated=False), dlss_dask.open_cube("cube.npy"),
        dlss_dask.open_cube("cube.npy") * 1, client.persist(named.chunk(25)),
    ]  # fmt: skip
    expected = segment(cube, "expected", tile=32)
    for number, source in enumerate(sources):
        assert same_maps(expected, segment(source, f"{number}.out", tile=32, client=client)), number
    assert not list(Path().glob("*.out/_work/*/staged"))


def test_a_dask_array_that_only_the_workers_can_compute(scene, client):
    here = os.getpid()

    def elsewhere(block):
        assert os.getpid() != here
        return block

    lazy = dask.array.from_array(scene[0]).map_blocks(elsewhere, meta=scene[0][:0, :0, :0])
    assert segment(lazy, "out", classes=4, client=client).labels.max() == 4


def test_open_cube_computes_nothing(scene):
    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        opened = dlss_dask.open_cube("cube.npy")
        again = dlss_dask.open_cube(opened, bands="2-5", window="3:30,7:")
    assert opened.dims == ("y", "x", "band") and opened.chunks
    np.testing.assert_array_equal(opened[5, ::-3, 2:], scene[0][5, ::-3, 2:])
    np.testing.assert_array_equal(again, scene[0][3:30, 7:, 2:6])


def test_plain_xarray_opens_the_store(scene):
    segment("cube.npy", "out.zarr", tile="16x20", estimator=DLSS(2, diffusion_time=np.int64(5)))
    result = xr.open_zarr("out.zarr")
    assert result.tile_labels.dtype.kind == "u" and len(result.tile_labels.chunks[0]) > 1
    assert result.attrs["dlss_dask_format"] == 2
    assert result.attrs["parameters"]["diffusion_time"] == 5
    assert (result.tile_classes == 2).all()


def test_degenerate_tiles_are_recorded(tmp_path):
    cube = fields((32, 96))[0].astype(np.float32)
    cube[:, :32], cube[:, 32:64], cube[..., 3], cube[9, 70, 5] = np.nan, 1, np.nan, np.inf
    result = segment(cube, tmp_path / "out", tile=32)
    assert result.tile_fallback.values[:2].tolist() == ["empty", "constant"]
    assert (result.tile_labels == 0).sum() == 32 * 32 + 1


@pytest.mark.slow
def test_a_script_needs_no_main_guard_and_leaves_no_process(scene):
    Path("script.py").write_text(
        "import dlss_dask, psutil\n"
        "print('started')\n"
        "result = dlss_dask.segment('cube.npy', 'out.zarr', workers=2, tile_classes=3)\n"
        "print(int(result.tile_labels.max()), len(psutil.Process().children()))\n"
    )
    ran = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert (ran.stdout, ran.stderr) == ("started\n3 0\n", "")


def test_it_runs_inside_an_event_loop_as_in_a_notebook(scene, client):
    import asyncio

    async def cell():
        return segment("cube.npy", "out.zarr", client=client.scheduler.address)

    assert asyncio.run(cell()).tile_labels.min() == 1


def test_a_job_reports_its_progress(scene):
    seen = []
    job = dlss_dask.submit("cube.npy", "out.zarr", tile=16, progress=seen.append)
    job.result()
    assert job.done() and job.progress().phase == "done"
    tiles = [step.done for step in seen if step.phase == "tiles"]
    assert tiles == list(range(len(tiles))) and len(tiles) > 4


def test_nothing_is_overwritten_unasked(scene):
    first = segment("cube.npy", "out.zarr", tile=32).load()
    assert segment("cube.npy", "out.zarr", tile=32).identical(first)
    with pytest.raises(InputError, match=r"tile was \[32, 32\] and is now \[20, 20\].*--overwrite"):
        segment("cube.npy", "out.zarr", tile=20)
    scene[0][7, 7, 7] += 1
    np.save("cube.npy", scene[0])
    with pytest.raises(InputError, match="input has changed"):
        segment("cube.npy", "out.zarr", tile=32)
    with pytest.raises(InputError, match="Every pixel"):
        segment(np.full((9, 9, 3), np.nan), "out.zarr", overwrite=True)
    assert xr.open_zarr("out.zarr").identical(first)
    Path("out.zarr/notes.txt").write_text("mine")
    assert segment("cube.npy", "out.zarr", tile=20, overwrite=True).sizes["tile"] == 6
    assert Path("out.zarr/notes.txt").read_text() == "mine"


@pytest.mark.parametrize("target", ["truth.npy", "folder", "other.zarr", "cube.npy", "."])
def test_overwrite_only_replaces_a_store_of_ours(scene, target):
    Path("folder").mkdir()
    Path("folder/thesis.txt").write_text("years of work")
    xr.Dataset({"a": ("x", [1])}).to_zarr("other.zarr", zarr_format=2)
    before = {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}
    with pytest.raises(InputError, match="another path"):
        segment("cube.npy", target, overwrite=True)
    assert before == {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def test_a_newer_format_is_refused_by_name(scene):
    segment("cube.npy", "out.zarr")
    attrs = Path("out.zarr/.zattrs")
    attrs.write_text(json.dumps(json.loads(attrs.read_text()) | {"dlss_dask_format": 99}))
    for attempt in (
        lambda: dlss_dask.info("out.zarr"),
        lambda: dlss_dask.score("out.zarr", "truth.npy"),
        lambda: segment("cube.npy", "out.zarr", overwrite=True),
    ):
        with pytest.raises(InputError, match=r"format 99.*Upgrade"):
            attempt()


def test_tile_labels_can_be_left_out_and_added_later(cli, scene):
    whole = segment("cube.npy", "whole", tile=20)
    assert cli("segment", "cube.npy", "out", "--tile", 20, "--no-tile-labels", "--json").data[
        "maps"
    ] == ["labels"]
    assert xr.open_zarr("out").labels.equals(whole.labels) and "tile_row" not in xr.open_zarr("out")
    assert list(cli("score", "out", "--truth", "truth.npy", "--json").data) == ["labels"]
    assert cli("ask", "out", "q.csv", "--count", 2, "--strategy", "paper").refused("tiles' DLSS")
    before = Path("out/labels/0.0").stat().st_mtime_ns
    assert segment("cube.npy", "out", tile=20).tile_labels.equals(whole.tile_labels)
    assert Path("out/labels/0.0").stat().st_mtime_ns == before
    assert "tile_labels" in segment("cube.npy", "out", tile=20, tile_labels=False)


def test_a_run_that_stopped_in_the_tiles_finishes_without_them(scene):
    def stop(progress):
        if progress.phase == "tiles" and progress.done:
            raise InputError("stopped")

    with pytest.raises(InputError, match="stopped"):
        segment("cube.npy", "out", tile=10, progress=stop)
    assert "tile_labels" not in segment("cube.npy", "out", tile=10, tile_labels=False)
    assert segment("cube.npy", "out", tile=10).tile_labels.all()
