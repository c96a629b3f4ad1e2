"""Stratified random sampling of a map, window by window, and the estimates from such a sample.

The estimators are those of Stehman (2014), "Estimating area and map accuracy for stratified random
sampling when the strata are different from the map classes". Where the strata are the classes,
they equal those of Olofsson and others (2014), "Good practices for estimating area and assessing
accuracy of land change", but for the finite population correction.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

Z = 1.96
"""Standard errors to either side in a 95% interval."""
FEW_ERRORS = 25
"""With fewer errors, ±Z standard errors holds the true OA as seldom as 90 times in 100."""
_MAX_VARIANCE = 0.25
"""That of a yes or no. It stands in where a single answer can show none."""
_NO_ERROR = 1e-9
"""A standard error below this is rounding."""
MIN_PER_STRATUM = 2
"""Pixels in a stratum. With fewer it has no variance."""
FLOOR = 50
"""Pixels for a rare class, if the sample is large enough; Olofsson and others advise 50 to 100."""
FLOOR_SHARE = 0.5
"""The most of a sample that floors take. The rest follows area, which is best for OA."""


def allocate_sample(sizes: np.ndarray, count: int) -> np.ndarray:
    """How many of `count` pixels each stratum gets: in proportion to its size, above a floor."""
    floor = min(max(int(count * FLOOR_SHARE / len(sizes)), MIN_PER_STRATUM), FLOOR)
    shares = np.minimum(sizes, floor)
    for _ in range(min(count, int(sizes.sum())) - int(shares.sum())):
        shares[np.argmax(np.where(shares < sizes, sizes / (shares + 0.5), 0))] += 1
    return np.asarray(shares)


def random_keys(indices: np.ndarray, seed: int) -> np.ndarray:
    """A random number for each index, whatever others are asked for: SplitMix64's output there."""
    start = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    mixed = indices.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + start
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ mixed >> np.uint64(shift)) * np.uint64(factor)
    return np.asarray(mixed ^ mixed >> np.uint64(31))


class StratifiedSampler:
    """A reservoir of each stratum's lowest random keys, so windows and order do not matter."""

    def __init__(self, wanted: dict[int, int], seed: int) -> None:
        self._wanted, self._seed = wanted, seed
        self._kept = {stratum: np.zeros(0, np.int64) for stratum in wanted}

    def add(self, indices: np.ndarray, strata: np.ndarray) -> None:
        for stratum in np.unique(strata).tolist():
            own = np.concatenate([self._kept[stratum], indices[strata == stratum]])
            if len(own) > (count := self._wanted[stratum]):
                own = own[np.argpartition(random_keys(own, self._seed), count)[:count]]
            self._kept[stratum] = own

    def sample(self) -> list[tuple[int, int]]:
        """(index, stratum), shuffled: the order tells nothing, and any first part is a sample."""
        found = sorted((p, stratum) for stratum, own in self._kept.items() for p in own.tolist())
        return [found[at] for at in np.random.default_rng(self._seed).permutation(len(found))]


class Estimate(NamedTuple):
    """A share, its standard error and its 95% interval."""

    value: float
    error: float
    low: float
    high: float


def _wald(value: float, error: float) -> Estimate:
    """With the normal approximation's interval, cut to 0 and 1."""
    return Estimate(value, error, max(value - Z * error, 0.0), min(value + Z * error, 1.0))


def _wilson(share: float, count: float) -> tuple[float, float]:
    """Wilson's interval, which keeps a width at 0 and 1."""
    if math.isinf(count):
        return share, share
    centre = share + Z**2 / (2 * count)
    half = Z * math.sqrt(share * (1 - share) / count + (Z / (2 * count)) ** 2)
    low, high = ((centre + side * half) / (1 + Z**2 / count) for side in (-1, 1))
    return min(max(low, 0.0), share), max(min(high, 1.0), share)


@dataclass(frozen=True)
class StratifiedSample:
    """A stratified random sample without replacement. Each stratum has at least one pixel."""

    strata: np.ndarray
    """Each pixel's stratum, from 0."""
    sizes: np.ndarray
    """The pixels that each stratum has in all."""

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.strata, minlength=len(self.sizes))

    @cached_property
    def weights(self) -> np.ndarray:
        """How many pixels each one of the sample stands for."""
        return np.asarray((self.sizes / self.counts)[self.strata])

    def _effective_size(self, among: np.ndarray) -> float:
        """The size of a simple random sample as precise as these pixels, after Kish."""
        weights = self.weights[among > 0]
        spread = float(weights @ (weights - 1))
        return float(weights.sum()) ** 2 / spread if spread else math.inf

    def _ratio(self, part: np.ndarray, whole: np.ndarray) -> tuple[float, float]:
        """The combined ratio estimator, and its standard error."""
        total, counts = self.weights @ whole, self.counts
        value = min(float(self.weights @ part / total), 1.0)
        residuals = part - value * whole
        residuals = residuals - (np.bincount(self.strata, residuals) / counts)[self.strata]
        variances = np.bincount(self.strata, residuals**2) / np.maximum(counts - 1, 1)
        alone = _MAX_VARIANCE * np.bincount(self.strata, whole) ** 2
        variances = np.where(counts > 1, variances, alone)
        variance = self.sizes * (self.sizes - counts.astype(float)) / counts @ variances
        return value, math.sqrt(variance) / float(total)

    def accuracy(self, right: np.ndarray, among: np.ndarray) -> Estimate | None:
        """The share that is `right` among some pixels: a user's or producer's accuracy.

        The interval is the papers', unless the sample shows no variance and it would be a point.
        """
        if not among.any():
            return None
        value, error = self._ratio((right & among).astype(float), among.astype(float))
        if error < _NO_ERROR:
            return Estimate(value, 0.0, *_wilson(value, self._effective_size(among)))
        return _wald(value, error)

    def overall_accuracy(self, right: np.ndarray, among: np.ndarray) -> Estimate | None:
        """OA. With few errors the interval is Wilson's, on the sample's effective size.

        That size is at most what the weights allow, so a large stratum in which no error happened
        to be drawn does not pass for certain.
        """
        if not (found := self.accuracy(right, among)) or not found.error:
            return found
        value, count = found.value, self._effective_size(among)
        if 0 < value < 1:
            count = min(count, value * (1 - value) / found.error**2)
        if count * min(value, 1 - value) >= FEW_ERRORS:
            return found
        return Estimate(value, found.error, *_wilson(value, count))

    def share(self, member: np.ndarray, areas: np.ndarray | None = None) -> Estimate:
        """A class's share of all pixels or, given the sample's `areas`, of all ground."""
        whole = np.ones(len(member)) if areas is None else areas / areas.mean()
        value, error = self._ratio(member * whole, whole)
        if error >= _NO_ERROR:
            return _wald(value, error)
        # Every stratum was all in or all out. Either side may hide what the sample did not meet.
        kept = _wilson(1, self._effective_size(member))[0]
        missed = _wilson(0, self._effective_size(~member))[1]
        return Estimate(value, 0.0, value * kept, value + (1 - value) * missed)
