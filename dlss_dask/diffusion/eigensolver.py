"""The largest eigenpairs of a normalised graph, by Chebyshev-filtered subspace iteration.

A block of 16 float32 vectors costs about as much per product as ARPACK's one float64 vector, and
a block method does not miss the nearly repeated eigenvalues of a nearly disconnected graph.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dlss_dask.compiled import kernel
from dlss_dask.diffusion.simd import LANES, weighted_row_sum

TOLERANCE = 2e-5  # about the least residual that float32 products reach
MAX_ROUNDS = 60  # bounds the time on a spectrum with no gaps
_DENSE_BELOW = 200  # LAPACK is faster on so small a matrix
_FIRST_FILTER = (0.6, 6)  # a mild cutoff and degree, as nothing is yet known of the spectrum
_HIGHEST_CUTOFF = 1 - 1e-4  # nearer 1, the filter no longer separates anything
_MOST_GROWTH = 12  # the log of what a filter may amplify before float32 drowns small vectors
_SPARE_VECTORS = 6


class Eigenpairs(NamedTuple):
    values: np.ndarray
    vectors: np.ndarray
    converged: bool


@kernel
def _step(
    matrix: tuple[np.ndarray, np.ndarray, np.ndarray],
    block: np.ndarray,
    out: np.ndarray,
    gain: float,
    shift: float,
    memory: float,
) -> None:
    """`out = gain * (matrix - shift) @ block - memory * out`, for (panel, node, lane) arrays."""
    values, columns, starts = matrix
    total = np.empty(LANES, np.float32)
    a, b, c = np.float32(gain), np.float32(shift), np.float32(memory)
    for panel in range(len(block)):
        source, target = block[panel], out[panel]
        for row in range(len(source)):
            span = (np.intp(starts[row]), np.intp(starts[row + 1]))
            weighted_row_sum(values, columns, span, source, total)
            for lane in range(total.size):
                target[row, lane] = (
                    a * (total[lane] - b * source[row, lane]) - c * target[row, lane]
                )


def _panels(vectors: np.ndarray) -> np.ndarray:
    """(panel, node, lane), aligned so that each node's lanes are one cache line."""
    spare = np.empty(vectors.size + LANES, np.float32)
    start = -spare.ctypes.data // spare.itemsize % LANES
    panels = spare[start : start + vectors.size].reshape(-1, len(vectors), LANES)
    panels[...] = vectors.reshape(len(vectors), -1, LANES).transpose(1, 0, 2)
    return panels


def _columns(panels: np.ndarray) -> np.ndarray:
    return panels.transpose(1, 0, 2).reshape(panels.shape[1], -1).astype(np.float64)


def _orthonormal(vectors: np.ndarray) -> np.ndarray:
    try:
        return vectors @ np.linalg.inv(np.linalg.cholesky(vectors.T @ vectors)).T
    except np.linalg.LinAlgError:
        return np.linalg.qr(vectors)[0]


def largest_eigenpairs(
    matrix: sparse.csr_array, count: int, known: sparse.csr_array, seed: int
) -> Eigenpairs:
    """The `count` largest eigenpairs of `matrix`, leaving out the orthonormal columns of `known`.

    `matrix` is symmetric float32 with its spectrum in [-1, 1], and `known` spans the eigenspace
    of 1. After `MAX_ROUNDS` the best estimate is returned, marked as not converged.
    """
    size = matrix.shape[0]
    width = -(-(count + max(_SPARE_VECTORS, count // 4)) // LANES) * LANES
    if size - known.shape[1] < max(_DENSE_BELOW, 3 * width):
        values, vectors = np.linalg.eigh(matrix.toarray() - 3 * (known @ known.T).toarray())
        return Eigenpairs(values[::-1][:count], vectors[:, ::-1][:, :count], True)

    parts = (matrix.data, matrix.indices.astype(np.int32, copy=False), matrix.indptr)
    vectors = np.random.default_rng(seed).random((size, width)) - 0.5
    cutoff, degree = _FIRST_FILTER
    for _ in range(MAX_ROUNDS):
        # Damp [-1, cutoff] with a Chebyshev polynomial, by its three-term recurrence.
        centre, radius = (cutoff - 1) / 2, (cutoff + 1) / 2
        older = _panels(vectors)
        newer = _panels(vectors)
        _step(parts, older, newer, 1 / radius, centre, 0.0)
        for _ in range(degree - 1):
            _step(parts, newer, older, 2 / radius, centre, 1.0)
            older, newer = newer, older
        vectors = _columns(newer)
        vectors = _orthonormal(vectors - known @ (known.T @ vectors))

        _step(parts, _panels(vectors), older, 1.0, 0.0, 0.0)
        product = _columns(older)
        values, rotation = np.linalg.eigh(vectors.T @ product)
        values, rotation = values[::-1], np.ascontiguousarray(rotation[:, ::-1])
        vectors = vectors @ rotation
        residual = product @ rotation[:, :count] - vectors[:, :count] * values[:count]
        errors = np.sqrt(np.einsum("ij,ij->j", residual, residual))
        if errors.max() < TOLERANCE:
            break
        cutoff = float(np.clip(values[-1], -0.5, _HIGHEST_CUTOFF))
        degree = _next_degree(values[:count], errors, cutoff)
    return Eigenpairs(values[:count], vectors[:, :count], bool(errors.max() < TOLERANCE))


def _next_degree(values: np.ndarray, errors: np.ndarray, cutoff: float) -> int:
    """The degree that should reach the tolerance, short of drowning small vectors in float32."""

    def growth(value: np.ndarray | float) -> np.ndarray:
        return np.arccosh(np.maximum(1 + 2 * (value - cutoff) / (cutoff + 1), 1 + 1e-6))

    needed = np.log(np.maximum(4 * errors / TOLERANCE, 1)) / growth(values)
    return int(np.clip(np.ceil(needed.max()), 2, np.clip(_MOST_GROWTH / growth(1.0), 2, 100)))
