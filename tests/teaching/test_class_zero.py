"""0 as a class: `unlabelled`, and the note where it is not given."""

from pathlib import Path

import numpy as np
import pytest
from shapely import Point

from dlss_dask import ask, export, legend, score, teach
from dlss_dask.inputs.opening import open_input
from dlss_dask.labels.layers import open_truth
from tests.label_writers import vector
from tests.writers import geotiff

pytestmark = pytest.mark.usefixtures("placed_store")
PIXELS = [(1, 1), (1, 20), (15, 1), (15, 20)]
ADVICE = "--unlabelled none"


def test_a_truth_of_zero_and_one(placed_store, cli):
    teach("out", {(1, 1): 1})
    geotiff("wood.tif", (placed_store == 1).astype("uint8"), nodata=255)
    found = cli("score", "out", "--truth", "wood.tif", "--json")
    assert "nodata is 255" in found.err and ADVICE in found.data["taught_labels"]["notes"][-1]
    found = cli("score", "out", "--truth", "wood.tif", "--unlabelled", "none", "--json")
    assert found.data["taught_labels"]["oa"] == pytest.approx((placed_store == 1).mean(), abs=1e-3)
    assert ADVICE not in found.err
    assert ADVICE not in cli("score", "out", "--truth", "wood.tif", "--unlabelled", "0").err
    assert cli("score", "out", "--truth", "wood.tif", "--unlabelled", "x").refused("or none")


@pytest.mark.parametrize("kind", ["csv", "gpkg", "npy"])
def test_classes_that_count_from_zero(kind, placed_store, cli):
    path, marks = f"labels.{kind}", [*PIXELS, (40, 40)]
    if kind == "csv":
        lines = (f"{r},{c},{n}" for (r, c), n in zip(marks, [0, 1, 2, 3, 255], strict=True))
        Path(path).write_text("\n".join(["row,col,class", *lines]))
    elif kind == "gpkg":
        vector(path, [Point(c + 0.5, r + 0.5) for r, c in marks], label=[0, 1, 2, 3, 255])
    else:
        mask = np.full(placed_store.shape, 255, "uint8")
        mask[tuple(np.transpose(PIXELS))] = range(4)
        np.save(path, mask)
    assert ADVICE in cli("score", "out", "--truth", path).err
    assert score("out", path, unlabelled=255)["labels"]["confusion"]["truth"] == list("1230")
    assert ADVICE in cli("teach", "out", path).err
    taught = teach("out", path, unlabelled=255, replace=True)
    assert taught.taught_class_name.values.tolist() == list("1230")
    found = score("out", placed_store - 1, unlabelled=None)["taught_labels"]
    assert (found["oa"], found["pixels"], found["matching"]["by"]) == (1, 48 * 60 - 4, "number")


def test_the_class_zero_can_be_renamed_validated_and_exported(placed_store):
    teach("out", {pixel: n for n, pixel in enumerate(PIXELS)}, unlabelled="none")
    export("out", "map.tif")
    assert score("out", "map.tif")["taught_labels"]["oa"] == 1
    drawn = ask("out", "check.csv", count=40, strategy="validation")
    lines = (f"{row},{col},{placed_store[row, col] - 1}" for row, col in drawn)
    Path("check.csv").write_text("\n".join(["row,col,label", *lines]))
    found = score("out", "check.csv")["taught_labels"]
    assert (found["oa"], found["pixels"]) == (1, 40)
    Path("legend.csv").write_text("value,name\n0,water\n1,wood\n2,crop\n3,road\n")
    legend("out", "legend.csv")
    assert teach("out", {(2, 2): 0}).taught_class_name.values.tolist()[3:] == ["water"]
    assert legend("out")["classes"][3]["answers"] == 2
    found = score("out", placed_store - 1, unlabelled="none", legend="legend.csv")["taught_labels"]
    assert (found["oa"], found["matching"]["by"]) == (1, "name")


def test_a_background_of_zeros_needs_no_note(placed_store, caplog):
    placed_store[:30] = 0
    score("out", placed_store)
    teach("out", {(1, 1): "water", (2, 2): 0})
    assert ADVICE not in caplog.text


def test_the_truth_of_compare_and_the_studies_gets_the_note(placed_store, caplog):
    open_truth((placed_store == 1).astype(int), open_input("cube.npy", {}), None, None)
    assert ADVICE in caplog.text


def test_a_background_of_255_gets_a_note(placed_store, caplog):
    placed_store[10:] = 255
    score("out", placed_store)
    assert "--unlabelled 255" in caplog.text
