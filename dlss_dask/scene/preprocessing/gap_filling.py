"""Fills a pixel's missing bands with their conditional mean under one Gaussian, fitted by EM.

The Gaussian is a factor analysis, so a pattern of gaps costs one small inverse however many bands
there are. With no more bands than factors, its covariance is a full one.
"""

from dataclasses import asdict, dataclass, fields, replace

import numpy as np

from dlss_dask.phases import ArraySpec, TaskOutput, WorkStore
from dlss_dask.tiling import Window

KNOWN = ArraySpec("known", np.float16, "share of the spectrum that its bands tell")
LITTLE_KNOWN = 0.5  # below this share, a pixel's class is little more than a guess

_FACTORS = 24  # more than there are features; with five, classes follow the gaps
_SAMPLED_PIXELS = 8192
_MOST_PATTERNS = 3000  # in the sample; each costs an inverse in each round
_ROUNDS = 20
_PRIOR = 1.0  # in pixels; keeps a band that is seldom seen from being fitted exactly
_SPIKE_QUANTILE, _SPIKE_FACTOR = 0.01, 3  # so many central ranges beyond it, a value is a fault
_AT_ONCE = 1024  # pixels, each of which may have a covariance of its own
_PREFIX = "gaps_"


def _patterns(seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of `seen` as floats, and which of them each row is."""
    packed = np.ascontiguousarray(np.packbits(seen, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return seen[first].astype(float), which


def _outer(rows: np.ndarray) -> np.ndarray:
    """Each row's outer product, flat."""
    return (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1)


@dataclass(frozen=True)
class GapFiller:
    """A factor analysis of spectra: mean + spread × (loadings @ factors + noise)."""

    mean: np.ndarray
    spread: np.ndarray
    loadings: np.ndarray
    """(band, factor), on the principal axes."""
    noise: np.ndarray
    """Each band's variance that the factors leave."""

    @classmethod
    def fit(cls, table: np.ndarray, usual: np.ndarray) -> "GapFiller":
        """From spectra of which none need be whole. `usual` stands for a band that all lack."""
        table = table[np.isfinite(table).any(axis=1)]
        table = table[np.random.default_rng(0).permutation(len(table))[:_SAMPLED_PIXELS]]
        if len(_patterns(np.isfinite(table))[0]) > _MOST_PATTERNS:
            table = table[:_MOST_PATTERNS]
        seen = np.isfinite(table)
        table = np.where(seen, table.astype(float), np.where(seen.any(axis=0), np.nan, usual))
        low, high = np.nanquantile(table, [_SPIKE_QUANTILE, 1 - _SPIKE_QUANTILE], axis=0)
        reach = np.where(high > low, _SPIKE_FACTOR * (high - low), np.inf)
        table = table.clip(low - reach, high + reach)
        mean, spread = np.nanmean(table, axis=0), np.nanstd(table, axis=0)
        spread[spread == 0] = 1
        table = np.where(seen, (table - mean) / spread, 0)

        pairwise = table.T @ table / (seen.T.astype(float) @ seen + _PRIOR)
        variances, axes = (own[..., -_FACTORS:] for own in np.linalg.eigh(pairwise))
        loadings = axes * np.sqrt(variances.clip(1e-3))
        model = cls(np.zeros(mean.size), np.ones(mean.size), loadings, np.full(mean.size, 0.05))
        for _ in range(_ROUNDS):
            model = model._improved(table, seen)
        axes, sizes, _ = np.linalg.svd(model.loadings, full_matrices=False)
        return replace(model, mean=mean + spread * model.mean, spread=spread, loadings=axes * sizes)

    def _covariances(self, patterns: np.ndarray) -> np.ndarray:
        """(pattern, factor, factor): what is left unknown of the factors."""
        count = self.loadings.shape[1]
        precisions = (patterns / self.noise) @ _outer(self.loadings)
        return np.linalg.inv(precisions.reshape(-1, count, count) + np.eye(count))

    def _factors(self, table: np.ndarray, seen: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        scaled = np.where(seen, (table - self.mean) / (self.spread * self.noise), 0)
        return np.asarray(np.einsum("nij,nj->ni", covariances, scaled @ self.loadings))

    def _improved(self, table: np.ndarray, seen: np.ndarray) -> "GapFiller":
        """One round of parameter-expanded EM, on standardised spectra with 0 in their gaps."""
        (patterns, which), count = _patterns(seen), self.loadings.shape[1]
        covariances = self._covariances(patterns)
        factors = self._factors(table, seen, covariances[which])
        covariances *= np.bincount(which)[:, None, None]
        design = np.column_stack([factors, np.ones(len(table))])
        moments = (seen.T @ _outer(design)).reshape(-1, count + 1, count + 1)
        moments[:, :-1, :-1] += np.tensordot(patterns, covariances, (0, 0))
        moments += _PRIOR * self.noise[:, None, None] * np.eye(count + 1)
        products = table.T @ design
        fitted = np.linalg.solve(moments, products[..., None])[..., 0]
        left = np.square(table).sum(axis=0) - (fitted * products).sum(axis=1)
        centre = factors.mean(axis=0)
        scatter = ((factors - centre).T @ (factors - centre) + covariances.sum(axis=0)) / len(table)
        return GapFiller(
            fitted[:, -1] + fitted[:, :-1] @ centre,
            self.spread,
            fitted[:, :-1] @ np.linalg.cholesky(scatter),
            (left.clip(0) + _PRIOR) / (seen.sum(axis=0) + _PRIOR),
        )

    def _explained(self, covariances: np.ndarray) -> np.ndarray:
        """Factors count by their deviation, not their variance, which is nearly all brightness."""
        left = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
        return np.asarray((1 - left) @ np.linalg.norm(self.loadings, axis=0))

    def fill(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`pixels` (..., band) without gaps, and how much is known of each, 0..1.

        A whole pixel stays as it is, and one with no band is NaN.
        """
        table = pixels.reshape(-1, self.mean.size).copy()
        seen = np.isfinite(table)
        known = seen.any(axis=1).astype(float)
        table[known == 0] = np.nan
        gapped = np.flatnonzero((known > 0) & ~seen.all(axis=1))
        gapped = gapped[np.argsort(_patterns(seen[gapped])[1], kind="stable")]
        whole = self._explained(self._covariances(np.ones((1, self.mean.size)))) + 1e-30
        for start in range(0, gapped.size, _AT_ONCE):
            rows = gapped[start : start + _AT_ONCE]
            patterns, which = _patterns(seen[rows])
            covariances = self._covariances(patterns)
            with np.errstate(over="ignore", invalid="ignore"):
                factors = self._factors(table[rows], seen[rows], covariances[which])
                guess = self.mean + self.spread * (factors @ self.loadings.T)
                table[rows] = np.where(seen[rows], table[rows], guess)
            known[rows] = (self._explained(covariances) / whole).clip(0.01, 1)[which]
        return table.reshape(pixels.shape), known.reshape(pixels.shape[:-1])

    def arrays(self, bands: np.ndarray) -> TaskOutput:
        """As it is kept among a scene's statistics, with the mask of the `bands` that it is for."""
        return {_PREFIX + name: own for name, own in (asdict(self) | {"bands": bands}).items()}

    @classmethod
    def of(cls, work: WorkStore) -> "GapFiller | None":
        """That of a surveyed scene, if its gaps are filled."""
        saved = work.load("statistics")
        names = [_PREFIX + field.name for field in fields(cls)]
        return cls(*(saved[name] for name in names)) if names[0] in saved else None


def filled(work: WorkStore, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """`pixels` of a surveyed scene without gaps, if it has a filler, and what is known of each."""
    if not (filler := GapFiller.of(work)):
        return pixels, None
    bands, whole = work.load("statistics")[_PREFIX + "bands"], pixels.copy()
    whole[..., bands], known = filler.fill(pixels.compress(bands, axis=-1))
    return whole, known


def known_share(work: WorkStore, window: Window) -> np.ndarray | float:
    """The factor on the confidence of a window's pixels: below 1 where gaps were filled."""
    return work.read(KNOWN.name, window).astype(np.float32) if GapFiller.of(work) else 1.0
