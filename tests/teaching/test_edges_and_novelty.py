"""The taught map keeps thin features, and knows what it was not taught."""

import csv
import shutil

import numpy as np
import pytest
import rasterio
import xarray as xr
from PIL import Image
from scipy.ndimage import maximum_filter, minimum_filter

from dlss_dask import InputError, apply, ask, export, legend, segment, teach
from tests.scenes import ROOT, real_scene, shared

RIVER, LAKE = 99, 4


def some_of_each(truth, classes, count=8):
    random = np.random.default_rng(0)
    return {
        (row, col): value
        for value in classes
        for row, col in random.permutation(np.argwhere(truth == value))[:count].tolist()
    }


@pytest.mark.parametrize("context", [True, False])
def test_rivers_do_not_take_in_their_banks(tmp_path, context):
    folder = shared("situations/thin_lines")
    segment(folder / "scene.tif", tmp_path / "out", classes=4, tile_labels=False)
    taught = teach(tmp_path / "out", folder / "training.npy", context=context)
    found, river = taught.taught_labels.values == RIVER, np.load(folder / "truth.npy") == RIVER
    assert (found & river).sum() / (found | river).sum() > 0.97


def test_without_context_equal_spectra_get_equal_classes_wherever_they_lie(scene, cli):
    cube, truth = scene
    cube[3:45:6, 3:57:6] = (cube[truth == 1].mean(axis=0) + cube[truth == 2].mean(axis=0)) / 2
    segment(cube, "out", classes=4, tile_labels=False)

    def strays(store):
        return xr.open_zarr(store).taught_confidence.values[3:45:6, 3:57:6]

    truth[3:45:6, 3:57:6] = 0
    teach("out", some_of_each(truth, [1, 2, 3, 4]))
    with_context = strays("out")
    assert np.ptp(with_context) > 1e-3
    assert cli("teach", "out", "--no-context").status == 0
    assert np.ptp(strays("out")) < 1e-5

    assert "by itself, as before" in cli("teach", "out").err
    apply("out", cube, "next")
    assert np.ptp(strays("next")) < 1e-5
    teach("out", context=True)
    np.testing.assert_array_equal(strays("out"), with_context)


@pytest.fixture
def lake_untaught(placed_store):
    teach("out", some_of_each(placed_store, [1, 2, 3]))
    return placed_store == LAKE


def test_an_untaught_class_is_novel_unsure_and_asked_about_first(placed_store, caplog):
    lake = placed_store == LAKE
    taught = teach("out", some_of_each(placed_store, [1, 2, 3])).load()
    assert "unlike anything taught" in caplog.text
    assert (taught.novelty.values[lake] > 0.5).all() and (taught.novelty.values[~lake] < 0.5).all()
    assert taught.taught_confidence.values[lake].max() < 0.5
    assert lake[tuple(ask("out", "sheet.csv", count=1)[0])]

    caplog.clear()
    assert teach("out", some_of_each(placed_store, [LAKE])).attrs["novel_share"] < 0.01
    assert "Their classes may be wrong" not in caplog.text


def test_real_water_that_was_never_asked_about_is_dropped(tmp_path):
    cube, truth = real_scene("jasper_ridge")
    land = truth != 2
    segment(cube, tmp_path / "out", classes=4, tile_labels=False)
    taught = teach(tmp_path / "out", lambda *at: truth[at], count=3, rounds=5, mask=land)
    kept = taught.taught_confidence.values >= 0.6
    assert kept[~land].mean() < 0.1 and kept[land].mean() > 0.85


def test_a_lake_is_not_taken_for_the_dark_roofs_of_a_city(tmp_path):
    cube, truth = real_scene("berlin_hymap")
    segment(cube, tmp_path / "out", classes=6, tile_labels=False)
    novelty = teach(tmp_path / "out", some_of_each(truth, range(1, 6), 30)).novelty.values
    assert (novelty[truth == 6] > 0.5).mean() > 0.7  # the rest is mixed with its shore
    assert (novelty[(truth > 0) & (truth < 6)] > 0.5).mean() < 0.03


def test_a_taught_class_as_dark_as_the_noise_is_not_novel(tmp_path):
    random = np.random.default_rng(1)
    truth = np.kron(random.integers(1, 5, (6, 6)), np.ones((10, 10), int))
    spectra = random.uniform(0.2, 0.6, (5, 5)) * (np.arange(5) != LAKE)[:, None]
    cube = spectra[truth] + random.normal(0.002, 0.01, (*truth.shape, 5))
    segment(cube, tmp_path / "out", classes=4, tile_labels=False)
    taught = teach(tmp_path / "out", some_of_each(truth, [1, 2, 3, 4], 3))
    assert (taught.novelty.values[truth == LAKE] > 0.5).mean() < 0.1


def test_the_borders_between_like_classes_are_not_novel(tmp_path):
    random = np.random.default_rng(2)
    truth = np.kron(random.integers(1, 5, (4, 4)), np.ones((20, 20), int))
    cube = random.normal(0.3, 0.015, (5, 40))[truth] + random.normal(0, 0.01, (80, 80, 40))
    border, outer = (maximum_filter(truth, n) != minimum_filter(truth, n) for n in (3, 9))
    segment(cube, tmp_path / "out", classes=4, tile_labels=False)
    taught = teach(tmp_path / "out", some_of_each(truth * ~outer, [1, 2, 3, 4]))
    assert (taught.novelty.values[border] > 0.5).mean() < 0.1


