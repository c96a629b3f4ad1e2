"""Spectral-spatial descriptors of pixels, which are the inputs of the classifier."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dlss_dask.compiled import kernel
from dlss_dask.scene.preprocessing.mnf import MNF


class _Stencil(NamedTuple):
    """The neighbours that a bilateral filter averages."""

    offsets: np.ndarray
    weights: np.ndarray
    cutoff: float
    """The squared spectral distance, in units of the scene's texture, that weighs nothing."""

    @classmethod
    def gaussian(cls, reach: int, step: int, width: float, cutoff: float) -> "_Stencil":
        offsets = step * (np.indices((2 * reach + 1,) * 2).reshape(2, -1) - reach)
        weights = np.exp(-np.square(offsets).sum(axis=0) / (2 * width**2))
        return cls(offsets, weights.astype(np.float32), cutoff)


_NEAR = _Stencil.gaussian(2, 1, 1.5, 55)  # evens out noise and mixed pixels
_WIDE = _Stencil.gaussian(3, 2, 4.0, 135)  # tells a field or a suburb from a stray pixel like it
REACH = int(_WIDE.offsets.max())
"""How far from a pixel its descriptor reaches."""
_AXES = 4  # of the graph at a time, in a loop that the compiler unrolls
_GUIDE_AXES = 6  # principal components of the spectra, which show the edges


@dataclass(frozen=True)
class Descriptors:
    """Pixels' MNF features, two means of them that stop at edges, and their graph coordinates."""

    features: np.ndarray
    """(pixel, 3, feature): its own, and their means near it and more widely."""
    graph: np.ndarray
    """The mean near it of `graph_basis`; 0 for a pixel of another scene."""

    def __len__(self) -> int:
        return len(self.features)

    def __getitem__(self, rows: np.ndarray | slice) -> "Descriptors":
        return Descriptors(self.features[rows], self.graph[rows])

    @classmethod
    def off_graph(cls, features: np.ndarray, axes: int) -> "Descriptors":
        """For pixels that lie on no node of this scene's graph, which has so many `axes`."""
        return cls(features, np.zeros((len(features), axes), np.float32))

    @classmethod
    def concatenate(cls, parts: Sequence["Descriptors"]) -> "Descriptors":
        return cls(*(np.concatenate([getattr(p, n) for p in parts]) for n in ("features", "graph")))


@kernel
def _bilateral(
    planes: np.ndarray,
    guide: np.ndarray,
    valid: np.ndarray,
    centres: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    cutoff: float,
    shares: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add up each neighbour's share, and the planes weighted by it, a run of pixels at a time."""
    start, one, scale = 0, np.float32(1), np.float32(1 / cutoff)
    while start < centres.size:
        size, first = 1, centres[start]
        while start + size < centres.size and centres[start + size] == first + size:
            size += 1
        for neighbor in range(offsets.size):
            share, at, weight = (
                shares[neighbor, start:],
                first + offsets[neighbor],
                weights[neighbor],
            )
            for axis in range(guide.shape[0]):
                own, other = guide[axis, first:], guide[axis, at:]
                for i in range(size):
                    share[i] += (own[i] - other[i]) * (own[i] - other[i])
            other = valid[at:]
            for i in range(size):
                left = one - share[i] * scale
                left = left * left if left > 0 else one - one
                share[i] = weight * other[i] * left * left
            for feature in range(planes.shape[0]):
                total, other = sums[feature, start:], planes[feature, at:]
                for i in range(size):
                    total[i] += share[i] * other[i]
        start += size


@kernel
def _mix_nodes(
    nodes: np.ndarray,
    centres: np.ndarray,
    offsets: np.ndarray,
    shares: np.ndarray,
    basis: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add up the rows of `basis` by the neighbours' shares."""
    for neighbor in range(offsets.size):
        share, offset = shares[neighbor], offsets[neighbor]
        for pixel in range(centres.size):
            node = np.uintp(nodes[np.uintp(centres[pixel] + offset)])  # so that none counts back
            for axis in range(0, basis.shape[1], _AXES):
                for step in range(_AXES):
                    at = np.uintp(axis + step)
                    sums[pixel, at] += share[pixel] * basis[node, at]


class DescriptorWindow:
    """A window's features and node map, which give the descriptor of any valid pixel in it.

    A descriptor is the same in every window that reaches `REACH` beyond it or to the scene's edge.
    """

    def __init__(
        self, features: np.ndarray, node_map: np.ndarray, basis: np.ndarray, mnf: MNF
    ) -> None:
        self.basis, self._width = basis, node_map.shape[1] + 2 * REACH
        self.valid = node_map > 0
        self._nodes = np.pad(node_map, REACH).ravel().astype(np.int32)
        self._has_data = (self._nodes > 0).astype(np.float32)
        planes = np.zeros((features.shape[2], len(node_map) + 2 * REACH, self._width), np.float32)
        inside = planes[:, REACH:-REACH, REACH:-REACH]
        np.copyto(inside, features.transpose(2, 0, 1), where=self.valid)
        self._planes = planes.reshape(len(planes), -1)
        # Neighbours differ by about 1 on each MNF axis, so these axes are in units of the texture.
        axes, sizes, _ = np.linalg.svd(mnf.loadings, full_matrices=False)
        axes = (axes * sizes / (np.linalg.norm(sizes) or 1))[:, :_GUIDE_AXES]
        self._guide = axes.T.astype(np.float32) @ self._planes

    def _filtered(
        self, centres: np.ndarray, stencil: _Stencil, sums: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Turn the zeros in `sums` into means. Returns the offsets, shares and their total."""
        offsets = stencil.offsets[0] * self._width + stencil.offsets[1]
        shares = np.zeros((offsets.size, centres.size), np.float32)
        window = self._planes, self._guide, self._has_data
        _bilateral(*window, centres, offsets, stencil.weights, float(stencil.cutoff), shares, sums)
        totals = sum(shares, np.float32(1e-9))  # in one order, however many pixels there are
        sums /= totals
        return offsets, shares, np.asarray(totals)

    def descriptors(self, pixels: np.ndarray, basis: np.ndarray | None = None) -> Descriptors:
        """For rows of (row, col) in the window. Another `basis` gives other graph coordinates."""
        basis = self.basis if basis is None else basis
        centres = (pixels[:, 0].astype(np.int64) + REACH) * self._width + pixels[:, 1] + REACH
        means = np.zeros((3, len(self._planes), centres.size), np.float32)
        self._planes.take(centres, axis=1, out=means[0], mode="clip")
        offsets, shares, totals = self._filtered(centres, _NEAR, means[1])
        self._filtered(centres, _WIDE, means[2])
        axes = basis.shape[1]
        basis = np.pad(basis, [(0, 0), (0, -axes % _AXES)]) if axes % _AXES else basis
        graph = np.zeros((centres.size, basis.shape[1]), np.float32)
        _mix_nodes(self._nodes, centres, offsets, shares, np.require(basis, "f", ["C", "W"]), graph)
        return Descriptors(means.transpose(2, 0, 1), graph[:, :axes] / totals[:, None])
