"""Spectral-spatial descriptors of pixels, which are the inputs of the Gaussian process."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse


def _stencil(reach: int, step: int, width: float) -> tuple[np.ndarray, np.ndarray]:
    offsets = step * (np.indices((2 * reach + 1,) * 2).reshape(2, -1) - reach)
    return offsets, np.exp(-np.square(offsets).sum(axis=0) / (2 * width**2)).astype(np.float32)


_NEAR = _stencil(2, 1, 1.5)  # evens out noise and mixed pixels
_WIDE = _stencil(3, 2, 4.0)  # tells a field or a suburb from a stray pixel like it
REACH = int(_WIDE[0].max())
"""How far from a pixel its descriptor reaches."""


@dataclass(frozen=True)
class Descriptors:
    """Pixels' MNF features, two Gaussian-weighted means of them, and their graph coordinates."""

    features: np.ndarray
    """(pixel, 3, feature): its own, and their means near it and more widely."""
    graph: np.ndarray
    """The mean near it of `graph_basis`; 0 for a pixel of another scene."""

    def __len__(self) -> int:
        return len(self.features)

    def __getitem__(self, rows: np.ndarray | slice) -> "Descriptors":
        return Descriptors(self.features[rows], self.graph[rows])

    @classmethod
    def concatenate(cls, parts: Sequence["Descriptors"]) -> "Descriptors":
        return cls(*(np.concatenate([getattr(p, n) for p in parts]) for n in ("features", "graph")))


class DescriptorWindow:
    """A window's features and node map, which give the descriptor of any valid pixel in it.

    A descriptor is the same in every window that reaches `REACH` beyond it or to the scene's edge.
    """

    def __init__(self, features: np.ndarray, node_map: np.ndarray, basis: np.ndarray) -> None:
        self._basis, self._width = basis, node_map.shape[1] + 2 * REACH
        self.valid = node_map > 0
        self._nodes = np.pad(node_map, REACH).ravel()
        table = np.zeros((len(node_map) + 2 * REACH, self._width, features.shape[2]), np.float32)
        table[REACH:-REACH, REACH:-REACH] = features
        self._features = table.reshape(self._nodes.size, -1)
        self._features[self._nodes == 0] = 0

    def _means(self, centres: np.ndarray, stencil: tuple[np.ndarray, ...]) -> sparse.csr_array:
        (rows, cols), weights = stencil
        places = centres[:, None] + (rows * self._width + cols)
        weights = weights * (self._nodes[places] > 0)
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), np.float32(1e-6))
        starts = np.arange(len(centres) + 1) * rows.size
        shape = (len(centres), self._nodes.size)
        return sparse.csr_array((weights.ravel(), places.ravel(), starts), shape)

    def descriptors(self, pixels: np.ndarray) -> Descriptors:
        """For rows of (row, col) in the window."""
        centres = (pixels[:, 0] + REACH) * self._width + pixels[:, 1] + REACH
        near, wide = self._means(centres, _NEAR), self._means(centres, _WIDE)
        parts = (near.data, self._nodes[near.indices].astype(near.indptr.dtype), near.indptr)
        nodes = sparse.csr_array(parts, (len(centres), len(self._basis)))
        own = [self._features[centres], near @ self._features, wide @ self._features]
        return Descriptors(np.stack(own, axis=1), nodes @ self._basis)
