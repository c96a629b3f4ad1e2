"""The pixels that the Gaussian process is trained on, and how much each counts."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from dlss_dask.active.descriptors import Descriptors
from dlss_dask.scene.preprocessing.mnf import MNF

MAX_EXAMPLES = 12_000  # more change the map by less than a part in a thousand
_SAMPLE_FACTOR = 4.0  # times the root of a patch's size: its pixels are much alike
_WEIGHT_FACTOR, _WEIGHT_POWER = 0.3, 0.75  # of its size: 100 pixels weigh as 9 points
_LIBRARY_EXAMPLES, _MOST_COPIES = 400, 12  # in all, and of one spectrum
_LIGHT = (0.85, 1.12)  # how much a material's brightness varies with shade and slope
_LIBRARY_WEIGHT = 10.0  # of a class, in points


@dataclass(frozen=True)
class Examples:
    """Training samples, one row per pixel, with their classes, weights and groups."""

    descriptors: Descriptors
    values: np.ndarray
    """The class's value in the map."""
    weights: np.ndarray
    """1 for a pixel that was answered by itself."""
    groups: np.ndarray
    """Pixels that cross-validation leaves out together, such as a polygon's, share a number."""

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: np.ndarray) -> "Examples":
        return Examples(*(getattr(self, field.name)[rows] for field in fields(self)))

    def thinned(self, most: int) -> "Examples":
        """At most so many, from every class and group. A group keeps its weight if it can."""
        kept = np.sort(stratified_order(self.values, self.groups)[:most])
        found, before = self[kept], np.bincount(self.groups, self.weights)
        gain = before[found.groups] / np.bincount(found.groups, found.weights)[found.groups]
        return replace(found, weights=np.minimum(found.weights * gain, 1))

    @classmethod
    def of_points(cls, descriptors: Descriptors, values: np.ndarray) -> "Examples":
        return cls(descriptors, values, np.ones(len(values)), np.arange(len(values)))

    @classmethod
    def of_library(
        cls, spectra: np.ndarray, values: np.ndarray, mnf: MNF, graph_axes: int
    ) -> "Examples":
        """Pixels that the spectra could give, in more or less light and with the scene's noise."""
        copies = np.clip(_LIBRARY_EXAMPLES // len(spectra), 1, _MOST_COPIES)
        rows, random = np.repeat(np.arange(len(spectra)), copies), np.random.default_rng(0)
        gains = np.tile(np.linspace(*_LIGHT, 2 * copies + 1)[1::2], len(spectra))
        features = mnf.features((gains[:, None] * spectra[rows])[None])[0].astype(np.float32)
        features, axes = np.repeat(features[:, None], 3, axis=1), mnf.axes.shape[1]
        features[:, 0, :axes] += random.standard_normal((rows.size, axes), np.float32)
        _, classes, sizes = np.unique(values[rows], return_inverse=True, return_counts=True)
        weights = np.minimum(_LIBRARY_WEIGHT / np.sqrt(sizes[classes] * sizes.mean()), 1)
        return cls(Descriptors.off_graph(features, graph_axes), values[rows], weights, rows)

    @classmethod
    def concatenate(cls, parts: Sequence["Examples"]) -> "Examples":
        firsts = np.cumsum([0, *(part.groups.max(initial=-1) + 1 for part in parts[:-1])])
        groups = [part.groups + first for part, first in zip(parts, firsts, strict=True)]
        return cls(
            Descriptors.concatenate([part.descriptors for part in parts]),
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.weights for part in parts]),
            np.concatenate(groups),
        )


def patch_quotas(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For answered patches of these sizes: how many pixels to sample, and their total weight."""
    return np.minimum(pixels, _SAMPLE_FACTOR * pixels**0.5), _WEIGHT_FACTOR * pixels**_WEIGHT_POWER


def group_ranks(keys: np.ndarray) -> np.ndarray:
    """Each row's place among those with its key, from 0."""
    order, found = np.argsort(keys, kind="stable"), np.empty(len(keys), int)
    found[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return found


def stratified_order(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """An order of the rows whose start holds every class and group, small ones above all."""
    order = np.random.default_rng(0).permutation(len(values))
    order = order[np.argsort(group_ranks(groups[order]), kind="stable")]
    _, classes, sizes = np.unique(values[order], return_inverse=True, return_counts=True)
    return order[np.argsort(group_ranks(classes) / np.sqrt(sizes[classes]), kind="stable")]
