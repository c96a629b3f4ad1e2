"""`DLSS` on the paper's scenes, on degenerate input, and as a scikit-learn estimator."""

import doctest

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist
from sklearn.utils.estimator_checks import check_estimator

from dlss_dask import DLSS, InputError
from dlss_dask.diffusion import estimator
from dlss_dask.evaluation.metrics import accuracy
from tests.scenes import class_count, fields, real_scene

CHANGES = {
    "plain": lambda a: a,
    "mirrored": lambda a: a[:, ::-1],
    "upside down": lambda a: a[::-1],
    "transposed": lambda a: a.swapaxes(0, 1),
    "scaled": lambda a: a * 1e-4 if a.ndim == 3 else a,
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(("name", "dl"), [("crop", 0.60), ("salinas_a", 0.82)])
def test_the_papers_accuracy(name, dl, change):
    cube, truth = map(CHANGES[change], real_scene(name))
    count = class_count(truth)
    assert accuracy(DLSS(count).fit_predict(cube), truth).oa >= 0.84
    assert accuracy(DLSS(count, spatial_radius=0).fit_predict(cube), truth).oa >= dl


def test_a_table_is_labelled_by_dl():
    cube, _ = real_scene("crop")
    table = DLSS(3).fit(cube.reshape(-1, 200))
    assert table.modes_.shape == (3,)
    assert (table.labels_ == DLSS(3, spatial_radius=0).fit_predict(cube).ravel()).all()


def test_auto_finds_clear_classes_and_several_in_a_real_tile():
    cube, truth = fields()
    assert accuracy(DLSS().fit_predict(cube), truth).oa == 1
    sizes = np.bincount(DLSS().fit_predict(real_scene("indian_pines")[0][:64, :64]).ravel())
    assert sizes.max() < 0.9 * sizes.sum()


def test_nodata_has_no_effect_on_other_pixels():
    cube = real_scene("crop")[0].astype(np.float32)
    padded = np.pad(cube, ((2, 0), (0, 3), (0, 0)), constant_values=1e9)
    padded[:2, :, 5], padded[:, -3:, 0] = np.nan, np.inf
    for voters in ("labelled", "all"):
        labels = DLSS(3, consensus=voters).fit_predict(padded)
        assert not labels[:2].any() and not labels[:, -3:].any()
        assert (labels[2:, :-3] == DLSS(3, consensus=voters).fit_predict(cube)).all()


def test_dead_bands_are_dropped_first():
    cube, _ = fields()
    dead = np.dstack([np.full(cube.shape[:2], value) for value in (np.nan, 0, 7)])
    dead[3, 3, 2] = np.nan
    assert (DLSS(4).fit_predict(np.dstack([dead, cube])) == DLSS(4).fit_predict(cube)).all()


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_units(scale):
    cube, truth = fields()
    assert accuracy(DLSS(4).fit_predict(cube * scale), truth).oa > 0.95


def test_masked_arrays_and_named_axes():
    cube, _ = fields()
    assert not DLSS(4).fit_predict(np.ma.masked_where(cube > -1, cube)).any()
    named = xr.DataArray(cube.transpose(2, 0, 1), dims=("band", "y", "x"))
    assert (DLSS(4).fit_predict(named) == DLSS(4).fit_predict(cube)).all()


@pytest.mark.parametrize("count", [3, "auto"])
@pytest.mark.parametrize(
    ("cube", "classes", "fallback"),
    [
        (np.full((5, 5, 3), np.nan), {0}, "empty"),
        (np.full((30, 30, 3), 2.0), {1}, "constant"),
        (np.zeros((4, 4, 3)), {1}, "constant"),
        (np.ones((1, 1, 3)), {1}, "constant"),
        (np.arange(6.0).reshape(1, 2, 3), {1, 2}, "fewer_neighbors"),
    ],
)
def test_degenerate_tiles(cube, classes, fallback, count):
    fitted = DLSS(count).fit(cube)
    assert set(fitted.labels_.ravel()) == classes
    assert fallback in fitted.fallbacks_


@pytest.mark.parametrize("shape", [(1, 200), (200, 1)])
def test_one_pixel_wide(shape):
    cube, truth = fields(shape, classes=3, size=(70, 70))
    assert accuracy(DLSS(3).fit_predict(cube), truth).oa == 1


def test_fewer_distinct_spectra_than_classes():
    cube, truth = fields(classes=3, noise=0)
    fitted = DLSS(6, spatial_radius=0).fit(cube)
    assert fitted.n_clusters_ == 3 and "fewer_classes" in fitted.fallbacks_
    assert accuracy(fitted.labels_, truth).oa == 1


def test_more_components_than_eigenvectors():
    cube, truth = fields((60, 60), classes=12, size=(5, 5), noise=5)
    fitted = DLSS(12, n_eigenvectors=3, spatial_radius=0).fit(cube)
    assert "disconnected" in fitted.fallbacks_
    assert accuracy(fitted.labels_, truth).oa == 1


@pytest.mark.parametrize(
    "wrong",
    [
        {"n_clusters": 0}, {"n_clusters": 256}, {"n_clusters": 2.5}, {"n_clusters": "many"},
        {"n_neighbors": 0}, {"sigma": 0}, {"sigma": np.nan}, {"diffusion_time": -1},
        {"spatial_radius": -1}, {"consensus": "some"}, {"n_eigenvectors": 1},
    ],
)  # fmt: skip
def test_an_impossible_parameter_is_named(wrong):
    with pytest.raises(InputError, match=f"{next(iter(wrong))} must be .*; got"):
        DLSS(**wrong).fit(np.ones((3, 3, 3)))


@pytest.mark.parametrize("data", [np.ones(5), np.ones((2,) * 4), np.ones((0, 3, 3)), [["a"]]])
def test_a_wrong_shape_or_type_is_refused(data):
    with pytest.raises(InputError):
        DLSS().fit(data)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_checks():
    by_design = {"check_clustering": "classes count from 1, since 0 is nodata"}
    results = check_estimator(DLSS(), expected_failed_checks=by_design)
    assert sum(result["status"] == "passed" for result in results) > 30


def test_the_docstring_example():
    assert doctest.testmod(estimator) == (0, 4)


def test_algorithm_3_asks_for_the_smallest_f_t():
    cube, truth = real_scene("crop")
    fitted = DLSS(3).fit_active(cube, lambda row, col: truth[row, col], 5, mask=truth > 0)
    embedding = fitted.embedding_.reshape(1250, -1)
    first, second = np.sort(cdist(embedding, fitted.embedding_[tuple(fitted.modes_.T)]))[:, :2].T
    gaps = np.where(truth.ravel() > 0, second - first, np.inf)
    assert (
        np.ravel_multi_index(fitted.queries_[3:].T, truth.shape).tolist()
        == np.argsort(gaps)[:5].tolist()
    )
    asked = tuple(fitted.queries_.T)
    assert (fitted.labels_[asked] == truth[asked]).all()
    assert accuracy(fitted.labels_, truth, match=False).oa > 0.8
