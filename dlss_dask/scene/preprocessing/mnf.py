"""The minimum noise fraction (MNF) transform, and the sample of patches that it is fitted on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from dlss_dask.compiled import sum_kernel
from dlss_dask.tiling import Grid, Window

DIMENSIONS = 20  # further axes hold little but noise, and each costs two bytes a pixel
PATCH = 4  # the side of a sampled patch, whose adjacent pixels show the noise
_SAMPLED_PATCHES = 2048  # 32,768 pixels: ample for a covariance of a few hundred bands
_SAMPLED_TILES = 4096  # bounds the sample in a scene of very many tiles
_LEVEL_PIXELS = 8192  # of those, enough for each band's level
_BRIGHTNESS_POWER = 0.35  # 0 would map shade, and 1 would blow up the noise of dark pixels
_NOISE_QUANTILE = 0.8  # larger differences between neighbours are edges, not noise
_NOISE_RIDGE = 0.5  # keeps axes that happen to show no noise from taking over
_SPIKE_QUANTILE, _SPIKE_FACTOR = 0.99, 10  # a value this far above that quantile is a fault
_LARGEST_SCALED = 1e4  # in units of a band's level; its square must stay well within float32
_LARGEST = 30_000.0  # features are kept as float16
_GOLDEN_RATIO = 0.6180339887  # its multiples spread evenly over any run of tiles


def tile_random(tile: int) -> np.random.Generator:
    """A tile's own random numbers, so that no result depends on the order of work."""
    return np.random.default_rng(tile)


def is_sampled(tiles: Grid, tile: int, most: int) -> bool:
    """Whether a tile is among about `most` that stand for a scene of more."""
    return tile * _GOLDEN_RATIO % 1 < most / len(tiles)