def test_new_ground_has_little_confidence_after_clusters_are_applied(scene):
    cube, truth = scene
    segment(np.where((truth == LAKE)[..., None], np.nan, cube), "out", classes=3, tile_labels=False)
    confidence = apply("out", cube, "next").taught_confidence.values
    assert np.median(confidence[truth == LAKE]) < 0.1 < 0.8 < np.median(confidence[truth != LAKE])


def test_min_confidence_leaves_novel_pixels_unclassified_in_every_format(lake_untaught, cli):
    import pyogrio.raw

    for name in ("map.tif", "map.csv", "map.png", "map.gpkg"):
        done = cli("export", "out", name, "--min-confidence", 0.6)
        assert f"{lake_untaught.sum():,} pixels" in done.err
    with rasterio.open("map.tif") as file:
        np.testing.assert_array_equal(file.read(1) == 0, lake_untaught)
        cell = abs(file.transform.determinant)
    with open("map.csv", encoding="utf-8-sig") as file:
        *classes, last = csv.DictReader(file)
    assert (last["name"], int(last["pixels"])) == ("Unclassified", lake_untaught.sum())
    assert float(last["area_m2"]) == pytest.approx(cell * lake_untaught.sum(), rel=0.01)
    assert sum(int(row["pixels"]) for row in classes) == (~lake_untaught).sum()
    row, col = 13 * np.argwhere(lake_untaught)[0]
    assert Image.open("map.png").convert("RGBA").getpixel((col, row)) == (0, 0, 0, 255)
    assert set(pyogrio.raw.read("map.gpkg", layer="taught_labels")[3][0]) == {1, 2, 3}

    export("out", "lenient.tif", min_confidence=0)
    with rasterio.open("lenient.tif") as file:
        np.testing.assert_array_equal(file.read(1) == 0, lake_untaught)


def test_nodata_is_not_counted_as_unclassified(scene):
    cube, truth = scene
    cube = cube.astype(float)
    cube[:5], truth[:5] = np.nan, 0
    segment(cube, "out", classes=4, tile_labels=False)
    teach("out", some_of_each(truth, [1, 2, 3]))
    with open(export("out", "map.csv", min_confidence=0.6, min_pixels=3), encoding="utf-8") as file:
        assert int([*csv.reader(file)][-1][3]) == (truth == LAKE).sum()


@pytest.mark.parametrize("name", ["chances.tif", "chances.img"])
def test_probabilities_are_named_bands_that_sum_to_one(lake_untaught, name):
    legend("out", rename={"1": "oak, old", "3": "forêt"})
    taught = xr.open_zarr("out").load()
    for _ in range(2):  # it replaces its own file
        export("out", name, map="probabilities")
    with rasterio.open(name) as file:
        chances, names = file.read(), file.descriptions
    assert names == ("oak, old" if name.endswith("tif") else "oak; old", "2", "forêt")
    np.testing.assert_allclose(chances.sum(axis=0), 1, atol=1e-5)
    best = np.take_along_axis(chances, taught.taught_labels.values[None].astype(int) - 1, 0)[0]
    np.testing.assert_array_equal(best, chances.max(axis=0))
    np.testing.assert_array_equal(chances.argmax(axis=0) + 1, taught.taught_labels)
    land = ~lake_untaught
    np.testing.assert_allclose(best[land], taught.taught_confidence.values[land], atol=0.02)
    assert best[lake_untaught].max() < 0.6


@pytest.mark.parametrize(
    ("path", "options", "words"),
    [
        ("a.tif", {"min_confidence": 60}, "from 0 to 1"),
        ("a.tif", {"min_confidence": float("nan")}, "from 0 to 1"),
        ("a.tif", {"min_confidence": 0.5, "map": "confidence"}, "applies to taught_labels"),
        ("a.png", {"map": "probabilities"}, "a band for each class"),
    ],
)
def test_what_cannot_be_exported_is_refused(lake_untaught, path, options, words):
    with pytest.raises(InputError, match=words):
        export("out", path, **options)


def test_a_store_of_release_2_keeps_its_taught_map_until_its_answers_change(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests" / "release_2", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    before = xr.open_zarr("store.zarr").load()
    teach("store.zarr")
    legend("store.zarr", color={"reed": "gold"})
    with rasterio.open(export("store.zarr", "chances.tif", map="probabilities")) as file:
        likeliest = before.taught_class.values[file.read().argmax(axis=0)]
    np.testing.assert_array_equal(likeliest, before.taught_labels)
    export("store.zarr", "sure.tif", min_confidence=0.6)
    after = xr.open_zarr("store.zarr").load()
    assert after.taught_confidence.equals(before.taught_confidence) and "novelty" not in after
    assert "novelty" in teach("store.zarr", {(1, 1): "road"})


def test_apply_again_leaves_a_store_of_release_2_as_it_is(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests" / "release_2", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    before = xr.open_zarr("applied.zarr").load()
    assert apply("store.zarr", "scene.tif", "applied.zarr").novelty.equals(before.novelty)
    teach("store.zarr", {(1, 1): "road"})
    with pytest.raises(InputError, match="taught store was"):
        apply("store.zarr", "scene.tif", "applied.zarr")


def test_ground_that_the_source_shows_but_was_not_taught_stays_novel(placed_store):
    teach("out", some_of_each(placed_store, [1, 2]))
    novel = apply("out", "cube.npy", "next").novelty.values > 0.5
    np.testing.assert_array_equal(novel, placed_store > 2)
