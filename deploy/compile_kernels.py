"""Runs each compiled loop once, for both float widths, so that numba's cache holds them all."""

import tempfile
from pathlib import Path

import numpy as np

import dlss_dask

with tempfile.TemporaryDirectory() as folder:
    for dtype in (np.float32, np.float64):
        cube = np.random.default_rng(0).random((200, 200, 4)).astype(dtype)
        store = Path(folder) / np.dtype(dtype).name
        dlss_dask.segment(cube, store, classes=2)
        dlss_dask.teach(store, {(0, 0): 1, (9, 9): 2}, strategy="paper")
    truth = np.indices((20, 20))[0] // 10 + 1
    dlss_dask.compare(cube[:20, :20], Path(folder) / "compared", truth, methods="smce,fsfdpc,dl")