def patch_windows(pixels: np.ndarray, tiles: Grid, tile: int) -> list[Window]:
    """Where in a tile its share of the scene's sample lies. Each patch holds some data."""
    height, width, _ = pixels.shape
    share = _SAMPLED_PATCHES * height * width / math.prod(tiles.scene)
    wanted = math.ceil(share) if is_sampled(tiles, tile, _SAMPLED_TILES) else 0
    down, across = -(-height // PATCH), -(-width // PATCH)
    windows: list[Window] = []
    for place in tile_random(tile).permutation(down * across).tolist():
        if len(windows) == wanted:
            break
        row, col = place // across * PATCH, place % across * PATCH
        at = Window(row, col, min(PATCH, height - row), min(PATCH, width - col))
        if math.isfinite(pixels[row, col, 0]) or np.isfinite(pixels[at.slices]).any():
            windows.append(at)
    return windows


def patches_at(pixels: np.ndarray, windows: Sequence[Window]) -> np.ndarray:
    """(patch, 4, 4, band), with NaN beyond a smaller window."""
    patches = np.full((len(windows), PATCH, PATCH, pixels.shape[2]), np.nan, pixels.dtype)
    for patch, at in zip(patches, windows, strict=True):
        patch[: at.height, : at.width] = pixels[at.slices]
    return patches


@sum_kernel
def _normalise(spectra: np.ndarray, factors: np.ndarray, mean: np.ndarray, out: np.ndarray) -> None:
    most = np.float32(_LARGEST_SCALED)
    for row in range(spectra.shape[0]):
        power = np.float32(0)
        for band in range(factors.size):
            value = np.float32(spectra[row, band] * factors[band])
            value = most if value > most else value
            value = -most if value < -most else value
            out[row, band] = value
            power += value * value
        level = power / factors.size
        gain = np.float32(math.pow(1e-6 if level < 1e-6 else level, -_BRIGHTNESS_POWER / 2))
        for band in range(factors.size):
            out[row, band] = out[row, band] * gain - mean[band]


def _normalised(spectra: np.ndarray, scale: np.ndarray, mean: np.ndarray | float = 0) -> np.ndarray:
    """Spectra (..., band) over `scale`, less part of their brightness and then `mean`, as float32.

    Brightness tells of light more than of material. The scaling is done in float64, so equal
    values give equal features in any dtype.
    """
    table, factors = spectra.reshape(-1, scale.size), np.divide(1, scale, dtype=float)
    if table.dtype != np.float32:
        with np.errstate(over="ignore"):
            table = np.multiply(table, factors, out=np.empty(table.shape, np.float32))
        factors = np.ones(scale.size)
    table = np.require(table, requirements=["C", "W", "A"])
    out = np.empty(table.shape, np.float32)
    _normalise(table, factors, np.full(scale.size, mean, np.float32), out)
    return out.reshape(spectra.shape)


def noise_from_diffs(patches: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The noise covariance, from the differences between adjacent pixels (shift difference)."""
    down = np.diff(patches, axis=1)[valid[:, 1:] & valid[:, :-1]]
    steps = np.concatenate([down, np.diff(patches, axis=2)[valid[:, :, 1:] & valid[:, :, :-1]]])
    sizes = np.einsum("ij,ij->i", steps, steps)
    if sizes.size:
        steps = steps[sizes <= np.quantile(sizes, _NOISE_QUANTILE)]
    return (steps.T @ steps).astype(float) / (2 * max(len(steps), 1))


@dataclass(frozen=True)
class MNF:
    """The MNF transform: spectra on the axes of highest signal-to-noise ratio, in noise units."""

    scale: np.ndarray
    mean: np.ndarray
    axes: np.ndarray
    loadings: np.ndarray
    """The way back from features to scaled spectra."""
    mixing: np.ndarray = field(default_factory=lambda: np.zeros(0))
    unmixing: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """Where the axes are on other bands than the scene's: the matrices there and back."""

    @classmethod
    def fit(cls, patches: np.ndarray, signal_from: np.ndarray | None = None) -> "MNF":
        """From patches of the live bands. The signal is theirs, or that of other spectra."""
        bands = patches.shape[-1]
        valid = np.isfinite(patches).all(axis=-1)
        if not valid.any():
            patches, valid = np.ones((1, 1, 1, bands)), np.ones((1, 1, 1), bool)
        # The root of each band's level: weak bands count for more, but not their noise in full.
        level = _band_levels(patches[valid])
        scale = np.sqrt(level) * np.sqrt(level.mean())
        spectra = _normalised(patches, scale)

        noise = noise_from_diffs(spectra, valid)
        table = spectra[valid] if signal_from is None else _normalised(signal_from, scale)
        mean = table.mean(axis=0, dtype=float)
        table = table - mean
        signal = table.T @ table / len(table)
        ridge = max(_NOISE_RIDGE * np.trace(noise), 1e-6 * np.trace(signal), 1e-20) / bands
        noise += ridge * np.eye(bands)
        axes = linalg.eigh(signal, noise)[1][:, ::-1][:, :DIMENSIONS]
        return cls(scale, mean, np.ascontiguousarray(axes), (noise @ axes).T.copy())

    def features(self, pixels: np.ndarray) -> np.ndarray:
        """(y, x, feature) as float16, NaN for a pixel with any band missing."""
        mixed = pixels @ self.mixing if self.mixing.size else pixels
        spectra = _normalised(mixed, self.scale, self.mean).reshape(-1, self.scale.size)
        found = spectra @ self.axes.astype(np.float32)
        return found.clip(-_LARGEST, _LARGEST).astype(np.float16).reshape(*pixels.shape[:2], -1)

    def spectra(self, features: np.ndarray) -> np.ndarray:
        """The spectra that features stand for: the pixels' own, less most of their noise."""
        scaled = features.astype(float) @ self.loadings + self.mean
        power = np.mean(scaled**2, axis=-1, keepdims=True)
        own = scaled * power ** (_BRIGHTNESS_POWER / (1 - _BRIGHTNESS_POWER) / 2) * self.scale
        return own @ self.unmixing if self.unmixing.size else own


def _band_levels(table: np.ndarray) -> np.ndarray:
    """Each band's root mean square, with spikes cut so that a few bad pixels do not set it."""
    sizes = np.abs(table[:: max(1, len(table) // _LEVEL_PIXELS)].T, order="C")
    sizes.sort()  # several times as fast as `np.quantile`
    high = sizes[:, int(_SPIKE_QUANTILE * (sizes.shape[1] - 1))]
    ceiling = _SPIKE_FACTOR * high.astype(float)
    ceiling[ceiling == 0] = ceiling.max() or 1.0
    shares = sizes / ceiling[:, None]
    np.minimum(shares, 1, out=shares)
    level = ceiling * np.sqrt(np.einsum("ij,ij->i", shares, shares) / sizes.shape[1])
    return np.maximum(level, 1e-6 * level.max() or 1.0)
