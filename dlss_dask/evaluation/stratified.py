"""Stratified random sampling of a map, window by window, and the estimates from such a sample.

The estimators are those of Stehman (2014), "Estimating area and map accuracy for stratified random
sampling when the strata are different from the map classes". Where the strata are the classes,
they equal those of Olofsson and others (2014), "Good practices for estimating area and assessing
accuracy of land change", but for the finite population correction.

The intervals are not the papers' ±1.96 standard errors, which take a large stratum where no error
happened to be drawn for certain. They are beta intervals on the effective sample size (Korn and
Graubard 1998). Each limit allows for one more adverse pixel, in the stratum where it matters most,
after Fay and Feuer (1997). For a simple random sample that is close to Clopper and Pearson's.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

_TAIL = 0.025
"""The chance left beyond each limit of a 95% interval."""
_MAX_EFFECTIVE_SIZE = 1e9
"""A larger one comes of a variance that is only rounding."""
_MAX_VARIANCE = 0.25
"""That of a yes or no. It stands in where a single answer can show none."""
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


def _mover(a: Estimate, b: Estimate, correlation: float) -> float:
    """The lower limit of a / (a + b), by Donner and Zou's (2012) MOVER for the ratio a / b."""
    down, up = a.value - a.low, b.high - b.value
    if (least := a.value**2 - down**2) <= 0:
        return 0.0
    cross = a.value * b.value - correlation * down * up
    return least / (least + cross + math.sqrt(max(cross**2 - least * (b.value**2 - up**2), 0)))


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

    def _variance(self, part: np.ndarray, whole: np.ndarray, ratio: float) -> float:
        """That of the estimated total of `part` less `ratio` times `whole`."""
        counts, residuals = self.counts, part - ratio * whole
        residuals = residuals - (np.bincount(self.strata, residuals) / counts)[self.strata]
        variances = np.bincount(self.strata, residuals**2) / np.maximum(counts - 1, 1)
        alone = _MAX_VARIANCE * np.bincount(self.strata, whole) ** 2
        variances = np.where(counts > 1, variances, alone)
        return float(self.sizes * (self.sizes - counts.astype(float)) / counts @ variances)

    def _strata_of(self, where: np.ndarray) -> np.ndarray:
        """The strata that a part of the map may reach into: any, if it cuts across one."""
        inside = np.bincount(self.strata, where)
        return np.asarray((inside > 0) | ((inside > 0) & (inside < self.counts)).any())

    def _lower_limit(self, part: np.ndarray, whole: np.ndarray, strata: np.ndarray | bool) -> float:
        """The least for a ratio, had one of `strata` given one more pixel that is not in `part`."""
        weights = strata * (self.sizes - self.counts) / (self.counts + 1)
        parts, wholes = (np.bincount(self.strata, one) / self.counts for one in (part, whole))
        value = float(self.sizes @ parts / (self.sizes @ wholes))
        totals = self.sizes @ wholes + weights * (1 - wholes)
        ratios = np.clip((self.sizes @ parts - weights * parts) / totals, 0, 1)
        added = (weights * (parts + ratios * (1 - wholes))) ** 2
        variances = (self._variance(part, whole, value) + added) / totals**2
        with np.errstate(divide="ignore", invalid="ignore"):
            effective_sizes = np.minimum(ratios * (1 - ratios) / variances, _MAX_EFFECTIVE_SIZE)
            limits = betaincinv(effective_sizes * ratios, effective_sizes * (1 - ratios), _TAIL)
        return float(np.where(variances > 0, np.fmin(limits, ratios), ratios).min(initial=value))

    def _ratio(
        self, part: np.ndarray, whole: np.ndarray, strata: np.ndarray | bool = True
    ) -> Estimate:
        """The combined ratio estimator. `strata` are those that may hide an adverse pixel."""
        part, whole = part.astype(float), whole.astype(float)
        total = float(self.weights @ whole)
        value = min(float(self.weights @ part) / total, 1.0)
        low = self._lower_limit(part, whole, strata)
        high = 1 - self._lower_limit(whole - part, whole, strata)
        error = math.sqrt(self._variance(part, whole, value)) / total
        return Estimate(value, error, min(low, value), max(high, value))

    def overall_accuracy(self, right: np.ndarray, scored: np.ndarray) -> Estimate | None:
        """The share of the `scored` pixels that is `right`."""
        return self._ratio(right & scored, scored) if scored.any() else None

    def users_accuracy(
        self, mapped: np.ndarray, true: np.ndarray, scored: np.ndarray
    ) -> Estimate | None:
        """The share of the pixels `mapped` as a class for which that is `true`."""
        if not (among := mapped & scored).any():
            return None
        return self._ratio(true & among, among, self._strata_of(mapped))

    def producers_accuracy(
        self, mapped: np.ndarray, true: np.ndarray, scored: np.ndarray
    ) -> Estimate | None:
        """The share of a class's `true` pixels that is `mapped` as it.

        What was found and what was omitted rest on pixels of very different weights, so each gets
        limits of its own.
        """
        if not (among := true & scored).any():
            return None
        value, error = self._ratio(mapped & among, among)[:2]
        found, omitted = (
            self._ratio(side & among, scored, self._strata_of(side)) for side in (mapped, ~mapped)
        )
        covariance = (self._ratio(among, scored).error ** 2 - found.error**2 - omitted.error**2) / 2
        correlation = min(max(covariance / (found.error * omitted.error or math.inf), -1), 1)
        low, high = _mover(found, omitted, correlation), 1 - _mover(omitted, found, correlation)
        return Estimate(value, error, min(low, value), max(high, value))

    def share(self, member: np.ndarray, areas: np.ndarray | None = None) -> Estimate:
        """A class's share of all pixels or, given the sample's `areas`, of all ground."""
        whole = np.ones(len(member)) if areas is None else areas / areas.mean()
        return self._ratio(member * whole, whole)
