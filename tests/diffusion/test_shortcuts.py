"""Pruning, padding and guesses save time, and never change the answer."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dlss_dask.diffusion.embedding import diffusion_map
from dlss_dask.diffusion.graph import gaussian_graph
from dlss_dask.diffusion.neighbors import nearest_neighbors
from dlss_dask.diffusion.spectra import band_ranges, first_duplicates


@pytest.mark.parametrize("count", [15, 16, 17, 33, 257, 529, 2049])
@pytest.mark.parametrize("scale", [1, 1e30])
def test_the_search_is_exact_at_any_count_and_scale(count, scale):
    points = np.random.default_rng(count).normal(size=(count, 21)) * 0.7 ** np.arange(21)
    found = nearest_neighbors((scale * points).astype(np.float32), 9)
    squared = cdist(points, points, "sqeuclidean") + np.diag(np.full(count, np.inf))
    actual = np.sort(np.take_along_axis(squared, found.indices, axis=1))
    np.testing.assert_allclose(actual, np.sort(squared)[:, :9], atol=1e-4)


@pytest.mark.parametrize("floor", [-0.05, -0.2, -0.4])
def test_a_wrong_guess_at_the_lowest_eigenvalue_is_overcome(floor):
    points = np.random.default_rng(0).normal(size=(600, 8)).astype(np.float32)
    graph = gaussian_graph(nearest_neighbors(points, 4), 3.0)
    degrees = graph.sum(axis=1)
    expected = np.linalg.eigvalsh(graph.toarray() / np.sqrt(np.outer(degrees, degrees)))[::-1]
    found = diffusion_map(graph, 10, floor=floor)
    assert expected[-1] < floor and found.converged
    np.testing.assert_allclose(found.eigenvalues, expected[:10], atol=1e-5)


def test_band_ranges_leave_out_what_is_not_finite():
    pixels = np.array(
        [[1, np.inf, np.nan, np.inf], [-np.inf, 2, np.nan, np.inf], [3, 5, np.nan, np.nan]]
    )
    low, high = band_ranges(pixels)
    assert low.tolist() == [1, 2, np.inf, np.inf] and high.tolist() == [3, 5, -np.inf, -np.inf]


def test_rows_that_share_a_hash_are_not_twins():
    points = np.array([[1, 1], [-1, -1], [1, 1], [-1, -1], [2, 1]], np.float32)
    assert first_duplicates(points).tolist() == [0, 1, 0, 1, 4]
