"""The consensus mends confused classes and leaves clean borders alone."""

import numpy as np
import pytest

from dlss_dask import DLSS
from dlss_dask.diffusion.labelling import two_stage
from dlss_dask.evaluation.metrics import accuracy
from tests.diffusion import naive
from tests.scenes import class_count, fields


@pytest.mark.parametrize(
    "scene",
    [
        *({"seed": seed} for seed in range(6)),
        {"size": (1, 17)}, {"size": (48, 2)}, {"size": (1, 1)}, {"size": (1, 3), "classes": 7},
        {"size": (2, 2), "shape": (47, 59), "classes": 5},
        {"classes": 2}, {"classes": 9}, {"bands": 3}, {"bands": 100}, {"noise": 0}, {"noise": 100},
    ],
    ids=str,
)  # fmt: skip
def test_clean_fields_are_right(scene):
    cube, truth = fields(**scene)
    assert accuracy(DLSS(class_count(truth)).fit_predict(cube), truth).oa >= 0.99


def test_answers_leave_clean_fields_right():
    cube, truth = fields()
    assert (DLSS(4).fit_active(cube, lambda *at: truth[at], 5).labels_ == truth).all()


def tree_of(spectral, rng):
    """(order, parent, seeds) of a random tree whose DL labels are `spectral`."""
    order, seeds = rng.permutation(spectral.size), np.zeros(spectral.size, np.int32)
    parent = np.full(spectral.size, order[0])
    for own in np.unique(spectral):
        members = order[spectral.ravel()[order] == own]
        parent[members[1:]] = members[rng.integers(np.arange(1, members.size))]
        seeds[members[0]] = own
    return order, parent, seeds


def test_an_overruled_speck_does_not_take_its_descendants_along():
    truth = np.repeat([[1] * 10 + [2] * 10], 20, axis=0)
    spectral = truth.copy()
    spectral[5, 3] = 2
    order = np.r_[0, 19, 104, 103, np.setdiff1d(np.arange(400), [0, 19, 104, 103])]
    parent, seeds = np.where(spectral.ravel() == 1, 0, 103), np.zeros(400, np.int32)
    parent[[19, 103]], seeds[[0, 19]] = (0, 19), (1, 2)
    assert (two_stage(order, parent, seeds, truth > 0, 3, False) == truth.ravel()).all()


def test_a_clean_class_keeps_its_border_with_two_confused_ones():
    rng = np.random.default_rng(0)
    spectral = np.where(rng.random((30, 30)) < 0.1, 2, 1)
    spectral[:, 13:18] = [1, 1, 3, 1, 1]
    labels = two_stage(*tree_of(spectral, rng), spectral > 0, 3, False).reshape(30, 30)
    assert ((labels == 3) == (spectral == 3)).all()
    assert (labels == 2).sum() < (spectral == 2).sum() / 2


@pytest.mark.parametrize("everyone_votes", [False, True])
@pytest.mark.parametrize("wrong", [0, 0.01, 0.03, 0.1, 0.4, 1])
def test_the_labels_equal_the_naive_ones_at_any_share_of_specks(wrong, everyone_votes):
    rng = np.random.default_rng(0)
    spectral = fields((24, 30), 8, size=(6, 8))[1]
    spectral = np.where(rng.random((24, 30)) < wrong, rng.integers(1, 9, (24, 30)), spectral)
    order, parent, seeds = tree_of(spectral, rng)
    expected = naive.label(order, parent, np.argsort(seeds)[-8:], (24, 30), 2, everyone_votes)
    found = two_stage(order, parent, seeds, spectral > 0, 2, everyone_votes)
    np.testing.assert_array_equal(found, expected.ravel())
