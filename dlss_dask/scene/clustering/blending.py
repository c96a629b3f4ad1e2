"""How much of the spectra a map explains, and what to cluster where that is little.

Diffusion along spatial edges finds fields. Where objects are a few pixels across it finds zones
instead, each a mixture of the same materials. That shows without a truth: the classes' spectra
then spread almost as widely as the scene's.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dlss_dask.diffusion.neighbors import nearest_neighbors
from dlss_dask.scene.preprocessing.mnf import MNF
from dlss_dask.scene.reduction.landmarks import Nodes
from dlss_dask.scene.reduction.superpixels import group_means

_SPECTRAL_AXES = 8  # principal axes beyond these move no node to another class
_SPIKE_QUANTILE, _SPIKE_FACTOR = 0.99, 1.5  # nodes further out are pulled in, to take no class
_DENSITY_NEIGHBORS = (
    20  # a node's distance to this many others shows how sparse its part of the spectra is
)
_FEATURES, _SPECTRA = 0.3, 0.5  # their spreads at strength 1, beside directions of length 1
_SPARSEST = 0.95  # nodes beyond this quantile of sparseness are outliers, and gain no more weight


def _standardised(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Centred, with spikes pulled in, and of unit spread."""
    centred = points - np.median(points, axis=0)
    sizes = np.linalg.norm(centred, axis=1)
    limit = _SPIKE_FACTOR * np.quantile(sizes, _SPIKE_QUANTILE) or 1
    centred /= np.maximum(sizes / limit, 1)[:, None]
    return centred / (np.sqrt(np.average(np.square(centred).sum(axis=1), weights=weights)) or 1)


@dataclass(frozen=True)
class NodeCoordinates:
    """The nodes' coordinates in MNF features and in principal components of their spectra."""

    features: np.ndarray
    spectra: np.ndarray
    pixels: np.ndarray

    @classmethod
    def of(cls, nodes: Nodes, mnf: MNF) -> "NodeCoordinates":
        pixels = nodes.pixels.astype(float)
        spectra = _standardised(mnf.scaled_spectra(nodes.means), pixels)
        axes = np.linalg.eigh(spectra.T @ spectra)[1][:, -_SPECTRAL_AXES:]
        return cls(_standardised(nodes.means.astype(float), pixels), spectra @ axes, pixels)

    def _spread(self, classes: np.ndarray) -> float:
        means = group_means(classes, self.spectra, self.pixels)[classes]
        return float(self.pixels @ np.linalg.norm(self.spectra - means, axis=1))

    def unexplained(self, classes: np.ndarray) -> float:
        """The spectra's summed distance to their class's mean, over that to the scene's."""
        return self._spread(classes) / (self._spread(np.zeros_like(classes)) or 1)

    def blended(self, embedding: np.ndarray, strength: float) -> np.ndarray:
        """The points to cluster."""
        own = np.hstack([_FEATURES * self.features, _SPECTRA * self.spectra])
        return np.hstack([embedding, strength * own])

    @cached_property
    def sparseness(self) -> np.ndarray:
        """0..1: how far each node lies from its nearest others."""
        count = min(_DENSITY_NEIGHBORS, len(self.pixels) - 1)
        found = nearest_neighbors(self.features.astype(np.float32), count)
        reach = np.sqrt(found.squared_distances.max(axis=1).clip(0), dtype=float)
        return np.asarray(np.clip(reach / (np.quantile(reach, _SPARSEST) or 1), 1e-3, 1))
