"""Runs on object storage make few requests, and what saves them never changes a result."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from dlss_dask import RunError, ask, segment, teach
from dlss_dask.engine.executors import ExecutorChoice
from dlss_dask.engine.job import start_job
from dlss_dask.engine.workspace import Workspace
from dlss_dask.storage import s3_requests
from dlss_dask.storage.failures import DamagedStoreError
from dlss_dask.storage.location import Location
from dlss_dask.store.group import Store
from dlss_dask.store.lease import Lease
from dlss_dask.store.manifest import Inventory
from dlss_dask.store.result import Result
from dlss_dask.teaching.taught_map import repaint_spec
from dlss_dask.tiling import Grid, Layout
from tests import writers
from tests.scenes import fields

CUBE, TRUTH = fields((48, 48), size=(12, 16), bands=4)
ANSWERS = {(row, col): int(TRUTH[row, col]) for row in (3, 20, 40) for col in (5, 25, 44)}
SETTINGS = {"classes": 3, "tile": 16, "tile_labels": False}  # nine blocks: two packs and one over


def copy(source, target):
    for name in source.files():
        (target / name).write((source / name).read())


def assert_same(found, expected):
    xr.testing.assert_equal(found.load(), expected.load())


def test_few_requests_give_the_result_of_a_disk(at, s3, s3_server, monkeypatch):
    monkeypatch.setattr("dlss_dask.store.lease.HEARTBEAT_SECONDS", 3600)
    writers.geotiff("a.tif", CUBE, tiled=True, blockxsize=16, blockysize=16)
    (at / "a.tif").write(Path("a.tif").read_bytes())
    store = {"store": f"{at}/out", "storage_options": s3}

    def counted(most, function, **arguments):
        s3_server.requests.clear()
        result = function(**arguments, **store)
        assert s3_server.requests.total() <= most, s3_server.requests
        return result

    found = counted(280, segment, source=f"{at}/a.tif", **SETTINGS)
    assert_same(found, segment("a.tif", "local", **SETTINGS))
    assert counted(42, ask, count=8) == ask("local", count=8)
    assert_same(counted(190, teach, answers=ANSWERS), teach("local", ANSWERS))
    assert not [name for name in (at / "out").files() if "/taught/" in name or "/means/" in name]


@pytest.mark.parametrize("begun", ["on a disk", "on S3"])
def test_a_run_resumes_wherever_its_store_is_copied(at, s3, begun):
    """A disk has a file for each block, as all stores of earlier versions do, and S3 has packs."""

    def stop(progress):
        if progress.phase == "assign":
            raise RunError("stopped")

    first, second = (Location.of("out"), at)[:: 1 if begun == "on a disk" else -1]
    with pytest.raises(RunError, match="stopped"):
        segment(CUBE, first.url, progress=stop, storage_options=s3, **SETTINGS)
    files = first.files()
    assert any(name.endswith("means/4-7.npz") for name in files) == (begun == "on S3")
    copy(first, second)
    for name in files:
        if name.endswith(("merge/1.npz", "merge/4-7.npz")):
            (second / name).remove()
    seen = []
    found = segment(CUBE, second.url, progress=seen.append, storage_options=s3, **SETTINGS)
    assert found.attrs["run"] in " ".join(files)
    assert all(step.done == step.total for step in seen if step.phase == "tiles")
    assert_same(found, segment(CUBE, "whole", **SETTINGS))


@pytest.mark.slow
def test_workers_keep_nothing_that_a_later_run_replaces(at, s3, client):
    store = {"store": at.url, "storage_options": s3}
    for classes in (3, 2):
        settings = SETTINGS | {"classes": classes}
        found = segment(CUBE, client=client, **settings, **store)
        assert_same(found, segment(CUBE, "local", **settings))
    opened = Result.open(at.url, "segment", s3)  # once for all repaints, as the workbench does
    for answers in (ANSWERS, dict(zip(ANSWERS, reversed(ANSWERS.values()), strict=True))):
        expected = teach("local", answers)
        copy(Location.of("local/_answers"), at / "_answers")
        assert_same(start_job(repaint_spec(opened), ExecutorChoice(client)).result(), expected)


def test_the_next_command_meets_damage_and_its_repair(at, s3):
    segment(CUBE, "local", **SETTINGS)
    copy(Location.of("local"), at)
    expected = ask(at.url, count=2, storage_options=s3)
    space = Workspace.of(Result.open(at.url, "segment", s3))
    content = (chunk := space.folder("features") / "0.0.0").read()
    chunk.write(content[:-1])
    with pytest.raises(DamagedStoreError, match=r"features/0\.0\.0"):
        ask(at.url, count=2, storage_options=s3)
    with pytest.raises(DamagedStoreError):
        space.read("features", space.layout.blocks[0])
    chunk.write(content)
    assert space.read("features", space.layout.blocks[0]).any()
    assert ask(at.url, count=2, storage_options=s3) == expected


@pytest.mark.parametrize("fault", ["the lease has ended", "a chunk is refused"])
def test_a_task_is_not_marked_done_without_its_chunks(at, s3_server, fault):
    store, grid = Store(at), Grid.of_tiles((4, 4), (4, 4))
    store.create("a", "yx", (4, 4), (4, 4), "u1", {})
    space = Workspace(store, "run", Layout(grid, grid), frozenset("a"))
    with Lease(store) as lease:
        space = replace(space, lease=lease.file)
        with (
            s3_server.failing(lambda _, key: "chunk" in fault and key.endswith("a/0.0") and 403),
            pytest.raises(RunError, match=r"lease|Cannot write"),
            space.for_task("own") as own,
        ):
            own.write("a", grid[0], np.ones((4, 4)))
            own.save("other", 0, value=1)
            own.save("own", 0)
            assert own.read("a", grid[0]).all() and own.load("other", 0)["value"] == 1
            if "lease" in fault:
                lease.file.remove()
    assert set(at.files()) == {"a/.zarray", "a/.zattrs"}


def test_the_failing_block_of_several_is_named(at, s3, monkeypatch):
    def read(self, window, stored=None):
        if window[:2] == (16, 32):
            raise OSError("unreadable")
        return CUBE[window.slices].astype(np.float32)

    monkeypatch.setattr("dlss_dask.readers.cube.Cube.read", read)
    with pytest.raises(RunError, match=r"block 5 \(rows 16:32, columns 32:48\): OSError: unread"):
        segment(CUBE, at.url, storage_options=s3, guess=False, **SETTINGS)


def test_metadata_that_was_changed_is_not_taken_from_memory(at):
    (store := Store(at)).put("a", ["n"], [1, 2])
    assert not list(Inventory(store).missing(["a"], {}))
    header = at / "a/.zarray"
    header.write(header.read().replace(b'"shape": [\n    2', b'"shape": [\n    4'))
    assert list(Inventory(store).missing(["a"], {})) == ["a/1"]


def test_long_listings_and_deletions_come_in_pages(at, monkeypatch):
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "2")
    monkeypatch.setattr(s3_requests, "_MOST_KEYS", 2)
    names = ["a", "b/1", "b/2", "c d+é", "e/f/g"]
    for name in names:
        (at / name).write(b"x")
    assert sorted(at.files()) == names and at.entries() == ["a", "b", "c d+é", "e"]
    at.remove()
    assert not at.exists()
