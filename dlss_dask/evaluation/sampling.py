"""A stratified random sample of a map that is seen one window at a time."""

import numpy as np

LEAST = 2
"""Pixels in a stratum. With fewer it has no variance."""
FLOOR = 50
"""Pixels for a rare class, if the sample is large enough; Olofsson and others advise 50 to 100."""
FLOOR_SHARE = 0.5
"""The most of a sample that floors take. The rest follows area, which is best for OA."""


def allocation(sizes: np.ndarray, count: int) -> np.ndarray:
    """How many of `count` pixels each stratum gets: in proportion to its size, above a floor."""
    floor = min(max(int(count * FLOOR_SHARE / len(sizes)), LEAST), FLOOR)
    shares = np.minimum(sizes, floor)
    for _ in range(min(count, int(sizes.sum())) - int(shares.sum())):
        shares[np.argmax(np.where(shares < sizes, sizes / (shares + 0.5), 0))] += 1
    return np.asarray(shares)


def lots(places: np.ndarray, seed: int) -> np.ndarray:
    """A random number for each place, whatever others are asked for: SplitMix64's output there."""
    start = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    mixed = places.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + start
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ mixed >> np.uint64(shift)) * np.uint64(factor)
    return np.asarray(mixed ^ mixed >> np.uint64(31))


class StratifiedSampler:
    """Keeps the places with the lowest lots in each stratum, so windows and order do not matter."""

    def __init__(self, wanted: dict[int, int], seed: int) -> None:
        self._wanted, self._seed = wanted, seed
        self._kept = {stratum: np.zeros(0, np.int64) for stratum in wanted}

    def enter(self, places: np.ndarray, strata: np.ndarray) -> None:
        for stratum in np.unique(strata).tolist():
            own = np.concatenate([self._kept[stratum], places[strata == stratum]])
            if len(own) > (count := self._wanted[stratum]):
                own = own[np.argpartition(lots(own, self._seed), count)[:count]]
            self._kept[stratum] = own

    def drawn(self) -> list[tuple[int, int]]:
        """(place, stratum), shuffled: the order tells nothing, and any first part is a sample."""
        found = sorted((p, stratum) for stratum, own in self._kept.items() for p in own.tolist())
        return [found[at] for at in np.random.default_rng(self._seed).permutation(len(found))]
