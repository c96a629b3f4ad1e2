"""What users put in a store or took from it stays theirs, and a damaged store says so."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dlss_dask
from dlss_dask import InputError, RunError, export, info, segment, teach
from tests import writers
from tests.scenes import ROOT, fields

pytestmark = pytest.mark.filterwarnings("ignore:Object at .* is not recognized")
CUBE = fields((24, 32), size=(6, 8), bands=4)[0]
CUBE[:8, :8] = -1
ANSWERS = {(9, 1): "a", (1, 12): "b"}


def run(classes=4, **options):
    return segment("a.tif", "out", classes=classes, tile=8, **options)


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("own"))
        writers.geotiff("a.tif", CUBE, nodata=-1)
        return folder, teach(run(), ANSWERS).load()


@pytest.fixture
def first(template, tmp_path, monkeypatch):
    shutil.copytree(template[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return template[1]


@pytest.mark.parametrize("whole", [False, True], ids=["one variable", "written back whole"])
def test_a_store_carries_on_after_xarray_appends_to_it(first, whole):
    mine = (first.labels * 2.5).rename("taught_notes")
    added = first.assign(taught_notes=mine) if whole else mine.to_dataset()
    added.drop_attrs(deep=False).assign_attrs(author="me").to_zarr("out", mode="a")
    assert info("out")["answers"] == 2 and export("out", "map.tif")
    assert teach("out", {(20, 20): "c"}).sizes["taught_class"] == 3
    assert run().labels.equals(first.labels) and run(2).labels.max() == 2
    run(overwrite=True)
    found = xr.open_zarr("out")
    assert found.taught_notes.equals(mine) and found.attrs["author"] == "me"
    assert found.attrs["status"] == "complete" and found.sizes["taught_class"] == 3


def test_stale_attributes_written_back_do_not_count(first):
    run(2)
    xr.Dataset(attrs=first.attrs).to_zarr("out", mode="a")
    assert run().labels.equals(first.labels)


def test_a_users_array_survives_a_scene_that_it_does_not_fit(first, caplog):
    (mine := first.labels.drop_vars(first.labels.coords).rename("mine")).to_zarr("out", mode="a")
    assert "mine" not in segment(CUBE[:10], "out", overwrite=True) and "mine" in caplog.text
    np.testing.assert_array_equal(run(overwrite=True).mine, mine)


def test_a_users_own_coordinates_are_not_replaced(first):
    segment(CUBE, "plain")
    xr.Dataset(coords={"x": np.arange(32.0)}).to_zarr("plain", mode="a")
    assert segment(CUBE, "plain", tile=8, overwrite=True).x[5] == 5
    with pytest.raises(InputError, match="your own x"):
        segment("a.tif", "plain", overwrite=True)


def test_a_store_of_format_1_whose_attributes_were_emptied(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests" / "release_1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    xr.Dataset({"mine": ("n", [1, 2])}).to_zarr("store.zarr", mode="a")
    with pytest.raises(InputError, match=r"emptied.*Run the same"):
        teach("store.zarr")
    result = segment("scene.tif", "store.zarr", classes=3, tile=8)
    assert result.mine.values.tolist() == [1, 2] and result.attrs["taught"]["answers"] == 3


def test_an_earlier_result_never_shows_a_later_map(first):
    before = run()
    run(2)
    for name in ("labels", "confidence", "class_pixels"):
        with pytest.raises(RunError, match="has been replaced"):
            before[name].load()
    assert before.tile_labels.equals(first.tile_labels)
    assert before.taught_labels.equals(first.taught_labels)
    before = run()
    teach("out", {(20, 20): "c"})
    with pytest.raises(RunError, match="has been replaced"):
        before.taught_labels.load()
    run(overwrite=True)
    assert before.labels.equals(first.labels)


@pytest.mark.parametrize(
    "lost", ["labels/1.1", "taught_labels/1.1", "class_pixels", "x/0", "labels/.zarray"]
)
def test_what_a_partial_copy_lacks_is_named_or_redone(cli, first, lost):
    (shutil.rmtree if Path("out", lost).is_dir() else os.remove)(Path("out", lost))
    if lost != "x/0":
        ran = cli("export", "out", "map.tif", *["--map=labels"] * ("taught" not in lost))
        assert ran.status == 1 and lost in ran.err and not Path("map.tif").exists()
    assert run().drop_vars("tile_seconds").equals(first.drop_vars("tile_seconds"))


@pytest.mark.parametrize("lost", ["features/1.1.0", "nodes/0.npz", "assign/5.npz"])
def test_lost_work_is_redone(first, lost):
    next(Path("out").glob(f"_work/*/{lost}")).write_bytes(b"cut")
    if "assign" in lost:
        next(Path("out").glob(f"_work/*/{lost}")).unlink()
    else:
        with pytest.raises(RunError, match=lost):
            teach("out", {(20, 20): "c"})
    expected = dlss_dask.SceneDLSS(3, tile=8).fit_predict(dlss_dask.open_cube("a.tif"))
    np.testing.assert_array_equal(run(3).labels, expected)


def test_teach_repaints_a_lost_chunk_and_lost_answers_are_noticed(first, caplog):
    os.remove("out/taught_labels/1.1")
    assert teach("out").taught_labels.equals(first.taught_labels)
    shutil.move("out/_answers", "kept")
    export("out", "map.tif")
    assert "1 of the 1 files of answers" in caplog.text


def test_a_converted_scene_with_a_lost_chunk(first):
    dlss_dask.convert("a.tif", "cube.zarr")
    os.remove("cube.zarr/cube/0.0.0")
    with pytest.raises(RunError, match=r"cube/0\.0\.0 is missing"):
        segment("cube.zarr", "new")


def test_chunks_reach_the_disk_before_their_marker(first, monkeypatch):
    synced, sync, replace = set(), os.fsync, os.replace

    def record(descriptor):
        sync(descriptor)
        synced.add(os.fstat(descriptor).st_ino)

    def check(source, target):
        if Path(target).match("tiles/0.npz"):
            chunk = Path("new/tile_labels/0.0")
            seen.append({at.stat().st_ino for at in (chunk, chunk.parent, source)} <= synced)
        replace(source, target)

    seen = []
    monkeypatch.setattr(os, "fsync", record)
    monkeypatch.setattr(os, "replace", check)
    segment("a.tif", "new")
    assert seen == [True]


def test_litter_blocks_nothing(first):
    Path("empty").mkdir()
    for folder in [Path("empty"), Path("out"), *filter(Path.is_dir, Path("out").rglob("*"))]:
        for name in (".DS_Store", "._0.npz", "Thumbs.db"):
            (folder / name).write_bytes(b"\0\1")
    Path("out/_leases/empty.json").touch()
    next(Path("out").glob("_work/*/tiles")).joinpath("0 (conflicted copy).npz").touch()
    assert run(2).labels.max() == 2 and segment("a.tif", "empty", classes=2).labels.max() == 2


def test_other_coordinates_are_another_input(first):
    nanometres = ("band", [450, 550, 650, 850])
    cube = dlss_dask.open_cube("a.tif").load().assign_coords(wavelength=nanometres)
    segment(cube, "new")
    for change in ({"x": cube.x + 300}, {"wavelength": cube.wavelength + 1}):
        with pytest.raises(InputError, match="input has changed"):
            segment(cube.assign_coords(change), "new")


def test_a_store_of_format_1_becomes_format_2_when_it_is_written(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests" / "release_1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    before = xr.open_zarr("store.zarr").load()
    assert info("store.zarr")["format_version"] == 1
    assert segment("scene.tif", "store.zarr", classes=3, tile=8).equals(before)
    assert json.loads(Path("store.zarr/.zattrs").read_text())["dlss_dask_format"] == 2
    after = segment("scene.tif", "store.zarr", classes=2, tile=8)
    assert after.tile_seconds.equals(before.tile_seconds) and after.labels.max() == 2
