"""The scene-wide map: on one array, and from the pipeline."""

import numpy as np
import pytest
from scipy import ndimage
from sklearn.cluster import ward_tree

from dlss_dask import InputError, SceneDLSS, info, segment
from dlss_dask.evaluation.metrics import accuracy, align_labels
from dlss_dask.scene.in_memory import reduce_scene
from dlss_dask.scene.preprocessing.band_weights import band_weights
from dlss_dask.scene.preprocessing.mnf import MNF, patch_windows, patches_at
from dlss_dask.scene.reduction import landmarks
from dlss_dask.scene.reduction.nearest import nearest_rows
from dlss_dask.scene.reduction.superpixels import ward_groups
from dlss_dask.segmenting import sizing
from dlss_dask.tiling import Grid
from tests.scenes import class_count, fields, real_scene


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("indian_pines", 0.62), ("salinas_a", 0.95), ("jasper_ridge", 0.82),
        ("pavia_u_crop", 0.95), ("muufl_crop", 0.86), ("berlin_hymap", 0.6),
    ],
)  # fmt: skip
def test_accuracy_and_confidence_on_real_scenes(name, least):
    cube, truth = real_scene(name)
    scores = []
    for turn, tile in enumerate((64, 48, 32)):
        fitted = SceneDLSS(class_count(truth), tile=tile).fit(np.rot90(cube, turn))
        labels, confidence = (np.rot90(a, -turn) for a in (fitted.labels_, fitted.confidence_))
        wrong = (align_labels(labels, truth) != truth)[truth > 0]
        scores.append(1 - wrong.mean())
        sure = confidence[truth > 0] >= np.median(confidence[truth > 0])
        assert wrong[sure].mean() <= 0.8 * wrong.mean()
    assert np.mean(scores) >= least


@pytest.mark.parametrize("name", ["jasper_ridge", "pavia_u_crop", "muufl_crop"])
def test_auto_is_near_the_true_number_of_classes(name):
    cube, truth = real_scene(name)
    fitted = SceneDLSS().fit(cube)
    assert abs(fitted.n_clusters_ - class_count(truth)) <= 1
    assert fitted.candidates_[0][0] == fitted.n_clusters_ and len(fitted.candidates_) > 2


@pytest.mark.parametrize(
    "kind",
    [
        {}, {"noise": 0}, {"noise": 150}, {"classes": 2}, {"classes": 9, "size": (10, 10)},
        {"bands": 3}, {"shape": (1, 200), "classes": 3, "size": (70, 70)},
        {"shape": (6, 6), "classes": 2, "size": (6, 3)},
    ],
    ids=str,
)  # fmt: skip
def test_a_material_has_one_class_in_tiles_that_never_touch(kind):
    cube, truth = fields(**kind)
    assert accuracy(SceneDLSS(tile=16).fit_predict(cube), truth).oa > 0.99


def test_a_fine_grained_scene_is_mapped_by_material():
    """Two materials in specks, under a ring of other light."""
    random, (rows, cols) = np.random.default_rng(0), np.indices((120, 120))
    truth = 1 + (ndimage.gaussian_filter(random.normal(size=rows.shape), 1) > 0.1)
    ring = np.hypot(rows - 60, cols - 60)[..., None] > 45
    spectra = np.array([np.linspace(900, 1500, 12), np.linspace(2400, 1900, 12)])
    cube = ndimage.gaussian_filter(spectra[truth - 1], 0.5, axes=(0, 1)) * random.normal(
        1, 0.05, (120, 120, 1)
    )
    fitted = SceneDLSS(2).fit(
        cube + 60 * ring * np.sin(np.arange(12)) + random.normal(0, 5, cube.shape)
    )
    assert accuracy(fitted.labels_, truth).oa > 0.95


def test_salami_is_fat_and_meat():
    cube, truth = real_scene("salami")
    fitted = SceneDLSS(2).fit(cube)
    assert accuracy(fitted.labels_, truth).oa > 0.98 and "fine-grained" in fitted.notes_[0]


@pytest.mark.parametrize("name", ["jasper_ridge", "berlin_hymap"])
def test_a_scene_scores_alike_when_mirrored_past_the_cap(name):
    cube, truth = real_scene(name)
    pad, fit = [(0, 400 - size) for size in truth.shape], SceneDLSS(class_count(truth)).fit_predict
    large = np.pad(cube[..., ::3].astype(np.float32), [*pad, (0, 0)], "symmetric")
    large += np.random.default_rng(0).standard_normal(large.shape, np.float32) * large.std() / 100
    small = accuracy(fit(cube[..., ::3]), truth).oa
    assert accuracy(fit(large), np.pad(truth, pad, "symmetric")).oa > small - 0.03


def test_no_seams():
    cube = real_scene("jasper_ridge")[0]
    labels = SceneDLSS(4, tile=20).fit_predict(cube)
    changes = (labels[1:] != labels[:-1]).sum(axis=1) + (labels[:, 1:] != labels[:, :-1]).sum(
        axis=0
    )
    last = np.arange(19, 99, 20)
    assert changes[last].mean() <= 1.15 * changes[[last - 2, last + 2]].mean()


