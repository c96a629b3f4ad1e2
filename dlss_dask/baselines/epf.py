"""Supervised classification with edge-preserving filtering (Kang, Li and Benediktsson, 2014)."""

import numpy as np
from scipy.ndimage import uniform_filter
from sklearn.decomposition import PCA
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.preprocessing import minmax_scale
from sklearn.svm import SVC

from dlss_dask.diffusion.spectra import valid_table

_RADIUS = 3
_BLUR = 0.01


def guided_filter(image: np.ndarray, guide: np.ndarray) -> np.ndarray:
    """Smooth `image` except across the edges of `guide`, which lies in 0..1."""

    def mean(values: np.ndarray) -> np.ndarray:
        return np.asarray(uniform_filter(values.astype(float), 2 * _RADIUS + 1))

    slope = (mean(guide * image) - mean(guide) * mean(image)) / (
        mean(guide**2) - mean(guide) ** 2 + _BLUR
    )
    return np.asarray(mean(slope) * guide + mean(mean(image) - slope * mean(guide)))


def epf(cube: np.ndarray, training: np.ndarray) -> np.ndarray:
    """An SVM's map, smoothed class by class. `training` is 0 except at the training pixels."""
    table, valid = valid_table(cube.reshape(-1, cube.shape[2]))
    table, known = minmax_scale(table), training.ravel()[valid]
    classes, valid = np.unique(known[known > 0]), valid.reshape(training.shape)
    if classes.size < 2:
        return valid * classes.max(initial=0)
    model = SVC(C=100)
    if np.count_nonzero(known) >= 10:
        grid = {"C": [1, 10, 100, 1000], "gamma": np.array([0.5, 4, 32]) / table.shape[1]}
        model = GridSearchCV(SVC(), grid, cv=KFold(5, shuffle=True, random_state=0), error_score=0)
    predicted, guide = np.zeros(valid.shape, int), np.zeros(valid.shape)
    predicted[valid] = model.fit(table[known > 0], known[known > 0]).predict(table)
    guide[valid] = minmax_scale(PCA(1, random_state=0).fit_transform(table))[:, 0]
    smoothed = [guided_filter(predicted == kind, guide) for kind in classes]
    return np.asarray(valid * classes[np.argmax(smoothed, axis=0)])
