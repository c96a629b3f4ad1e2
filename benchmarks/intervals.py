"""Coverage and width of a validation sample's 95% intervals, on maps whose errors are known.

Usage: python benchmarks/intervals.py [DRAWS]
"""

import sys
from collections import defaultdict
from itertools import product

import numpy as np

from dlss_dask.evaluation.stratified import StratifiedSample, allocate_sample

PIXELS = 10**6
SHARES = (0.005, 0.01, 0.05, 0.3)
FIGURES = ("OA", "area", "user's", "producer's")


def population(share, omitted, error, classes):
    """Pixels by map class and true class. Class 0 has `share` of the map.

    `omitted` of the other classes' pixels belong to it, and `error` of each class to the others.
    """
    rest = 1 / np.arange(1, classes)
    sizes = PIXELS * np.r_[share, (1 - share) * rest / rest.sum()]
    rates = np.tile(sizes, (classes, 1)) * (1 - np.eye(classes))
    rates[:, 0] = 0
    rates *= error / np.maximum(rates.sum(axis=1, keepdims=True), 1)
    rates[1:, 0] = omitted
    np.fill_diagonal(rates, 1 - rates.sum(axis=1))
    return np.rint(sizes[:, None] * rates).astype(int)


def trial(matrix, count, draws, seed=0):
    """For OA and class 0: coverage and mean width, then those of ±1.96 standard errors."""
    sizes, random, found = matrix.sum(axis=1), np.random.default_rng(seed), defaultdict(list)
    counts, own, hits = allocate_sample(sizes, count), matrix[:, 0].sum(), matrix[0, 0]
    truths = np.trace(matrix) / sizes.sum(), own / sizes.sum(), hits / sizes[0], hits / own
    mapped = np.repeat(np.arange(len(sizes)), counts)
    sample, every = StratifiedSample(mapped, sizes), np.ones(count, bool)
    for _ in range(draws):
        cells = np.concatenate(list(map(random.multivariate_hypergeometric, matrix, counts)))
        true = np.repeat(np.arange(matrix.size) % len(sizes), cells)
        estimates = (
            sample.overall_accuracy(mapped == true, every),
            sample.share(true == 0),
            sample.users_accuracy(mapped == 0, true == 0, every),
            sample.producers_accuracy(mapped == 0, true == 0, every),
        )
        for figure, truth, one in zip(FIGURES, truths, estimates, strict=True):
            if one:
                low, high = np.clip(one.value + np.array([-1.96, 1.96]) * one.error, 0, 1)
                ours = one.low <= truth <= one.high, one.high - one.low
                found[figure].append([*ours, low <= truth <= high, high - low])
    return {figure: np.mean(rows, axis=0) for figure, rows in found.items()}


if __name__ == "__main__":
    draws = int(sys.argv[1]) if sys.argv[1:] else 200
    print("500 pixels, 4 classes, 10% errors, 0.2% of the rest in the class: coverage, width")
    for share in SHARES:
        for figure, row in trial(population(share, 0.002, 0.1, 4), 500, draws).items():
            print(
                f"{share:5.1%} {figure:10} {row[0]:6.1%} {row[1]:6.2%}"
                f"   ±1.96 SE: {row[2]:6.1%} {row[3]:6.2%}"
            )
    designs = [(100, 2, 0.05), (300, 8, 0.25), (500, 16, 0.02), (2000, 4, 0.1)]
    cases = list(product(SHARES, (0, 0.0005, 0.006, 0.03), designs))
    results = [
        trial(population(share, omitted, error, classes), count, draws, seed)
        for seed, (share, omitted, (count, classes, error)) in enumerate(cases)
    ]
    print(f"\n{len(cases)} other maps and sample sizes: least and mean coverage")
    for figure in FIGURES:
        rows = np.array([result[figure] for result in results])
        sound = rows[(rows[:, 2] >= 0.93) & (rows[:, 3] > 1e-6)]
        print(
            f"{figure:10} {rows[:, 0].min():6.1%} {rows[:, 0].mean():6.1%}"
            f"   ±1.96 SE: {rows[:, 2].min():6.1%} {rows[:, 2].mean():6.1%}; where that holds 93%,"
            f" ours is {np.median(sound[:, 1] / sound[:, 3]):.2f} times as wide"
        )