@pytest.fixture
def low_cap(monkeypatch):
    """Makes a small scene take the path of a large one."""
    monkeypatch.setattr(landmarks, "SAMPLED", 300)
    monkeypatch.setattr(landmarks, "OUTLYING", 40)
    monkeypatch.setattr(landmarks, "_STAGE", 100)


def test_a_rare_material_survives_the_cap(low_cap):
    cube, truth = fields((256, 256), size=(40, 50))
    patch = np.s_[60:68, 28:36]  # 0.1% of the scene, across a corner of four tiles
    cube[patch] = cube[patch][..., ::-1] + 500
    assert len(reduce_scene(cube.astype(np.float32), (32, 32)).nodes.means) < 400
    for count in (5, "auto"):
        labels = SceneDLSS(count, tile=32).fit_predict(cube)
        assert (labels[patch] == 5).all() and (labels == 5).sum() == 64
        assert accuracy(labels, truth).oa > 0.99


def test_the_pipeline_equals_the_estimator_whatever_the_blocks(tmp_path, low_cap, monkeypatch):
    cube = real_scene("indian_pines")[0][:100, :90, ::4].astype(np.float32)
    cube[:20, :30], cube[..., 7] = np.nan, 0
    fitted = SceneDLSS(5, tile=16).fit(cube)
    for blocks in (1, 6, 100):
        monkeypatch.setattr(sizing, "_FEWEST_BLOCKS", blocks)
        result = segment(cube, tmp_path / str(blocks), classes=5, tile=16)
        np.testing.assert_array_equal(result.labels, fitted.labels_)
        np.testing.assert_array_equal(result.confidence, fitted.confidence_)
    assert not fitted.labels_[:20, :30].any() and fitted.labels_[20:].all()
    assert 0 <= fitted.confidence_.min() < fitted.confidence_.max() <= 1

    sizes = np.bincount(fitted.labels_.ravel())[1:]
    assert result.class_pixels.values.tolist() == sorted(sizes, reverse=True) == sizes.tolist()
    assert 7 not in result.band
    expected = cube[fitted.labels_ == 2].mean(axis=0, dtype=float)[result.band]
    np.testing.assert_allclose(result.class_spectrum.sel({"class": 2}), expected, rtol=1e-5)


def test_another_number_of_classes_reuses_the_tile_work(scene):
    first = segment("cube.npy", "out.zarr", tile=20).load()
    assert info("out.zarr")["classes"] == 4 and info("out.zarr")["runners_up"]
    seen = []
    second = segment("cube.npy", "out.zarr", tile=20, classes=3, progress=seen.append)
    assert {step.done == step.total for step in seen if step.phase == "tiles"} == {True}
    assert second.tile_seconds.equals(first.tile_seconds) and second.sizes["class"] == 3
    np.testing.assert_array_equal(second.labels, SceneDLSS(3, tile=20).fit_predict(scene[0]))
    assert segment("cube.npy", "out.zarr", tile=20).labels.equals(first.labels)


@pytest.mark.parametrize(
    ("cube", "found"),
    [
        (np.ones((9, 9, 3)), 1),
        (np.full((5, 5, 3), np.nan), 0),
        (np.arange(8.0).reshape(1, 2, 4), 2),
    ],
)
def test_degenerate_scenes(cube, found):
    assert [SceneDLSS(count).fit(cube).n_clusters_ for count in (3, "auto")] == [found, found]


@pytest.mark.parametrize("scale", [1e-200, 1e-4, 1e200])
def test_units_do_not_matter(scale):
    cube, truth = fields()
    assert accuracy(SceneDLSS(4).fit_predict(cube * scale), truth).oa == 1


def test_a_table_is_refused():
    with pytest.raises(InputError, match="image"):
        SceneDLSS().fit(np.ones((10, 3)))


def test_merging_along_all_pairs_is_wards_method():
    points = np.random.default_rng(0).normal(size=(40, 3))
    groups = [{i} for i in range(40)]
    for one, two in ward_tree(points)[0][:35]:
        groups.append(groups[one] | groups[two])
        groups[one] = groups[two] = None
    found = ward_groups(points, np.ones(40), np.transpose(np.triu_indices(40, 1)), 5)
    assert all(len(set(found[list(group)])) == 1 for group in groups if group) and found.max() == 4


def test_features_lead_back_to_spectra():
    cube = real_scene("crop")[0].astype(np.float32)
    windows = patch_windows(cube, Grid.of_tiles((50, 25), (64, 64)), 0)
    patches = patches_at(cube, windows)
    projection = MNF.fit(patches, band_weights(patches).scale)
    rebuilt = projection.spectra(projection.features(cube))
    assert np.abs(rebuilt / cube - 1).mean() < 0.01


@pytest.mark.parametrize(("count", "others"), [(1, 1), (3, 17), (70, 16), (333, 500)])
def test_nearest_rows_equals_a_full_search(count, others):
    random = np.random.default_rng(count)
    points, known = (random.normal(0, (9, 3, 1), (n, 3)).astype("f4") for n in (count, others))
    points[0, 0], known[-1] = 300, known[0]
    gaps = np.linalg.norm(points[:, None].astype(float) - known, axis=2)
    found = gaps[np.arange(count), nearest_rows(points, known)]
    np.testing.assert_allclose(found, gaps.min(axis=1), atol=1e-3)
