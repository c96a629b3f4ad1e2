"""DLSS on one array, then on a whole scene tile by tile. Needs the demo extra."""

import numpy as np
from tensorly.datasets import load_indian_pines

import dlss_dask

scene = load_indian_pines()
cube, truth = np.asarray(scene["tensor"]), np.asarray(scene["ticks"][0])

fitted = dlss_dask.DLSS(n_clusters=3).fit(cube[:50, :25])
print("Modes of the paper's crop (row, column):", fitted.modes_.tolist())

result = dlss_dask.segment(cube, "quickstart.zarr", tile=48)
for name, scores in dlss_dask.score(result, truth).items():
    print(f"{name}: OA {scores['oa']:.2f}")
