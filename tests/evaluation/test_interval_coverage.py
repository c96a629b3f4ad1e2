"""How often the 95% intervals hold the truth, above all for rare classes."""

import runpy

import numpy as np
import pytest
from scipy.stats import binomtest

from dlss_dask.evaluation.stratified import StratifiedSample
from tests.scenes import ROOT

BENCHMARK = runpy.run_path(str(ROOT / "benchmarks" / "intervals.py"))


@pytest.mark.parametrize("share", [0.005, 0.01, 0.05, 0.3])
@pytest.mark.parametrize(
    ("count", "classes", "omitted", "error"),
    [(500, 2, 0.002, 0.1), (250, 12, 0.02, 0.03), (100, 3, 0, 0.02)],
)
def test_every_interval_holds_the_truth_92_times_in_100(share, count, classes, omitted, error):
    matrix = BENCHMARK["population"](share, omitted, error, classes)
    found = BENCHMARK["trial"](matrix, count, 200)
    assert {figure: row[0] for figure, row in found.items() if row[0] < 0.92} == {}


def test_a_common_class_has_about_the_width_of_the_normal_interval():
    found = BENCHMARK["trial"](BENCHMARK["population"](0.3, 0.1, 0.2, 4), 500, 20)
    assert all(row[1] < 1.12 * row[3] for row in found.values())


@pytest.mark.parametrize("hits", [0, 1, 5, 100, 200])
def test_a_simple_random_sample_gets_the_interval_of_clopper_and_pearson(hits):
    found = StratifiedSample(np.zeros(200, int), np.array([10**8])).share(np.arange(200) < hits)
    assert found[2:] == pytest.approx(tuple(binomtest(hits, 200).proportion_ci()), rel=0.06)
