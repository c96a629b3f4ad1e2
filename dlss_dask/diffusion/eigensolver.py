"""The largest eigenpairs of a normalised graph, by Chebyshev-filtered subspace iteration.

A block of 16 float32 vectors costs about as much per product as ARPACK's one float64 vector, and
a block method does not miss the nearly repeated eigenvalues of a nearly disconnected graph.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dlss_dask.compiled import kernel
from dlss_dask.diffusion.simd import LANES, aligned, weighted_row_sum

TOLERANCE = 2e-5  # about the least residual that float32 products reach
MAX_ROUNDS = 60  # bounds the time on a spectrum with no gaps
_DENSE_BELOW = 200  # LAPACK is faster on so small a matrix
_FIRST_FILTER = (0.6, 9)  # a mild cutoff and degree, as nothing is yet known of the spectrum
_HIGHEST_CUTOFF = 1 - 1e-4  # nearer 1, the filter no longer separates anything
_MOST_GROWTH = 12  # the log of what a filter may amplify before float32 drowns small vectors
_SPARE_VECTORS = 6
_ANGLE = 1e-3  # by which a vector may miss; its residual is that times its gap to the cutoff
_TRUSTING_ROUNDS = 4  # a right guess at the lowest eigenvalue needs no more


class Eigenpairs(NamedTuple):
    """Eigenvalues, largest first, and their eigenvectors as columns."""

    values: np.ndarray
    vectors: np.ndarray
    converged: bool


@kernel
def _step(
    values: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    inverse: np.ndarray,
    total: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    gain: np.float32,
    shift: np.float32,
    memory: np.float32,
) -> None:
    for row in range(source.shape[0]):
        weighted_row_sum(values, columns, starts[row], starts[row + 1], source, total)
        scale = inverse[row]
        for lane in range(total.size):
            moved = scale * total[lane] - shift * source[row, lane]
            target[row, lane] = gain * moved - memory * target[row, lane]


class _ChebyshevFilter:
    """Chebyshev polynomials of D^-½ W D^-½, worked out with D⁻¹W, which needs no copy of W."""

    def __init__(self, graph: sparse.csr_array, degrees: np.ndarray) -> None:
        self._root = np.sqrt(degrees / degrees.max())[:, None]
        self._parts = (
            graph.data.astype(np.float32, copy=False),
            graph.indices.astype(np.int32, copy=False),
            graph.indptr.astype(np.int32, copy=False),
            (1 / degrees).astype(np.float32),
            aligned(LANES),
        )
        self._panels = aligned(2, degrees.size, LANES)

    def chebyshev(self, vectors: np.ndarray, degree: int, low: float, high: float) -> np.ndarray:
        """Damp [low, high] by the three-term recurrence, `LANES` vectors at a time."""
        centre, gain = np.float32((high + low) / 2), np.float32(2 / (high - low))
        out = np.empty_like(vectors)
        for start in range(0, vectors.shape[1], LANES):
            older, newer = self._panels
            newer[...], older[...] = vectors[:, start : start + LANES] / self._root, 0
            for turn in range(degree):
                _step(*self._parts, newer, older, 2 * gain if turn else gain, centre, np.float32(1))
                older, newer = newer, older
            np.multiply(newer, self._root, out=out[:, start : start + LANES])
        return out

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return self.chebyshev(vectors, 1, -1, 1)


def _orthonormal(vectors: np.ndarray) -> np.ndarray:
    try:
        return vectors @ np.linalg.inv(np.linalg.cholesky(vectors.T @ vectors)).T
    except np.linalg.LinAlgError:
        return np.linalg.qr(vectors)[0]


def largest_eigenpairs(
    graph: sparse.csr_array,
    degrees: np.ndarray,
    count: int,
    known: sparse.csr_array,
    seed: int,
    floor: float,
) -> Eigenpairs:
    """The `count` largest eigenpairs of D^-½ W D^-½, but for the orthonormal columns of `known`.

    W is the symmetric `graph`, and `known` spans the eigenspace of 1. After `MAX_ROUNDS` the best
    estimate is returned, marked as not converged. `floor` is a guess at the lowest eigenvalue.
    """
    size = graph.shape[0]
    width = -(-(count + max(_SPARE_VECTORS, count // 4)) // LANES) * LANES
    if size - known.shape[1] < max(_DENSE_BELOW, 3 * width):
        matrix = graph.toarray() / np.sqrt(np.outer(degrees, degrees))
        values, vectors = np.linalg.eigh(matrix - 3 * (known @ known.T).toarray())
        return Eigenpairs(values[::-1][:count], vectors[:, ::-1][:, :count], True)

    walk, across = _ChebyshevFilter(graph, degrees), known.T
    vectors = np.random.default_rng(seed).random((size, width)) - 0.5
    cutoff, degree = _FIRST_FILTER
    for turn in range(MAX_ROUNDS):
        vectors = walk.chebyshev(vectors, degree, floor, cutoff)
        vectors -= known @ (across @ vectors)
        vectors = _orthonormal(vectors)
        product = walk.times(vectors)
        values, rotation = np.linalg.eigh(vectors.T @ product)
        values, rotation = values[::-1], np.ascontiguousarray(rotation[:, ::-1])
        vectors = vectors @ rotation
        residual = product @ rotation[:, :count] - vectors[:, :count] * values[:count]
        if floor > -1 and (values[-1] < floor or turn >= _TRUSTING_ROUNDS):
            floor = -1  # eigenvalues below the guess have been amplified
        else:
            cutoff = float(np.clip(values[-1], floor / 2, _HIGHEST_CUTOFF))
        allowed = np.maximum(TOLERANCE, _ANGLE * (values[:count] - cutoff))
        excess = np.sqrt(np.einsum("ij,ij->j", residual, residual)) / allowed
        if excess.max() < 1:
            break
        degree = _next_degree(values[:count], excess, floor, cutoff)
    return Eigenpairs(values[:count], vectors[:, :count], bool(excess.max() < 1))


def _next_degree(values: np.ndarray, excess: np.ndarray, floor: float, cutoff: float) -> int:
    """The degree that should reach the tolerance, short of drowning small vectors in float32."""

    def growth(value: np.ndarray | float) -> np.ndarray:
        return np.arccosh(np.maximum(1 + 2 * (value - cutoff) / (cutoff - floor), 1 + 1e-6))

    needed = np.log(np.maximum(4 * excess, 1)) / growth(values)
    return int(np.clip(np.ceil(needed.max()), 2, np.clip(_MOST_GROWTH / growth(1.0), 2, 100)))
