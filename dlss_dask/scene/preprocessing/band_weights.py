"""How much each band counts in the features, whatever its unit and its noise."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

_SAMPLED_PATCHES = 512  # enough for each band's level and noise
_PAIRS_AT_ONCE = 512
_SPIKE_QUANTILE, _SPIKE_FACTOR = 0.99, 10  # a value this far above that quantile is a fault
_LEVELS = (0.1, 4)  # of the median band's; beyond these a band is taken to be in another unit
_FEWEST_RUNS = 100  # of three pixels, to judge a band by
_MOSTLY_NOISE, _PARTLY_NOISE = 0.5, 0.1  # of a band's variance
_LOUD = 2  # times the median band's step between pixels; such noise would drown the others
_FEWEST_BANDS = 12  # fewer leave a sound band's own texture unexplained by the others
_EDGE_RANK = 0.999  # the steps beyond this quantile may be spikes
_FAINT_EDGES = 0.15  # of the median band's; a band resampled from twice the pixel size has 0.3
_EDGE = 0.4  # of a band's deviation; so large a bend is an edge, whatever the other bands have
_SMOOTH_SPREAD = 0.5  # in the median band's steps: too little to make classes of


class BandWeights(NamedTuple):
    """What each band is divided by, and which bands were weighed down."""

    scale: np.ndarray
    noisy: np.ndarray
    smooth: np.ndarray
    """Bands with no edges where the others have them, such as elevation."""


def lag_pairs(valid: np.ndarray, lag: int = 1) -> np.ndarray:
    """(pair, 2): the flat places of `valid` pixels (patch, y, x) `lag` apart, down or across."""
    places = np.arange(valid.size).reshape(valid.shape)
    down = places[:, :-lag][valid[:, lag:] & valid[:, :-lag]]
    across = places[:, :, :-lag][valid[:, :, lag:] & valid[:, :, :-lag]]
    ends = np.concatenate([down + lag * valid.shape[2], across + lag])
    return np.column_stack([ends, np.concatenate([down, across])])


def differences(table: np.ndarray, pairs: np.ndarray) -> Iterator[np.ndarray]:
    """Those between `pairs` of rows, a few at a time, so that they stay in the cache."""
    for at in range(0, len(pairs), _PAIRS_AT_ONCE):
        one, two = pairs[at : at + _PAIRS_AT_ONCE].T
        yield table[one] - table[two]


def _mean_square(parts: Iterable[np.ndarray], count: int) -> np.ndarray:
    return np.asarray(sum(np.einsum("ij,ij->j", part, part) for part in parts) / count)


def _levels(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each band's root mean square with spikes cut, and the size at which they were cut."""
    sizes = np.abs(table.T, order="C")
    sizes.sort()  # several times as fast as `np.quantile`
    ceiling = _SPIKE_FACTOR * sizes[:, int(_SPIKE_QUANTILE * (sizes.shape[1] - 1))].astype(float)
    ceiling[ceiling == 0] = ceiling.max() or 1.0
    shares = np.minimum(sizes / ceiling[:, None], 1)
    level = ceiling * np.sqrt(np.einsum("ij,ij->i", shares, shares) / sizes.shape[1])
    return np.where(level > 0, level, level.max() or 1.0), ceiling


def _sensor_noise(table: np.ndarray, near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Each band's variance that neither adjacent pixels nor the other bands explain.

    The first is the variogram's nugget, from its values at lags 1 and 2. The second is the
    residual of a multiple regression.
    """
    covariance = table.T @ table / len(table)
    ridge = np.diag(1e-4 * covariance.diagonal() + 1e-30)
    residual = 1 / np.linalg.inv(covariance + ridge).diagonal()
    return np.asarray(np.minimum(2 * near - far, residual).clip(0))


def _lacks_edges(patches: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Which bands have only faint second differences, beside their `spread` and the others'."""
    bends = np.concatenate([np.diff(patches, 2, axis).reshape(-1, spread.size) for axis in (1, 2)])
    sizes = np.abs(bends[np.isfinite(bends[:, 0])].T, dtype=np.float32, order="C")
    sizes.sort()
    edges = sizes[:, int(_EDGE_RANK * (sizes.shape[1] - 1))] / spread
    return np.asarray(edges < min(_FAINT_EDGES * np.median(edges), _EDGE))


def band_weights(patches: np.ndarray) -> BandWeights:
    """From patches (patch, y, x, band) that have a valid pixel."""
    valid = np.isfinite(patches).all(axis=-1)
    chosen = np.flatnonzero(valid.any(axis=(1, 2)))
    chosen = chosen[:: -(-chosen.size // _SAMPLED_PATCHES)]
    patches, valid = patches[chosen], valid[chosen]
    level, ceiling = _levels(patches[valid])
    # By the root of its level, a weak band counts for more, but not its noise in full.
    relative = np.clip(level / np.median(level), *_LEVELS)
    scale = level * np.sqrt(relative.mean() / relative)
    scaled, none = patches.clip(-ceiling, ceiling) / scale, np.zeros(scale.size, bool)
    scaled[~valid] = np.nan
    if (valid[:, :-2] & valid[:, 1:-1] & valid[:, 2:]).sum() < _FEWEST_RUNS:
        return BandWeights(scale, none, none)

    table = scaled[valid]
    table -= table.mean(axis=0)
    variance, flat = _mean_square([table], len(table)), scaled.reshape(-1, scale.size)
    lags = (lag_pairs(valid, lag) for lag in (1, 2))
    near, far = (_mean_square(differences(flat, pairs), len(pairs)) for pairs in lags)
    spread, usual_step = np.sqrt(variance) + 1e-15, np.sqrt(np.median(near) / 2) + 1e-15
    noise = np.sqrt(_sensor_noise(table, near / 2, far / 2))
    share, loudness = (noise / spread) ** 2, noise / usual_step
    loud = (share > _PARTLY_NOISE) & (loudness > _LOUD) & (scale.size >= _FEWEST_BANDS)
    noisy = (share > _MOSTLY_NOISE) | loud
    noisy &= not noisy.all()
    smooth = (4 * near - far < _EDGE**2 * variance) & (spread > usual_step)  # the mean square bend
    if smooth.any():
        smooth &= _lacks_edges(scaled, spread)
    scale[noisy] *= (np.maximum(loudness, 1) / np.maximum(1 - share, 0.01))[noisy]
    scale[smooth] *= spread[smooth] / (_SMOOTH_SPREAD * usual_step)
    return BandWeights(scale, noisy, smooth)
