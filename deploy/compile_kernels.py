"""Runs each compiled loop once, so that numba's cache holds them all."""

import tempfile
from pathlib import Path

import numpy as np

import dlss_dask

with tempfile.TemporaryDirectory() as folder:
    cube, store = np.random.default_rng(0).random((100, 100, 4)), Path(folder) / "store"
    dlss_dask.segment(cube, store, classes=2)
    dlss_dask.teach(store, {(0, 0): 1, (9, 9): 2}, strategy="paper")
    truth = np.indices((20, 20))[0] // 10 + 1
    dlss_dask.compare(cube[:20, :20], Path(folder) / "compared", truth, methods="smce,fsfdpc,dl")
