"""The estimators against their papers' examples, and the sample that they rest on."""

import numpy as np
import pytest

from dlss_dask.evaluation.stratified import StratifiedSample, StratifiedSampler, allocate_sample


def test_the_worked_example_of_olofsson_and_others():
    counts = np.array([[66, 0, 5, 4], [0, 55, 8, 12], [1, 0, 153, 11], [2, 1, 9, 313]])
    mapped, truth = np.divmod(np.repeat(np.arange(16), counts.ravel()), 4)
    sample = StratifiedSample(mapped, np.array([200_000, 150_000, 3_200_000, 6_450_000]))
    right, every, hectares = mapped == truth, np.ones(640, bool), 900_000

    oa = sample.overall_accuracy(right, np.ones(640, bool))
    assert np.round([oa.value, oa.value - oa.low, oa.high - oa.value], 2).tolist() == [
        0.95,
        0.02,
        0.02,
    ]
    users = [sample.users_accuracy(mapped == k, truth == k, every) for k in range(4)]
    assert [round(one.value, 2) for one in users] == [0.88, 0.73, 0.93, 0.96]
    assert [round(1.96 * one.error, 2) for one in users] == [0.07, 0.10, 0.04, 0.02]
    producers = [sample.producers_accuracy(mapped == k, truth == k, every) for k in range(4)]
    assert [round(one.value, 2) for one in producers] == [0.75, 0.85, 0.93, 0.96]
    shares = [sample.share(truth == k) for k in range(4)]
    assert [round(one.value * hectares) for one in shares] == [21_158, 11_686, 285_770, 581_386]
    margins = [1.96 * one.error * hectares for one in shares]
    assert margins == pytest.approx([6158, 3756, 15_510, 16_282], abs=1.5)

    # The paper's equation 7, which has no finite population correction.
    rates = counts / counts.sum(axis=1, keepdims=True)
    terms = sample.sizes[:, None] ** 2 * rates * (1 - rates) / (counts.sum(axis=1)[:, None] - 1)
    for k, one in enumerate(producers):
        own, others = terms[k, k], terms[:, k].sum() - terms[k, k]
        variance = (1 - one.value) ** 2 * own + one.value**2 * others
        assert one.error == pytest.approx(variance**0.5 / (sample.sizes @ rates[:, k]), rel=1e-3)


def test_the_worked_example_of_stehman():
    mapped = np.array([*"AAAAAAABBBABBBBBBBBBBBCCCCCCBBDDDDDDDDDD"])
    truth = np.array([*"AAAAACBABCABBBBBAABBCCCCCDDBBADDDDDDDCCB"])
    sample = StratifiedSample(
        np.repeat(np.arange(4), 10), np.array([40_000, 30_000, 20_000, 10_000])
    )
    right, b = mapped == truth, (mapped == "B", truth == "B", np.ones(40, bool))
    assert sample.share(truth == "A")[:2] == pytest.approx((0.35, 0.082), abs=1e-3)
    assert sample.share(truth == "C")[:2] == pytest.approx((0.20, 0.064), abs=1e-3)
    assert sample.overall_accuracy(right, np.ones(40, bool))[:2] == pytest.approx(
        (0.63, 0.085), abs=1e-3
    )
    assert sample.users_accuracy(*b)[:2] == pytest.approx((0.574, 0.125), abs=1e-3)
    assert sample.producers_accuracy(*b).value == pytest.approx(0.794, abs=1e-3)


def test_a_sample_without_errors_proves_no_perfect_map_unless_it_is_everything():
    strata, every = np.repeat([0, 1], 50), np.ones(100, bool)
    sample, census = (
        StratifiedSample(strata, np.array([10**6, 10**6])),
        StratifiedSample(strata, np.array([50, 50])),
    )
    assert sample.overall_accuracy(every, every) == pytest.approx((1, 0, 0.963, 1), abs=2e-3)
    assert sample.share(strata == 0).low < 0.5 < sample.share(strata == 0).high
    assert census.overall_accuracy(np.arange(100) < 90, every) == pytest.approx((0.9, 0, 0.9, 0.9))
    assert sample.overall_accuracy(every, ~every) is None


def test_a_large_stratum_without_errors_or_with_one_answer_is_not_certain():
    strata, every = np.repeat([0, 1], 50), np.ones(100, bool)
    assert (
        StratifiedSample(strata, np.array([10**6, 10**4]))
        .overall_accuracy(np.arange(100) < 75, every)
        .low
        < 0.95
    )
    lone = StratifiedSample(np.repeat([0, 1], [1, 99]), np.array([10**6, 10**6]))
    assert lone.overall_accuracy(every, every).error == pytest.approx(0.25, abs=1e-3)


def test_rare_classes_get_a_floor_and_none_more_than_it_has():
    assert allocate_sample(np.array([90_000, 10_000, 200, 3]), 200).tolist() == [147, 25, 25, 3]
    assert allocate_sample(np.array([5, 3]), 200).tolist() == [5, 3]


def test_every_place_is_as_likely_and_windows_do_not_matter():
    places, hits = np.arange(100), np.zeros(100)
    for seed in range(500):
        whole, parts = (
            StratifiedSampler({0: 10, 1: 10}, seed),
            StratifiedSampler({0: 10, 1: 10}, seed),
        )
        whole.add(places, places % 2)
        for part in np.array_split(places[::-1], 3):
            parts.add(part, part % 2)
        assert whole.sample() == parts.sample()
        hits[[place for place, _ in whole.sample()]] += 1
    assert 65 < hits.min() < hits.max() < 135
