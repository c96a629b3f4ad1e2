"""Classes by the shape of spectra, whatever their brightness."""

import numpy as np
import pytest
from scipy import ndimage

from dlss_dask import InputError, SceneDLSS, open_cube
from dlss_dask.evaluation.metrics import accuracy
from tests.scenes import fields, real_scene, shared


def shaded(cube, seed=0):
    """As on hills in a low sun."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=cube.shape[:2]), 4)
    return (cube * 1.5 ** (field / field.std())[..., None]).astype(np.float32)


def oa(cube, truth, normalize="brightness"):
    model = SceneDLSS(np.unique(truth[truth > 0]).size, normalize=normalize)
    return accuracy(model.fit_predict(cube), truth).oa


@pytest.mark.parametrize(("name", "least"), [("terrain", 0.97), ("round_objects", 0.9)])
def test_the_shared_situations(name, least):
    folder = shared(f"situations/{name}")
    assert oa(open_cube(folder / "scene.tif").values, np.load(folder / "truth.npy")) >= least


def test_shade_on_a_real_scene():
    cube, truth = real_scene("pavia_u_crop")
    assert oa(shaded(cube), truth) > 0.98 > 0.9 > oa(shaded(cube), truth, None)


def test_water_that_is_only_noise_about_zero_is_one_class():
    cube, truth = fields()
    cube, truth = shaded(cube), truth.copy()
    cube[:16], truth[:16] = np.random.default_rng(0).normal(0, 25, cube[:16].shape), 5
    cube[3:5, 3:5] = 0
    assert oa(cube, truth) > 0.98


@pytest.mark.parametrize("shape", [(1, 1, 3), (9, 9, 1), (1, 30, 2)])
@pytest.mark.parametrize("spread", [0, 1])
def test_degenerate_scenes_get_a_map(shape, spread):
    cube = np.random.default_rng(0).normal(0, spread, shape)
    assert SceneDLSS(2, normalize="brightness", fill_gaps=True).fit_predict(cube).all()


def test_another_word_is_refused():
    with pytest.raises(InputError, match='normalize must be "brightness"'):
        SceneDLSS(normalize=True).fit(fields()[0])
