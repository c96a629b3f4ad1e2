"""Opens the shared files that stand for providers' products, and scores their maps."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from dlss_dask import SceneDLSS, open_cube
from dlss_dask.inputs.opening import open_input
from tests.scenes import class_count, shared


def opened(source, **options):
    return open_input(source, options)


def product(path, **options):
    return opened(shared(f"products/{path}"), **options)


def lost(cube):
    """Which pixels are nodata in any band."""
    return np.isnan(cube.read(cube.whole)).any(axis=2)


def outside(folder):
    return np.load(shared(f"products/{folder}/valid.npy")) == 0


def accuracy(path):
    truth = np.load(shared(f"products/{path.partition('/')[0]}/truth.npy"))
    labels = SceneDLSS(class_count(truth)).fit(open_cube(shared(f"products/{path}"))).labels_
    table = np.zeros((256, 256))
    np.add.at(table, (np.asarray(labels)[truth > 0], truth[truth > 0]), 1)
    return table[1:][linear_sum_assignment(-table[1:])].sum() / table.sum()
