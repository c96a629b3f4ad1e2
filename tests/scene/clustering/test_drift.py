"""Classes are materials, and never contours of a smooth drift."""

import numpy as np
import pytest
from scipy import ndimage

from dlss_dask import SceneDLSS, apply, info, open_cube, segment
from dlss_dask.evaluation.metrics import accuracy
from tests.scenes import class_count, fields, real_scene, shared


def fitted(cube, truth, count=None):
    """The OA, with a backdrop (20) weighing half as much as all else, and the notes."""
    truth, backdrop = truth.astype(int), np.flatnonzero(truth == 20)
    model, others = (
        SceneDLSS(count or class_count(truth)).fit(cube),
        (truth > 0).sum() - backdrop.size,
    )
    truth.flat[np.random.default_rng(0).permutation(backdrop)[others // 2 :]] = 0
    return accuracy(model.labels_, truth).oa, " ".join(model.notes_)


def wide(shape, seed):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), shape[0] / 6)
    return (field - field.mean())[..., None] / field.std()


def island(seed):
    """Four kinds of field on a twelfth of a sea whose turbidity drifts."""
    random, (land, kinds) = np.random.default_rng(seed), fields(seed=seed, noise=250)
    land = ndimage.gaussian_filter(land + 30 * wide((48, 60), seed), 0.5, axes=(0, 1))
    water = np.linspace(900, 200, 12) + 80 * wide((180, 190), seed) * np.sin(np.arange(12) / 4)
    cube, truth = water + random.normal(0, 8, water.shape), np.full((180, 190), 20)
    cube[70:118, 30:90], truth[70:118, 30:90] = land, kinds
    return cube.astype(np.float32), truth


@pytest.mark.parametrize("count", [5, "auto"])
@pytest.mark.parametrize("seed", range(3))
def test_a_drifting_backdrop_is_one_class(seed, count):
    oa, notes = fitted(*island(seed), count)
    assert oa > 0.97 and "smooth drift over 92%" in notes


@pytest.mark.parametrize("seed", range(2))
def test_haze_over_every_class_is_set_aside(seed):
    cube, truth = real_scene("amazon_tm")
    tint = 0.15 * cube.mean(axis=(0, 1)) * np.linspace(1, 0, 6) ** 3
    oa, notes = fitted(cube + wide(truth.shape, seed) * tint, truth)
    assert oa > 0.95 and "smooth drift" in notes


def test_a_backdrop_stays_whole_among_many_classes():
    cube, truth = island(0)
    assert (SceneDLSS(30).fit_predict(cube)[truth == 20] == 1).mean() > 0.99


def test_auto_makes_no_stripes_of_two_materials_under_one_ramp():
    truth = 1 + (np.indices((100, 120))[1] >= 60)
    spectra = np.array([np.linspace(900, 1500, 10), np.linspace(2400, 1200, 10)])
    cube = spectra[truth - 1] * np.linspace(0.7, 1.3, 100)[:, None, None]
    labels = SceneDLSS().fit_predict(cube + np.random.default_rng(0).normal(0, 10, cube.shape))
    assert accuracy(labels, truth).oa > 0.99


def test_a_scene_that_is_all_drift_keeps_its_contours_and_warns():
    ramp = np.linspace(0, 1, 100)[:, None, None] * np.linspace(100, 600, 8)
    cube = 1000 + ramp + np.random.default_rng(0).normal(0, 4, (100, 90, 8))
    model = SceneDLSS(3).fit(cube)
    assert "no edge between them" in model.notes_[-1] and "set aside" not in str(model.notes_)
    assert [np.ptp(model.labels_[row]) for row in (5, 50, 95)] == [0, 0, 0]


@pytest.mark.parametrize("name", ["salinas_a", "jasper_ridge", "muufl_crop", "cave_superballs"])
def test_blurred_edges_and_mixtures_are_no_drift(name):
    notes = fitted(*real_scene(name))[1]
    assert "drift" not in notes and "no edge between" not in notes


@pytest.mark.parametrize(
    ("file", "least", "note"),
    [
        ("second_date/salami_day6/cube.npy", 0.98, "fine-grained"),
        ("situations/sea/scene.tif", 0.88, "smooth drift"),
        ("situations/tray/scene.tif", 0.95, "smooth drift"),
        ("situations/unlike_units/scene.tif", 0.9, "Weighed down band 7 "),
        ("situations/unlike_units/scaled.tif", 0.9, "Weighed down band 7 "),
        ("situations/noisy_bands/scene.tif", 0.86, "Weighed down bands 99-107 "),
    ],
)
def test_the_shared_situations(file, least, note):
    oa, notes = fitted(open_cube(shared(file)).values, np.load(shared(file).with_name("truth.npy")))
    assert oa >= least and note in notes


def test_outliers_do_not_take_the_classes_of_a_mixed_scene():
    assert fitted(*real_scene("berlin_enmap"))[0] > 0.52


def test_a_store_notes_the_drift_and_hands_its_classes_on(tmp_path):
    cube, truth = island(0)
    result = segment(cube, tmp_path / "a", classes=5, tile_labels=False)
    assert "smooth drift" in str(info(tmp_path / "a"))
    for name, options in (("same", {}), ("fewer", {"bands": "0-8"})):
        labels = apply(tmp_path / "a", cube[::-1], tmp_path / name, **options).labels.values[::-1]
        assert (labels == result.labels.values)[truth != 20].mean() > 0.98
        assert (labels == 1)[truth == 20].mean() > 0.99


@pytest.mark.parametrize("count", [2, 3])
def test_auto_says_two_and_three_for_textured_fields(count):
    cube, truth = fields((120, 120), count, noise=40, size=(25, 31))
    cube = ndimage.gaussian_filter(cube.astype(float), 0.7, axes=(0, 1))
    cube *= (
        1
        + 0.1
        * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=truth.shape), 2)[..., None]
    )
    assert SceneDLSS().fit(cube).n_clusters_ == count


def test_auto_keeps_dark_objects_apart():
    assert SceneDLSS().fit(np.load(shared("unlabelled/pompoms.npy"))).n_clusters_ >= 8


def test_a_field_of_widely_spread_spectra_stays_whole():
    cube = open_cube(shared("situations/thin_lines/scene.tif")).values
    assert fitted(cube, np.load(shared("situations/thin_lines/truth.npy")) % 90)[0] > 0.89


def test_auto_says_two_for_fat_and_meat():
    assert SceneDLSS().fit(real_scene("salami")[0]).n_clusters_ == 2
