"""The minimum noise fraction (MNF) transform, and the sample of patches that it is fitted on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from dlss_dask.compiled import sum_kernel
from dlss_dask.scene.preprocessing.band_weights import differences, lag_pairs
from dlss_dask.scene.preprocessing.spectral_shapes import dark_limits, shapes_of
from dlss_dask.tiling import Grid, Window

DIMENSIONS = 20  # further axes hold little but noise, and each costs two bytes a pixel
PATCH = 4  # the side of a sampled patch, whose adjacent pixels show the noise
_SAMPLED_PATCHES = 2048  # 32,768 pixels: ample for a covariance of a few hundred bands
_SAMPLED_TILES = 4096  # bounds the sample in a scene of very many tiles
_BRIGHTNESS_POWER = 0.35  # 0 would map shade, and 1 would blow up the noise of dark pixels
_FAINT = 2.0**-10  # times log brightness: no distance feels it, but float16 keeps its digits
_NOISE_QUANTILE = 0.8  # larger differences between neighbours are edges, not noise
_SHAPE_NOISE_QUANTILE = 0.95  # among shapes those are as often gloss or a speckled material
_NOISE_RIDGE = 0.5  # keeps axes that happen to show no noise from taking over
_LARGEST_SCALED = 1e4  # in units of a band's level; a larger value is a fault
_LARGEST = 30_000.0  # features are kept as float16
_KEPT_BITS = 20
_STRIP_VALUES = 2**16  # they stay in the processor's cache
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
    for row in range(spectra.shape[0]):
        power = 0.0
        for band in range(factors.size):
            value = spectra[row, band] * factors[band]
            value = _LARGEST_SCALED if value > _LARGEST_SCALED else value
            value = -_LARGEST_SCALED if value < -_LARGEST_SCALED else value
            out[row, band] = value
            power += value * value
        level = power / factors.size
        gain = math.pow(1e-6 if level < 1e-6 else level, -_BRIGHTNESS_POWER / 2)
        for band in range(factors.size):
            out[row, band] = out[row, band] * gain - mean[band]


def _normalised(spectra: np.ndarray, scale: np.ndarray, mean: np.ndarray | float = 0) -> np.ndarray:
    """Spectra (..., band) over `scale`, less part of their brightness and then `mean`, as float64.

    Brightness tells of light more than of material.
    """
    table, factors = spectra.reshape(-1, scale.size), np.divide(1, scale, dtype=float)
    if table.dtype != np.float32:  # powers of two change no rounding, so both widths agree
        powers = np.ldexp(1.0, np.frexp(factors)[1])
        with np.errstate(over="ignore"):
            table = np.multiply(table, powers, out=np.empty(table.shape, np.float32))
        factors /= powers
    out = np.empty(table.shape)
    table = np.require(table, requirements=["C", "W", "A"])
    _normalise(table, factors, np.full(scale.size, mean, float), out)
    return out.reshape(spectra.shape)


def noise_from_diffs(
    table: np.ndarray, pairs: np.ndarray, ridge: float, kept: float = _NOISE_QUANTILE
) -> np.ndarray:
    """The noise covariance, from the differences of adjacent `pairs` of rows (shift difference)."""
    noise = np.zeros((table.shape[1],) * 2)
    if len(pairs):
        sizes = np.concatenate([np.einsum("ij,ij->i", d, d) for d in differences(table, pairs)])
        pairs = pairs[sizes <= (1 + 1e-9) * np.quantile(sizes, kept)]  # keeps ties
        noise += sum(steps.T @ steps for steps in differences(table, pairs)) / (2 * len(pairs))
    return noise + ridge * noise.diagonal().mean() * np.eye(len(noise))


def _rounded(values: np.ndarray) -> np.ndarray:
    """Without the last bits, in which processors differ. One flipped feature could tip a map."""
    unit = np.ldexp(1.0, np.frexp(np.abs(values).max(axis=0))[1] - _KEPT_BITS)
    return np.asarray(np.round(values / unit) * unit)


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
    dark: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """Where features are of a spectrum's shape: its `dark_limits`. One last, faint feature then
    keeps the brightness, for `spectra` alone. It has a row and a column of zeros in `loadings`."""

    @classmethod
    def fit(
        cls,
        patches: np.ndarray,
        scale: np.ndarray,
        signal_from: np.ndarray | None = None,
        *,
        by_shape: bool = False,
    ) -> "MNF":
        """From patches that have a valid pixel. The signal is theirs, or that of other spectra."""
        valid, scale = np.isfinite(patches).all(axis=-1), _rounded(scale[None])[0]
        pairs = lag_pairs(valid)
        table = patches.reshape(-1, scale.size)
        dark = _rounded(dark_limits(table, scale, pairs)[None])[0] if by_shape else np.zeros(0)

        def prepared(spectra: np.ndarray) -> np.ndarray:
            return shapes_of(spectra, scale, dark)[0] if by_shape else _normalised(spectra, scale)

        table = prepared(table)
        kept = _SHAPE_NOISE_QUANTILE if by_shape else _NOISE_QUANTILE
        noise = noise_from_diffs(table, pairs, _NOISE_RIDGE, kept)
        table = table[valid.ravel()] if signal_from is None else prepared(signal_from)
        mean = _rounded(table.mean(axis=0))
        table -= mean
        signal = table.T @ table / len(table)
        noise += max(1e-6 * signal.diagonal().mean(), 1e-20) * np.eye(scale.size)
        axes = linalg.eigh(signal, noise)[1][:, ::-1][:, :DIMENSIONS]
        axes = _rounded(axes * np.sign(np.cos(np.arange(scale.size)) @ axes + 1e-300))
        loadings = np.pad((noise @ axes).T.copy(), (0, int(by_shape)))
        return cls(scale, mean, np.ascontiguousarray(axes), loadings, dark=dark)

    @property
    def by_shape(self) -> bool:
        return bool(self.dark.size)

    @property
    def depth(self) -> int:
        """The number of features."""
        return len(self.loadings)

    def for_bands(self, bands: np.ndarray, gain: float = 1.0) -> "MNF":
        """For a scene with the bands in this order, which is `gain` times as bright."""
        loadings = np.hstack([self.loadings[:, bands], self.loadings[:, self.scale.size :]])
        scale, mean, axes = self.scale[bands] * gain, self.mean[bands], self.axes[bands]
        return replace(self, scale=scale, mean=mean, axes=axes, loadings=loadings)

    def shapes(self, pixels: np.ndarray) -> np.ndarray:
        """`pixels` without their brightness if features are of shapes, and else as they are."""
        return shapes_of(pixels, self.scale, self.dark)[0] if self.by_shape else pixels

    def features(self, pixels: np.ndarray) -> np.ndarray:
        """(y, x, feature) as float16, NaN for a pixel with any band missing."""
        table = (pixels @ self.mixing if self.mixing.size else pixels).reshape(-1, self.scale.size)
        found, rows = np.empty((len(table), self.depth)), _STRIP_VALUES // self.scale.size
        for at in range(0, len(table), rows):
            strip, out = table[at : at + rows], found[at : at + rows]
            if self.by_shape:
                shapes, level = shapes_of(strip, self.scale, self.dark)
                out[:, :-1], out[:, -1:] = (shapes - self.mean) @ self.axes, _FAINT * np.log(level)
            else:
                np.matmul(_normalised(strip, self.scale, self.mean), self.axes, out=out)
        found = found.astype(np.float32).clip(-_LARGEST, _LARGEST)
        return found.astype(np.float16).reshape(*pixels.shape[:2], -1)

    def scaled_spectra(self, features: np.ndarray) -> np.ndarray:
        """The spectra that classes are judged by: over `scale`, and shapes if features are."""
        scaled = features.astype(float) @ self.loadings[:, : self.scale.size] + self.mean
        if self.by_shape:
            return np.asarray(scaled)
        power = np.mean(scaled**2, axis=-1, keepdims=True)
        return np.asarray(scaled * power ** (_BRIGHTNESS_POWER / (1 - _BRIGHTNESS_POWER) / 2))

    def spectra(self, features: np.ndarray) -> np.ndarray:
        """The spectra that features stand for: the pixels' own, less most of their noise."""
        own = self.scaled_spectra(features) * self.scale
        if self.by_shape:
            own *= np.exp(features[..., -1:].astype(float) / _FAINT)
        return own @ self.unmixing if self.unmixing.size else own
