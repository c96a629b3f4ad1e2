"""A program written against release 0.1. It must run unchanged against every later release.

It works in the current folder, on a copy of the `store.zarr` and `scene.tif` beside it.
"""

import numpy as np
import xarray as xr

import dlss_dask

ANSWERS = {(2, 2): "forêt", (2, 13): "water", (9, 2): "7"}

# What was stored opens whole.
stored = xr.open_zarr("store.zarr").load()
names = dict(zip(stored.taught_class.values, stored.taught_class_name.values, strict=True))
assert {pixel: names[stored.taught_labels.values[pixel]] for pixel in ANSWERS} == ANSWERS
assert dlss_dask.info("store.zarr")["answers"] == 3
assert dlss_dask.info("store.zarr")["crs"] == "EPSG:32633"
assert dlss_dask.teach("store.zarr").taught_labels.equals(stored.taught_labels)

# Work on it goes on.
truth = stored.labels.values
asked = dlss_dask.ask("store.zarr", "queries.csv", count=2, mask=truth > 0, strategy="scene")
assert len(asked) == 2 and not set(asked) & {*ANSWERS, (5, 5)}
dlss_dask.teach("store.zarr", "queries.csv")
taught = dlss_dask.teach("store.zarr", {(9, 13): "reed"}, strategy="paper")
assert set(taught.taught_class_name.values) == {*ANSWERS.values(), "reed"}
assert dlss_dask.score("store.zarr", truth)["labels"]["oa"] == 1
dlss_dask.export("store.zarr", "map.tif", map="taught_labels")
dlss_dask.report("store.zarr", "report.html", truth=truth)
again = dlss_dask.segment("scene.tif", "store.zarr", classes=2, tile=8)
assert again.sizes["class"] == 2 and again.taught_labels[9, 13] == taught.taught_labels[9, 13]

# The rest of the interface.
cube = dlss_dask.open_cube("scene.tif", bands="0-3", window="0:12,0:16")
fitted = dlss_dask.DLSS(n_clusters=3, diffusion_time=30, spatial_radius=3).fit(cube)
assert fitted.labels_.shape == fitted.density_.shape == fitted.mode_score_.shape == (12, 16)
assert fitted.modes_.shape == (3, 2) and fitted.embedding_.shape[:2] == (12, 16)
assert len(fitted.fit_active(cube, lambda row, col: truth[row, col], 2).queries_) == 5
assert dlss_dask.SceneDLSS(n_clusters=3, tile=8).fit(cube).confidence_.shape == (12, 16)
assert dlss_dask.plan(cube, tile=8, workers=2)["tiles"] == 4
job = dlss_dask.submit(dlss_dask.convert(cube, "cube.zarr"), "new.zarr", classes=3, tile_classes=2)
assert job.result().labels.max() == 3 and job.done() and job.progress().phase == "done"
compared = dlss_dask.compare(cube, "compared.zarr", truth, grid=(1, 2), methods=["kmeans", "dlss"])
assert dlss_dask.ttest([compared]).p_value.dims == ("algorithm", "versus")
assert dlss_dask.study(cube, "study", truth)["classes"] == 3
assert "scene" in dlss_dask.curves(cube, "curves", truth, rounds=1)["oa"]
assert callable(dlss_dask.label) and callable(dlss_dask.demo)
assert issubclass(dlss_dask.InputError, ValueError) and issubclass(dlss_dask.RunError, RuntimeError)
assert np.issubdtype(again.labels.dtype, np.integer)
