"""A program written against release 0.3. It must run unchanged against every later release.

It works in the current folder, on a copy of the store and files beside it.
"""

from urllib.parse import urlsplit

import numpy as np
import rasterio
import xarray as xr

import dlss_dask

CENTRES = [450, 550, 670, 860, 1650, 2200]
COLUMNS = np.repeat(["forêt", "water", "sand", "snow"], 4)


def names_in_row(result, row):
    names = dict(zip(result.taught_class.values, result.taught_class_name.values, strict=True))
    return [names[value] for value in result.taught_labels.values[row]]


# What was stored opens whole: points, a library, another store's examples and --no-context.
stored = xr.open_zarr("store.zarr").load()
listed = dlss_dask.legend("store.zarr")
counts = {one["name"]: one["answers"] for one in listed["classes"]}
assert counts == {"forêt": 2, "water": 2, "sand": 1, "snow": 2}
assert {one["nearest"][0]["name"] for one in listed["clusters"]} == {"oak 1", "dune 1"}
assert dlss_dask.teach("store.zarr").taught_labels.equals(stored.taught_labels)
assert 0 <= stored.novelty.min() <= stored.novelty.max() <= 1

# Work on it goes on, with the gaps of the first rows filled.
taught = dlss_dask.teach("store.zarr", "library.csv", field="class", replace=True, context=True)
assert names_in_row(taught, 0) == names_in_row(taught, 8) == list(COLUMNS)
dlss_dask.export("store.zarr", "sure.tif", min_confidence=0.6)
dlss_dask.export("store.zarr", "classes.sli")
dlss_dask.export("store.zarr", "answers.gpkg", map="answers")
with rasterio.open(dlss_dask.export("store.zarr", "chances.tif", map="probabilities")) as file:
    assert set(file.descriptions) == set(COLUMNS)
    scaled = file.read() * np.reshape(file.scales, (-1, 1, 1))
    assert np.allclose(scaled.sum(axis=0), 1, atol=0.01)
applied = dlss_dask.apply("store.zarr", "scene.tif", "next.zarr", band_centers=CENTRES)
assert names_in_row(applied, 0) == list(COLUMNS)

# The rest of what is new.
options = {"tile_labels": False, "fill_gaps": True, "normalize": "brightness"}
job = dlss_dask.submit("scene.tif", "new.zarr", classes=4, exclude_clouds=False, **options)
assert isinstance(job, dlss_dask.Job) and "<table" in dlss_dask.info(job.result())._repr_html_()
dlss_dask.teach("new.zarr", "answers.gpkg", unlabelled="none")
again = dlss_dask.teach("new.zarr", "store.zarr")
assert dlss_dask.plot(again, "spectra").lines
with dlss_dask.label("new.zarr", block=False, browser=False) as workbench:
    assert urlsplit(workbench.url).hostname == "127.0.0.1"
