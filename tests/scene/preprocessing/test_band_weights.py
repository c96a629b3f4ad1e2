"""Bands in unlike units, and bands of noise."""

import numpy as np
import pytest
from scipy import ndimage

from dlss_dask import SceneDLSS, segment
from dlss_dask.evaluation.metrics import accuracy
from tests.scenes import fields, real_scene


def weighed_down(cube, count=4):
    return [note for note in SceneDLSS(count).fit(cube).notes_ if note.startswith("Weighed")]


@pytest.mark.parametrize("unit", [1e-9, 1e-4, 1, 1e6])
def test_a_band_in_any_unit_parts_the_classes_that_only_it_can(unit):
    cube, truth = fields(bands=6)
    cube = cube.astype(float)
    cube[truth == 4] += cube[truth == 3].mean(axis=0) - cube[truth == 4].mean(axis=0)
    index = 0.3 + 0.3 * (truth == 4) + np.random.default_rng(1).normal(0, 0.01, truth.shape)
    assert accuracy(SceneDLSS(4).fit_predict(np.dstack([cube, index * unit])), truth).oa > 0.99


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_elevation_gives_no_contours(unit):
    cube, truth = fields((96, 120), bands=6, noise=120)
    hills = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=truth.shape), 12)
    model = SceneDLSS(4).fit(np.dstack([cube, unit * (600 + 200 * hills / hills.std())]))
    assert accuracy(model.labels_, truth).oa > 0.98
    assert "band 6 " in model.notes_[0] and "no edges" in model.notes_[0]


@pytest.mark.parametrize(("level", "deviation"), [(3000, 3000), (0, 20_000), (0, 1)])
def test_noise_bands_are_named_by_their_numbers_in_the_input(tmp_path, level, deviation):
    cube, truth = fields(bands=16)
    cube = cube.astype(np.float32)
    cube[..., 9:11] = np.random.default_rng(1).normal(level, deviation, (*truth.shape, 2))
    cube[..., 4] = 0
    result = segment(cube, tmp_path / "out", classes=4, bands="2-15", tile_labels=False)
    assert accuracy(result.labels.values, truth).oa > 0.99
    assert [note[:23] for note in result.attrs["repairs"]] == ["Weighed down bands 9-10"]


@pytest.mark.parametrize(
    ("name", "bands"),
    [
        ("amazon_tm", [0, 1, 2, 3]), ("chiapas_etm", [1, 2, 3]), ("gewata", [1, 2, 3]),
        ("slovenia_s2", slice(None)), ("berlin_enmap", slice(None, None, 14)),
    ],
)  # fmt: skip
def test_a_lone_infrared_band_and_coarser_bands_keep_their_weight(name, bands):
    assert not weighed_down(real_scene(name)[0][:200, :200, bands])


def test_a_scene_of_noise_loses_no_band():
    assert not weighed_down(np.random.default_rng(0).random((40, 40, 14)))
