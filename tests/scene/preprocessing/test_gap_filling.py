"""Pixels that lack some bands or dates."""

import numpy as np
import pytest
from scipy import ndimage

from dlss_dask import InputError, SceneDLSS, open_cube
from dlss_dask.evaluation.metrics import accuracy
from dlss_dask.scene.preprocessing.gap_filling import GapFiller
from tests.scenes import fields, real_scene, shared


def cloudy(cube, dates=6, share=0.2, seed=0):
    """Each group of bands has clouds of its own."""
    cube, rng = cube.astype(np.float32), np.random.default_rng(seed)
    for date in np.array_split(cube, dates, axis=2):
        field = ndimage.gaussian_filter(rng.normal(size=cube.shape[:2]), 5)
        date[field < np.quantile(field, share)] = np.nan
    return cube


@pytest.mark.parametrize("bands", [5, 60])
def test_gaps_get_the_true_gaussians_conditional_mean_though_no_row_is_whole(bands):
    rng = np.random.default_rng(0)
    units, loadings = 10.0 ** rng.integers(-3, 4, bands), rng.normal(size=(bands, 3))
    covariance = loadings @ loadings.T + 0.05 * np.eye(bands)
    whole = rng.multivariate_normal(np.zeros(bands), covariance, 2000)
    gone = rng.random(whole.shape) < 0.2
    gone[np.arange(2000), rng.integers(bands, size=2000)] = True
    whole, gone = (own[~gone.all(axis=1)] for own in (whole, gone))
    table = np.where(gone, np.nan, (whole + 7) * units)
    filled = GapFiller.fit(table, units).fill(table)[0]
    np.testing.assert_array_equal(filled[~gone], table[~gone])
    errors = [
        (row / units - 7)[out]
        - covariance[out][:, ~out] @ np.linalg.solve(covariance[~out][:, ~out], own[~out])
        for row, own, out in zip(filled[:200], whole, gone, strict=False)
    ]
    assert np.sqrt(np.mean(np.concatenate(errors) ** 2)) < 0.1  # of deviations near 1.7


def test_less_is_known_with_each_band_that_is_lost():
    table = fields()[0].reshape(-1, 12).astype(float)
    rows = np.where(np.tri(13, 12, -1, bool), np.inf, table[0])
    filled, known = GapFiller.fit(table, table[0]).fill(rows)
    assert known[0] == 1 and (np.diff(known) < 0).all() and known[-1] == 0
    assert np.isfinite(filled[:-1]).all() and np.isnan(filled[-1]).all()


def test_a_spike_and_a_band_that_the_sample_lacks_do_no_harm():
    whole = fields()[0].reshape(-1, 12).astype(np.float32)
    table = np.where(np.random.default_rng(0).random(whole.shape) < 0.2, np.nan, whole)
    table[0, 1], table[:, 5] = 3e38, np.nan
    filled = GapFiller.fit(table, np.full(12, 42.0)).fill(table)[0][1:]
    assert (filled[:, 5] == 42).all()
    assert (
        np.abs(np.delete(filled - whole[1:], 5, axis=1))[
            np.isnan(np.delete(table[1:], 5, axis=1))
        ].mean()
        < 30
    )


def test_a_scene_without_gaps_is_mapped_as_without_the_option():
    cube = fields()[0].astype(np.float32)
    cube[:5, :9] = np.nan
    plain, filled = (SceneDLSS(4, fill_gaps=fill).fit(cube) for fill in (False, True))
    np.testing.assert_array_equal(filled.labels_, plain.labels_)
    np.testing.assert_array_equal(filled.confidence_, plain.confidence_)
    assert filled.notes_ == plain.notes_ == []


def test_the_estimator_fills_in_predict_too():
    cube, truth = fields()
    fitted = SceneDLSS(4, fill_gaps=True).fit(cloudy(cube))
    assert accuracy(fitted.labels_, truth).oa > 0.98
    assert np.mean(fitted.predict(cloudy(cube, seed=1)) == fitted.labels_) > 0.98
    with pytest.raises(InputError, match="fill_gaps must be True or False"):
        SceneDLSS(fill_gaps="no").fit(cube)


def test_dates_that_are_never_seen_together_get_a_warning():
    cube = fields()[0].astype(np.float32)
    cube[:, :30, :6] = cube[:, 30:, 6:] = np.nan
    fitted = SceneDLSS(4, fill_gaps=True).fit(cube)
    assert fitted.labels_.all() and fitted.confidence_.max() < 0.7
    assert any("classes may follow the gaps" in note for note in fitted.notes_)


def test_twelve_cloudy_dates():
    folder = shared("situations/cloud_gaps")
    cube, truth = open_cube(folder / "scene.tif").values, np.load(folder / "truth.npy")
    assert accuracy(SceneDLSS(6, fill_gaps=True).fit_predict(cube), truth).oa >= 0.95


def test_a_real_scene_in_which_each_pixel_has_its_own_gaps():
    cube, truth = real_scene("pavia_u_crop")
    cube = np.where(np.random.default_rng(1).random(cube.shape) < 0.3, np.nan, cube)
    assert accuracy(SceneDLSS(3, fill_gaps=True).fit_predict(cube), truth).oa >= 0.98
