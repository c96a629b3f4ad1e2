"""The fast code against the naive equations and against SciPy, on seeded random input."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from dlss_dask import DLSS
from dlss_dask.diffusion import eigensolver
from dlss_dask.diffusion.embedding import diffusion_map
from dlss_dask.diffusion.modes import elbow
from dlss_dask.diffusion.neighbors import nearest_neighbors, without_self
from tests.diffusion import naive
from tests.scenes import quickly_compiled


def cloud(seed, count, bands, spread=3.0):
    rng = np.random.default_rng(seed)
    points = (
        rng.normal(size=(count, bands)) + spread * rng.normal(size=(4, bands))[np.arange(count) % 4]
    )
    return (points - points.mean(axis=0)).astype(np.float32)


@pytest.mark.parametrize("seed", range(8))
def test_the_estimator_equals_the_naive_equations(seed):
    rng = np.random.default_rng(seed)
    shape, time, radius = (11, 13), int(rng.integers(1, 12)), seed % 4
    cube = 5 + rng.permutation(cloud(seed, 143, 3, spread=1)).reshape(*shape, 3).astype(float)
    voters = ("labelled", "all")[seed // 4]
    fast = DLSS(
        3, n_neighbors=15, sigma=0.1, diffusion_time=time, n_eigenvectors=143,
        density_neighbors=7, spatial_radius=radius, consensus=voters,
    ).fit(cube)  # fmt: skip

    points = cube.reshape(-1, 3) / np.linalg.norm(cube.reshape(-1, 3), axis=0)
    distances = naive.diffusion_distances(*naive.random_walk(points, 15, 0.1), time)
    p = naive.density(points, 7)
    order, parent, scores = naive.parents_and_scores(p, distances)
    modes = np.argsort(-scores)[:3]

    embedding = fast.embedding_.reshape(143, -1)
    np.testing.assert_allclose(cdist(embedding, embedding), distances, atol=1e-4)
    np.testing.assert_allclose(fast.density_.ravel(), p, rtol=2e-3, atol=1e-30)
    np.testing.assert_allclose(fast.mode_score_.ravel(), scores, rtol=5e-3, atol=1e-30)
    np.testing.assert_array_equal(np.ravel_multi_index(fast.modes_.T, shape), modes)
    expected = naive.label(order, parent, modes, shape, radius, voters == "all")
    np.testing.assert_array_equal(fast.labels_, expected)


@pytest.mark.parametrize(
    ("count", "bands", "k"), [(2, 1, 1), (50, 3, 49), (700, 2, 5), (1500, 40, 100), (1300, 9, 300)]
)
def test_exact_search_finds_the_nearest(count, bands, k):
    points = cloud(count, count, bands)
    found = nearest_neighbors(points, k)
    squared = cdist(points, points, "sqeuclidean") + np.diag(np.full(count, np.inf))
    assert all(len(set(row)) == k for row in found.indices.tolist())
    actual = np.take_along_axis(squared, found.indices, axis=1)
    np.testing.assert_allclose(np.sort(actual), np.sort(squared)[:, :k], rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(found.squared_distances, actual, rtol=1e-3, atol=1e-3)


def test_ties_go_to_the_lower_index():
    points = np.random.default_rng(0).integers(-2, 3, (1200, 2)).astype(np.float32)
    squared = cdist(points, points, "sqeuclidean") + np.diag(np.full(1200, np.inf))
    expected = np.argsort(squared, kind="stable")[:, :60]
    np.testing.assert_array_equal(np.sort(nearest_neighbors(points, 60).indices), np.sort(expected))


APPROXIMATE = """
import numpy as np
from dlss_dask.diffusion.neighbors import nearest_neighbors
np.save("found.npy", nearest_neighbors(np.load("points.npy"), 10, "approximate").indices)
"""


@pytest.mark.slow
def test_approximate_search_recalls_the_exact_neighbours(tmp_path):
    points = cloud(0, 300, 4)
    np.save(tmp_path / "points.npy", points)
    environment = quickly_compiled(tmp_path / "kernels")
    subprocess.run([sys.executable, "-c", APPROXIMATE], cwd=tmp_path, env=environment, check=True)
    exact, near = nearest_neighbors(points, 10).indices, np.load(tmp_path / "found.npy")
    assert np.mean([np.isin(a, b).mean() for a, b in zip(exact, near, strict=True)]) > 0.98


def test_candidates_that_are_missing_or_the_point_itself_are_replaced():
    points = np.array([[0], [1], [3], [7]], np.float32)
    found = np.array([[0, 1, 2], [1, -1, -1], [1, 2, 0], [2, 1, 0]])
    assert without_self(points, found).indices.tolist() == [[1, 2], [0, 2], [1, 0], [2, 1]]


@pytest.mark.parametrize(("spread", "count"), [(0.5, 10), (1.5, 25), (30, 10)])
def test_the_block_eigensolver_equals_the_dense_one(spread, count):
    points = cloud(1, 900, 5, spread)
    walk, stationary = naive.random_walk(points, 12, 3.0)
    weights = sparse.csr_array((walk * stationary[:, None]).astype(np.float32))
    found = diffusion_map(weights, count)
    root = np.sqrt(stationary)
    expected = np.linalg.eigvalsh(walk * root[:, None] / root)[::-1][:count]
    vectors = found.eigenvectors
    assert found.converged
    assert found.components == sparse.csgraph.connected_components(walk)[0]
    np.testing.assert_allclose(found.eigenvalues, expected, atol=1e-5)
    np.testing.assert_allclose(walk @ vectors, vectors * found.eigenvalues, atol=5e-3)
    np.testing.assert_allclose(vectors.T * stationary @ vectors, np.eye(count), atol=1e-4)


def test_an_eigensolver_that_hits_its_cap_is_recorded(monkeypatch):
    monkeypatch.setattr(eigensolver, "MAX_ROUNDS", 1)
    fitted = DLSS(4, n_neighbors=10).fit(cloud(0, 900, 5, spread=1))
    assert "not_converged" in fitted.fallbacks_
    assert set(fitted.labels_) == {1, 2, 3, 4}


def test_the_kink_follows_both_of_the_papers_rules():
    assert elbow(np.array([1, 0.6, 0.58, 0.56, 0.2, 0.19, 0.18, 0.17])) == 4  # a prominent drop
    assert elbow(np.array([1, 0.6, 0.4, 0.25, 0.24, 0.23, 0.22, 0.21])) == 3  # where it flattens
