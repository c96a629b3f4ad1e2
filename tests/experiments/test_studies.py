"""`study` and `curves`."""

from pathlib import Path

import dlss_dask
from dlss_dask.evaluation.metrics import accuracy
from dlss_dask.storage.location import Location
from tests.scenes import real_scene


def test_a_study_equals_separate_fits_and_may_go_to_a_url(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cube, truth = real_scene("crop")
    found = dlss_dask.study(cube, "memory://studies", truth)
    assert list(found["diffusion_time"]) == list(range(101)) and not list(tmp_path.iterdir())
    assert Location(found["picture"]).read(4) == b"\x89PNG"
    for name, value in (("diffusion_time", 0), ("diffusion_time", 77), ("spatial_radius", 6)):
        labels = dlss_dask.DLSS(3, **{name: value}).fit_predict(cube)
        assert found[name][value] == accuracy(labels, truth).oa


def test_learning_curves(tmp_path):
    cube, truth = real_scene("crop")
    found = dlss_dask.curves(cube[..., ::4], tmp_path, truth, rounds=3)
    curves = found["oa"]
    assert len(curves) == 7 and Path(found["picture"]).exists()
    assert curves["scene"][9] > max(curves["scene, random pixels"][9], *curves["EPF, 1%"].values())
