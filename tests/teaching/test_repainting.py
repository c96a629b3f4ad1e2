"""A finished taught map stays readable, and whole, until the next one is."""

import contextlib
import shutil

import numpy as np
import pytest
import rasterio
import xarray as xr

import dlss_dask
from dlss_dask.errors import RunError
from dlss_dask.storage.location import Location
from dlss_dask.store.result import Result
from dlss_dask.teaching import taught_map

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


class Killed(BaseException):
    pass


def answers(truth, offset):
    """A pixel of each class, with values that no cluster has."""
    return {tuple(np.argwhere(truth == c)[0].tolist()): int(c) + offset for c in np.unique(truth)}


def segmented(scene, store="out", **options):
    return dlss_dask.segment(scene[0], store, classes=3, tile_labels=False, **options)


def read(store, options=None):
    result = Result.open(store, "segment", options)
    name = next(result.maps())
    return result.store.array(name)[:, :].tolist(), result.classes(name)


def after_each_write(monkeypatch, look):
    write = Location.write

    def watched(self, content):
        write(self, content)
        if "_leases" not in self.url:
            look(self)

    monkeypatch.setattr(Location, "write", watched)


@pytest.mark.parametrize("change", ["answers", "name", "answers on s3"])
def test_readers_get_the_old_map_or_the_new_after_every_write(scene, monkeypatch, request, change):
    options = request.getfixturevalue("s3") if "s3" in change else None
    store = "s3://my-bucket/repainted" if options else "out"
    segmented(scene, store, storage_options=options)
    dlss_dask.teach(store, answers(scene[1], 10), storage_options=options)
    old, seen = read(store, options), []

    def look(file):
        if not options or file.url.endswith(("taught_labels/0.0", "manifest.json")):
            seen.append(read(store, options))

    after_each_write(monkeypatch, look)
    if change == "name":
        dlss_dask.legend(store, rename={old[1][0].name: "water"})
    else:
        dlss_dask.teach(store, answers(scene[1], 300), storage_options=options)
    new = read(store, options)
    assert old != new and old in seen and new in seen
    assert all(one in (old, new) for one in seen)
    assert xr.open_zarr(store, storage_options=options).taught_labels.values.tolist() == new[0]


@pytest.mark.parametrize("resume", ["teach", "segment"])
@pytest.mark.parametrize("in_place", [False, True])
def test_a_killed_repainting_leaves_a_whole_map(scene, monkeypatch, cli, in_place, resume):
    segmented(scene)
    old = dlss_dask.teach("out", answers(scene[1], 10)).taught_labels.values
    shutil.copytree("out", "other")
    new = dlss_dask.teach("other", answers(scene[1], 20)).taught_labels.values

    def kill(file):
        if file.url.endswith("/out" * in_place + "/taught_labels/0.0"):
            raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        after_each_write(patch, kill)
        dlss_dask.teach("out", answers(scene[1], 20))
    assert cli("export", "out", "map.tif").status == 0
    with rasterio.open("map.tif") as file:
        assert (file.read(1) == (new if in_place else old)).all()
    assert "taught_labels" in dlss_dask.info("out")["maps"]
    assert "taught_labels" in dlss_dask.score("out", "truth.npy")
    with contextlib.suppress(KeyError):  # to xarray it is absent while it is copied
        assert (xr.open_zarr("out")["taught_labels"] == old).all() and not in_place

    opened = Result.open("out", "segment")
    if resume == "segment":
        assert (segmented(scene).taught_labels == (new if in_place else old)).all()
    assert cli("teach", "out").status == 0
    assert (xr.open_zarr("out").taught_labels == new).all()
    if in_place:
        assert (opened.store.read("taught_labels") == new).all()
    else:
        with pytest.raises(RunError, match="replaced"):
            opened.store.read("taught_labels")


def test_clusters_are_not_exported_for_answers_that_are_not_painted(scene, monkeypatch, cli):
    def kill(*_, **__):
        raise RunError("stopped")

    segmented(scene)
    monkeypatch.setattr(taught_map, "teach_block", kill)
    with pytest.raises(RunError):
        dlss_dask.teach("out", answers(scene[1], 10))
    assert cli("export", "out", "map.tif").refused("not painted yet", "--map labels")
    assert cli("export", "out", "map.tif", "--map", "labels").status == 0
