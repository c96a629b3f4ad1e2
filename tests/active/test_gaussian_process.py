"""The Gaussian process on pixels, against plain formulas."""

import numpy as np
import pytest

from dlss_dask.active import classifier
from dlss_dask.active.classifier import Classifier, fit_classifier
from dlss_dask.active.covariance import (
    PRIOR_WEIGHTS,
    Scaler,
    as_float64,
    covariance,
    graph_basis,
    kernel_matrices,
    variance,
)
from dlss_dask.active.descriptors import REACH, DescriptorWindow
from dlss_dask.active.examples import Examples
from dlss_dask.active.gaussian_process import PRIOR_NOISE, fit_gaussian_process
from dlss_dask.active.queries import select_queries
from dlss_dask.scene.in_memory import reduce_scene
from tests.scenes import real_scene


@pytest.fixture(scope="module")
def crop():
    cube, truth = real_scene("crop")
    cube = cube.astype(np.float32)
    cube[20:23, 10:] = np.nan
    scene = reduce_scene(cube, (64, 64))
    basis, pixels = graph_basis(scene.nodes), np.argwhere(scene.node_map * truth)
    pixels = np.random.default_rng(0).permutation(pixels)
    descriptors = DescriptorWindow(scene.features, scene.node_map, basis, scene.mnf).descriptors(
        pixels
    )
    scaler = Scaler.of(scene.nodes.means, scene.nodes.pixels, scene.mnf)
    return scene, basis, pixels, scaler, Examples.of_points(descriptors, truth[tuple(pixels.T)])


def test_a_window_gives_the_descriptors_of_the_whole_scene(crop):
    scene, basis, pixels, _, examples = crop
    lower = pixels[:, 0] >= 18 + REACH
    part = DescriptorWindow(scene.features[18:], scene.node_map[18:], basis, scene.mnf).descriptors(
        pixels[lower] - (18, 0)
    )
    np.testing.assert_array_equal(part.features, examples.descriptors.features[lower])
    np.testing.assert_array_equal(part.graph, examples.descriptors.graph[lower])


def test_the_fast_covariance_is_the_weighted_sum_of_the_kernels(crop):
    points = crop[3].transform(crop[4].descriptors[:400])
    expected = np.tensordot(PRIOR_WEIGHTS, kernel_matrices(points), 1)
    np.testing.assert_allclose(covariance(points, points, PRIOR_WEIGHTS), expected, atol=1e-3)
    np.testing.assert_allclose(variance(points, PRIOR_WEIGHTS), expected.diagonal(), atol=1e-3)


def test_held_out_scores_equal_learning_without_the_group(crop):
    *_, scaler, examples = crop

    def fit(some):
        points = as_float64(scaler.transform(some.descriptors))
        return fit_gaussian_process(points, some, np.arange(len(some)), PRIOR_WEIGHTS, PRIOR_NOISE)

    rows = np.arange(60)
    groups = np.where(rows < 20, examples.values[:60], 100 + rows)
    some = Examples(examples.descriptors[:60], examples.values[:60], 1 / (1 + rows % 3), groups)
    held_out = fit(some)[1]
    for group in (groups[0], groups[-1]):
        model = fit(some[groups != group])[0]
        expected = model.decision_function(
            as_float64(scaler.transform(some.descriptors[groups == group]))
        )
        np.testing.assert_allclose(held_out[groups == group], expected, atol=1e-3)


def test_a_model_stays_small_and_is_only_arrays(crop, monkeypatch, tmp_path):
    *_, scaler, examples = crop
    monkeypatch.setattr(classifier, "MAX_INDUCING_POINTS", 50)
    monkeypatch.setattr(classifier, "_FEW_INDUCING_POINTS", 50)
    np.savez(
        tmp_path / "model",
        allow_pickle=False,
        **fit_classifier(scaler, examples).model.arrays(),
    )
    model = Classifier.from_arrays(dict(np.load(tmp_path / "model.npz")))
    assert len(model.contextual.by_centre) == 50 < len(examples)
    assert (model.predict(examples.descriptors).values == examples.values).mean() > 0.98


def test_the_updates_within_a_batch_equal_starting_afresh(crop, monkeypatch):
    monkeypatch.setattr("dlss_dask.active.queries.NOVEL", 1)
    *_, scaler, examples = crop
    pool, none = examples.descriptors, examples.descriptors[:0]
    batch = select_queries(12, pool, scaler, None, none)
    for size in range(1, 12):
        seen = Examples.of_points(pool[np.array(batch[:size])], np.ones(size, int))
        assert select_queries(1, pool, scaler, fit_classifier(scaler, seen), none) == [batch[size]]
