"""Our K-means against scikit-learn's."""

import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.datasets import make_blobs

from dlss_dask.scene.clustering.kmeans import kmeans


@pytest.mark.parametrize("count", [1, 3, 16])
def test_it_fits_as_well_as_scikit_learn(count):
    points = make_blobs(600, 5, centers=20, cluster_std=2, random_state=count)[0]
    weights = np.random.default_rng(0).integers(0, 9, 600).astype(float)
    labels, centres = kmeans(points, weights, count)
    theirs = KMeans(count, n_init=10, random_state=0).fit(points, sample_weight=weights)
    assert weights @ np.square(points - centres[labels]).sum(axis=1) <= 1.02 * theirs.inertia_


def test_fewer_distinct_points_than_clusters():
    labels, _ = kmeans(np.repeat(np.eye(2), 4, axis=0), np.ones(8), 5)
    assert len({*labels[:4]}) == len({*labels[4:]}) == 1 and labels[0] != labels[4]
