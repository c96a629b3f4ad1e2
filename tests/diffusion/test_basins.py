"""The rule for K in the tiles of `segment`."""

import numpy as np
import pytest
from scipy.io import loadmat

from dlss_dask import DLSS, score, segment
from dlss_dask.diffusion.basins import DIFFUSION_TIME, count_by_basins, explained_variance
from dlss_dask.diffusion.method import cluster, dlss
from dlss_dask.diffusion.settings import Settings
from dlss_dask.evaluation.metrics import accuracy
from tests.scenes import fields, real_scene, shared

NOISE = np.random.default_rng(0).random((24, 24, 5))


def test_merged_basins_are_the_classes_of_dl_for_each_k():
    found = dlss(real_scene("indian_pines")[0][:40, :40], Settings())
    points, expected = found.geometry.diffusion.coordinates(DIFFUSION_TIME), []
    for count in range(1, 10):
        labels = cluster(found.geometry, Settings(count, spatial_radius=0)).labels
        means = np.array([points[labels == label].mean(axis=0) for label in range(1, count + 1)])
        expected.append(means[labels - 1].var(axis=0).sum())
    np.testing.assert_allclose(explained_variance(found.geometry, found.tree), expected, atol=1e-9)


@pytest.mark.parametrize("classes", [2, 3, 5, 7])
@pytest.mark.parametrize("noise", [0, 25])
def test_distinct_fields_are_counted(classes, noise):
    cube, truth = fields((64, 64), classes, noise=noise)
    found = dlss(cube, Settings(), count_by_basins)
    assert found.modes.size == classes
    assert accuracy(found.label_map, truth).oa == 1


@pytest.mark.parametrize(
    ("tile", "count"),
    [
        (NOISE * np.nan, 0),
        (NOISE * 0, 1),
        (NOISE[:1, :1], 1),
        (NOISE[:1, :2], 2),
        (NOISE[:2, :5], 2),
        (np.tile(NOISE[:1, :3], (9, 4, 1)), 3),
    ],
    ids=["empty", "constant", "one pixel", "two pixels", "ten pixels", "three spectra"],
)
def test_degenerate_tiles(tile, count):
    found = dlss(tile, Settings(), count_by_basins)
    assert found.modes.size == found.label_map.max() == count
    assert "fewer_classes" not in found.fallbacks


@pytest.mark.parametrize(
    "options",
    [{}, {"n_neighbors": 1}, {"n_eigenvectors": 2}, {"diffusion_time": 0}, {"sigma": 1e-9}],
    ids=str,
)
def test_the_map_is_the_estimators_for_the_k_chosen(options):
    tile = np.repeat(NOISE, 2, axis=0)
    tile[5:9, 3:20] = np.nan
    found = dlss(tile, Settings(**options), count_by_basins)
    assert 2 <= found.modes.size <= 9
    np.testing.assert_array_equal(
        found.label_map, DLSS(found.modes.size, **options).fit_predict(tile)
    )


def test_segment_finds_the_fields_of_salinas_a_and_the_estimator_keeps_the_papers_rule(tmp_path):
    cube, truth = (shared(f"formats/mat_v5/SalinasA_{part}.mat") for part in ("corrected", "gt"))
    assert score(segment(cube, tmp_path / "out"), truth)["tile_labels"]["oa"] > 0.88
    assert DLSS().fit(loadmat(cube)["salinasA_corrected"]).n_clusters_ == 2
