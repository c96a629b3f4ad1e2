"""What the report says of accuracy and the input, and stores that lack the tiles' labels."""

import re
import shutil
from html import unescape
from pathlib import Path

import numpy as np
import pytest
import rasterio

import dlss_dask
from dlss_dask import InputError, export, segment
from dlss_dask.assessing import validation
from dlss_dask.store.group import Store
from dlss_dask.store.manifest import mark_complete
from dlss_dask.store.result import Result
from tests import writers

LEGEND = {1: "<i>reed</i>", 2: "water", 3: "sand", 4: "pine"}


def said(store, **options):
    page = Path(dlss_dask.report(store, "report.html", **options)).read_text("utf-8")
    assert "<i>" not in page
    return " ".join(unescape(re.sub("<[^>]*>", " ", page)).split())


def taught(scene):
    cube, truth = scene[0].copy(), scene[1]
    cube[..., 3] = 7
    segment(writers.geotiff("a.tif", cube), "out", classes=4)
    answers = {tuple(np.argwhere(truth == value)[40]): name for value, name in LEGEND.items()}
    dlss_dask.teach("out", answers)


def test_accuracy_from_a_truth_and_from_a_sample(scene):
    taught(scene)
    text = said("out")
    assert "has not been measured" in text and "Bands left out 3" in text
    assert "All classes 2,880 259.20" in text
    text = said("out", truth="truth.npy", legend=LEGEND)
    assert "compared by name" in text and "left out: 4 taught" in text and LEGEND[1] in text
    with pytest.raises(InputError, match="--truth"):
        said("out", legend=LEGEND)
    result = Result.open("out", "segment")
    first, *rest = validation.draw_validation(result, 20)
    draw = validation.validation_state(result).draw_id
    validation.record_validation(result, draw, first, "water")
    assert "gives no estimate" in said("out")
    for pixel in rest:
        validation.record_validation(result, draw, pixel, LEGEND[scene[1][pixel]])
    low, high = validation.validation_scores(result)["taught_labels"]["oa_interval"]
    text = said("out")
    assert f"95% interval of {low:.1%} to {high:.1%}" in text and "Estimated areas" in text


def test_a_store_as_apply_leaves_it(scene):
    taught(scene)
    result, novelty = Result.open("out", "segment"), np.float32(scene[1] / 4)
    result.store.put("novelty", ["y", "x"], novelty)
    arrays = [name for name in result.attrs["arrays"] if not name.startswith("tile")]
    applied = {"store": "/data/first", "gain": 1.15, "novel_share": 0.25}
    change = {"arrays": [*arrays, "novelty"], "applied": applied, "taught_warning": "Look again."}
    mark_complete(Store.at("out"), result.attrs | change, ())
    for name in set(result.attrs["arrays"]) - set(arrays):
        shutil.rmtree(f"out/{name}")
    text = said("out", truth="truth.npy")
    assert "carried over from first. 25.0%" in text and "Novelty" in text and "Look again." in text
    assert "DLSS took" not in text
    for name in ("taught_confidence", "novelty"):
        with rasterio.open(export("out", "map.tif", map=name)) as file:
            np.testing.assert_array_equal(file.read(1), result.store.read(name))
    with pytest.raises(InputError, match="--no-tile-labels"):
        export("out", "map.tif", map="tile_labels")
