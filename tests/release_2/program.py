"""A program written against release 0.2. It must run unchanged against every later release.

It works in the current folder, on a copy of the stores and files beside it.
"""

import numpy as np
import xarray as xr

import dlss_dask

CLASSES = {"forêt": 1, "water": 2, "reed": 7}

# What was stored opens whole: points, a polygon, a named cluster, edits and a withdrawal.
stored = xr.open_zarr("store.zarr").load()
listed = dlss_dask.legend("store.zarr")
assert {one["name"]: one["value"] for one in listed["classes"]} == CLASSES
assert [one["answers"] for one in listed["classes"]] == [2, 2, 1]
assert listed["classes"][1]["color"] == "#000080"
assert [batch["withdrawn"] for batch in listed["batches"]].count(True) == 1
assert dlss_dask.teach("store.zarr").taught_labels.equals(stored.taught_labels)
assert 0 <= stored.taught_confidence.min() <= stored.taught_confidence.max() <= 1
checked = dlss_dask.score("store.zarr", "check.csv")["taught_labels"]
assert checked["oa_interval"][0] < checked["oa"] <= checked["oa_interval"][1]
applied = xr.open_zarr("applied.zarr").load()
assert dlss_dask.teach("applied.zarr").novelty.equals(applied.novelty)

# Work on them goes on.
truth = stored.taught_labels.values
taught = dlss_dask.teach("store.zarr", "polygon.geojson", field="kind", withdraw="polygon.geojson")
assert taught.attrs["taught"]["answers"] == 5
dlss_dask.legend("store.zarr", rename=["reed=marsh"], color={"marsh": "gold"}, delete=[])
assert dlss_dask.teach("store.zarr", {(10, 1): 7}).taught_class_name.values[-1] == "marsh"
dlss_dask.teach("store.zarr", withdraw="last")
further = dlss_dask.teach("applied.zarr", {(1, 1): "road"})
assert set(further.taught_class_name.values) == {*CLASSES, "road"}
assert len(dlss_dask.ask("store.zarr", "new.csv", count=12, strategy="validation", seed=1)) == 12
scores = dlss_dask.score("store.zarr", truth, legend={1: "forêt", 2: "water", 7: "marsh"})
assert {"confusion", "per_class"} <= scores["taught_labels"].keys()
dlss_dask.export("store.zarr", "map.gpkg", min_pixels=2, ortho=True)
dlss_dask.export("applied.zarr", "novelty.tif", map="novelty")
dlss_dask.report("store.zarr", "report.html", truth="check.csv")
again = dlss_dask.segment(["scene.tif"], "store.zarr", classes=2, tile=8)
assert again.sizes["class"] == 2 and "tile_labels" in again and again.taught_labels[2, 13] == 2

# The rest of what is new.
cube = dlss_dask.open_cube("scene.tif", exclude=truth == 7, guess=False)
assert dlss_dask.plan(cube, tile_labels=False)["tiles"] == 1
assert "tile_labels" not in dlss_dask.segment(cube, "new.zarr", tile_labels=False)
assert dlss_dask.apply("store.zarr", cube, "next.zarr").attrs["applied"]["novel_share"] < 0.5
fitted = dlss_dask.SceneDLSS(2).fit(cube)
assert np.array_equal(fitted.predict(cube), fitted.labels_) and isinstance(fitted.notes_, list)
