"""Scene statistics, and the short feature vector that they give each pixel."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from dlss_dask.tiling import Grid

DIMENSIONS = 20  # further axes hold little but noise, and each costs two bytes a pixel
PATCH = 4  # the side of a sampled patch, whose adjacent pixels show the noise
_SAMPLED_PATCHES = 2048  # 32,768 pixels: ample for a covariance of a few hundred bands
_SAMPLED_TILES = 4096  # bounds the sample in a scene of very many tiles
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


def sample_patches(pixels: np.ndarray, tiles: Grid, tile: int) -> np.ndarray:
    """A tile's share of the scene's sample, as (patch, 4, 4, band) with NaN beyond the tile."""
    height, width, bands = pixels.shape
    share = _SAMPLED_PATCHES * height * width / math.prod(tiles.scene)
    wanted = math.ceil(share) if is_sampled(tiles, tile, _SAMPLED_TILES) else 0
    corners = np.argwhere(np.ones((-(-height // PATCH), -(-width // PATCH)))) * PATCH
    patches: list[np.ndarray] = []
    for row, col in tile_random(tile).permutation(corners):
        if len(patches) == wanted:
            break
        part = pixels[row : row + PATCH, col : col + PATCH]
        if np.isfinite(part).any():
            patches.append(np.full((PATCH, PATCH, bands), np.nan, pixels.dtype))
            patches[-1][: part.shape[0], : part.shape[1]] = part
    return np.array(patches, pixels.dtype).reshape(-1, PATCH, PATCH, bands)


def _evened(spectra: np.ndarray) -> np.ndarray:
    """Take out part of each spectrum's brightness, which tells of light more than of material."""
    power = np.einsum("...b,...b->...", spectra, spectra) / spectra.shape[-1]
    return spectra * (np.maximum(power, 1e-6) ** (-_BRIGHTNESS_POWER / 2))[..., None]


@dataclass(frozen=True)
class Projection:
    """Maps spectra to the axes with the most signal for their noise, in units of that noise."""

    scale: np.ndarray
    mean: np.ndarray
    axes: np.ndarray
    loadings: np.ndarray
    """The way back from features to scaled spectra."""
    mixing: np.ndarray = field(default_factory=lambda: np.zeros(0))
    unmixing: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """Where the axes are on other bands than the scene's: the matrices there and back."""

    @classmethod
    def fit(cls, patches: np.ndarray, signal_from: np.ndarray | None = None) -> "Projection":
        """From patches of the live bands. Noise is what differs between adjacent pixels.

        The signal is the patches' own, unless a table of other spectra is given.
        """
        bands = patches.shape[-1]
        valid = np.isfinite(patches).all(axis=-1)
        if not valid.any():
            patches, valid = np.ones((1, 1, 1, bands)), np.ones((1, 1, 1), bool)
        # The root of each band's level: weak bands count for more, but not their noise in full.
        level = _levels(patches[valid])
        scale = np.sqrt(level) * np.sqrt(level.mean())
        spectra = _evened(np.where(valid[..., None], _scaled(patches, scale), 0))

        steps = np.concatenate(
            [
                np.diff(spectra, axis=1)[valid[:, 1:] & valid[:, :-1]],
                np.diff(spectra, axis=2)[valid[:, :, 1:] & valid[:, :, :-1]],
            ]
        )
        sizes = np.einsum("ij,ij->i", steps, steps)
        if sizes.size:
            steps = steps[sizes <= np.quantile(sizes, _NOISE_QUANTILE)]
        noise = (steps.T @ steps).astype(float) / (2 * max(len(steps), 1))

        table = spectra[valid] if signal_from is None else _evened(_scaled(signal_from, scale))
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
        spectra = _scaled(mixed, self.scale).reshape(-1, self.scale.size)
        found = (_evened(spectra) - self.mean.astype(np.float32)) @ self.axes.astype(np.float32)
        return found.clip(-_LARGEST, _LARGEST).astype(np.float16).reshape(*pixels.shape[:2], -1)

    def spectra(self, features: np.ndarray) -> np.ndarray:
        """The spectra that features stand for: the pixels' own, less most of their noise."""
        evened = features.astype(float) @ self.loadings + self.mean
        power = np.mean(evened**2, axis=-1, keepdims=True)
        own = evened * power ** (_BRIGHTNESS_POWER / (1 - _BRIGHTNESS_POWER) / 2) * self.scale
        return own @ self.unmixing if self.unmixing.size else own


def _levels(table: np.ndarray) -> np.ndarray:
    """Each band's root mean square, with spikes cut so that a few bad pixels do not set it."""
    sizes = np.abs(table[:: max(1, len(table) // 8192)]).astype(float)
    ceiling = _SPIKE_FACTOR * np.quantile(sizes, _SPIKE_QUANTILE, axis=0)
    ceiling[ceiling == 0] = ceiling.max() or 1.0
    level = ceiling * np.sqrt(np.mean(np.minimum(sizes / ceiling, 1) ** 2, axis=0))
    return np.maximum(level, 1e-6 * level.max() or 1.0)


def _scaled(pixels: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The product is taken in float64, so equal values give equal features in any dtype."""
    with np.errstate(over="ignore"):
        scaled = np.multiply(pixels, 1 / scale, out=np.empty(pixels.shape, np.float32))
    return scaled.clip(-_LARGEST_SCALED, _LARGEST_SCALED, out=scaled)
