import numpy as np
import pytest
from sklearn import metrics

from dlss_dask.evaluation.metrics import accuracy, align_labels


@pytest.mark.filterwarnings("ignore:y_pred contains classes")
@pytest.mark.parametrize("clusters", [2, 4, 7])
def test_scores_equal_scikit_learns(clusters):
    rng = np.random.default_rng(clusters)
    truth = rng.choice([0, 2, 5, 9, 30], 500)
    labels = np.where(rng.random(500) < 0.7, truth, rng.integers(0, 50, 500)) % clusters + 1
    pair = truth[truth > 0], align_labels(labels, truth)[truth > 0]
    expected = [
        metrics.accuracy_score(*pair),
        metrics.balanced_accuracy_score(*pair),
        metrics.cohen_kappa_score(*pair),
        np.count_nonzero(truth),
    ]
    assert list(accuracy(labels, truth)) == pytest.approx(expected)


def test_matching_can_be_left_out():
    truth = np.array([1, 1, 2, 2])
    assert accuracy(3 - truth, truth).oa == 1
    assert accuracy(3 - truth, truth, match=False).oa == 0
