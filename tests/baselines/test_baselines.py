"""Each method written here, on data where its defining property shows."""

import numpy as np
import pytest
from scipy.optimize import minimize, nnls

from dlss_dask.baselines import classic, fms, hnmf, smce
from dlss_dask.baselines.epf import guided_filter
from dlss_dask.baselines.names import NAMES
from dlss_dask.baselines.registry import METHODS
from dlss_dask.evaluation.metrics import accuracy
from examples.paper import bridge_modes, bridge_points
from tests.scenes import class_count, real_scene


def oa(labels, truth):
    return accuracy(labels - labels.min() + 1, truth).oa


def test_every_name_has_a_method():
    assert tuple(METHODS) == NAMES


@pytest.mark.parametrize(
    ("name", "row"), [("crop", (0.43, 0.38, 0.09)), ("salinas_a", (0.63, 0.66, 0.52))]
)
def test_kmeans_gives_the_papers_rows(name, row):
    cube, truth = real_scene(name)
    (labels,) = METHODS["kmeans"](cube.astype(np.float32), class_count(truth))
    assert accuracy(labels + 1, truth)[:3] == pytest.approx(row, abs=0.01)


def test_smce_separates_close_manifolds_that_nearest_neighbours_join():
    angles = np.tile(np.linspace(0, 2 * np.pi, 120, endpoint=False), 2)
    truth = np.repeat([1, 2], 120)
    rings = np.column_stack([np.cos(angles), np.sin(angles), 0.08 * truth])
    assert oa(smce.smce(rings, 2), truth) == 1
    assert oa(classic.spectral(rings, 2), truth) < 0.7


def test_smce_solves_its_optimisation():
    offsets = np.random.default_rng(0).normal(size=(8, 5))
    distances = np.linalg.norm(offsets, axis=1)

    def cost(coefficients):
        residual = coefficients @ (offsets / distances[:, None])
        return np.abs(coefficients) @ distances / distances.sum() + residual @ residual / 2

    best = minimize(
        cost, np.full(8, 1 / 8), constraints={"type": "eq", "fun": lambda c: c.sum() - 1}
    )
    found = smce.affine_weights(offsets, sparsity=1) * distances
    assert cost(found / found.sum()) == pytest.approx(best.fun, abs=1e-4)


def test_hnmf_ignores_brightness_where_kmeans_does_not():
    rng = np.random.default_rng(0)
    truth = rng.integers(1, 4, 600)
    table = (1 + rng.random((3, 20)))[truth - 1] * rng.uniform(0.2, 3, (600, 1))
    table += rng.normal(0, 0.003, table.shape)
    assert oa(hnmf.hnmf(table, 3), truth) == 1
    assert oa(classic.kmeans(table, 3), truth) < 0.6


def test_rank_two_nmf_has_the_least_squares_coefficients():
    table = np.random.default_rng(1).random((50, 6)) ** 3
    coefficients, spectra = hnmf.rank_two_nmf(table)
    np.testing.assert_allclose(coefficients, [nnls(spectra.T, row)[0] for row in table], atol=1e-9)


def test_nystrom_equals_the_full_laplacian():
    table = np.random.default_rng(0).normal(size=(600, 2))
    squared = np.square(table[:, None] - table).sum(axis=2)
    weights = np.exp(-squared / np.median(squared))
    root = np.sqrt(weights.sum(axis=1))
    expected = np.linalg.eigvalsh(np.eye(600) - weights / root / root[:, None])
    np.testing.assert_allclose(fms.nystrom(table, 1.0)[0][:8], expected[:8], atol=0.02)


def test_mbo_moves_a_noisy_partition_to_the_graphs_narrowest_cut():
    rng = np.random.default_rng(0)
    truth = np.repeat([1, 2], 300)
    table = np.column_stack([rng.uniform(0, 4, 600), truth + rng.normal(0, 0.05, 600)])
    noisy = np.where(rng.random(600) < 0.3, 2 - truth, truth - 1)
    spectrum = fms.nystrom(table, 0.1)
    assert oa(fms.threshold_dynamics(table, noisy, spectrum, 1.0, 0.01), truth) == 1
    assert oa(classic.kmeans(table, 2), truth) < 0.7


def test_on_the_bridge_only_diffusion_finds_a_mode_in_each_class():
    points, truth = bridge_points()
    found = {name: set(truth[modes]) for name, modes in bridge_modes(points).items()}
    assert found == {"Euclidean modes": {1}, "Diffusion modes": {1, 2}}


def test_the_guided_filter_smooths_but_keeps_edges():
    guide = np.repeat([[0.0] * 10 + [1.0] * 10], 20, axis=0)
    image = guide.copy()
    image[10, 3] = 1
    assert np.abs(guided_filter(image, guide) - guide).max() < 0.1
