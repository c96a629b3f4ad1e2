"""Random states and subclasses, as scikit-learn has them."""

import numpy as np
import pytest
from sklearn.base import clone

from dlss_dask import DLSS, InputError, SceneDLSS, segment
from dlss_dask.diffusion.settings import Settings
from tests.scenes import fields

CUBE = fields()[0][:24, :30]


class Scaled(DLSS):
    def __init__(self, n_clusters=3, *, gain=2.0):
        super().__init__(n_clusters, diffusion_time=50)
        self.gain = gain

    def fit(self, X, y=None):
        return super().fit(X * self.gain)


class Coarse(SceneDLSS):
    def __init__(self, note="mine"):
        super().__init__(3, tile=16)
        self.note = note


def test_none_follows_numpys_global_seed_and_a_random_state_is_drawn_from(monkeypatch):
    monkeypatch.setattr(np.random, "randint", np.random.RandomState(5).randint)
    state = np.random.RandomState(5)
    seeds = [Settings.of(DLSS(), one).random_state for one in (None, None, state, state)]
    assert seeds[:2] == seeds[2:] and seeds[0] != seeds[1]
    fitted = DLSS(3, random_state=None).fit(CUBE)
    assert fitted.random_state is None and fitted.n_clusters_ == 3
    with pytest.raises(InputError, match="RandomState, or None"):
        DLSS(random_state="seed").fit(CUBE)


def test_a_subclass_may_have_more_and_fewer_parameters():
    wanted = DLSS(3, diffusion_time=50).fit(CUBE * 4)
    np.testing.assert_array_equal(clone(Scaled(gain=4)).fit(CUBE).embedding_, wanted.embedding_)
    assert set(Scaled().fit_active(CUBE, lambda row, col: 7, 2).labels_.flat) == {7}
    wanted = SceneDLSS(3, tile=16).fit_predict(CUBE)
    np.testing.assert_array_equal(clone(Coarse("yours")).fit_predict(CUBE), wanted)


def test_segment_takes_a_subclass_and_says_what_it_does_not_run(tmp_path, caplog):
    result = segment(CUBE, tmp_path / "out", estimator=Scaled())
    assert result.attrs["parameters"]["diffusion_time"] == 50 and "own fit" in caplog.text


@pytest.mark.parametrize("state", [None, np.random.RandomState(1)])
def test_the_same_call_of_segment_resumes_with_any_random_state(tmp_path, state):
    estimator = DLSS(random_state=state)
    first, second = (segment(CUBE, tmp_path / "out", estimator=estimator) for _ in range(2))
    assert first.attrs["run"] == second.attrs["run"]
