"""Indian Pines from a cube to a taught map. Needs the demo extra."""

import numpy as np
from tensorly.datasets import load_indian_pines

import dlss_dask

scene = load_indian_pines()
cube, truth = np.asarray(scene["tensor"]), np.asarray(scene["ticks"][0])

fitted = dlss_dask.DLSS(n_clusters=3).fit(cube[:50, :25])
print("Modes of the paper's crop (row, column):", fitted.modes_.tolist())

result = dlss_dask.segment(cube, "quickstart.zarr", classes=16)

# The published truth stands in for the analyst, at the pixels that are asked about.
result = dlss_dask.teach(result, lambda row, col: truth[row, col], count=16, rounds=5, mask=truth)
for name, scores in dlss_dask.score(result, truth).items():
    print(f"{name}: OA {scores['oa']:.2f}")
print(dlss_dask.export(result, "quickstart.tif"))
