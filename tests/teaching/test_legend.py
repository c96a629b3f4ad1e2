"""A legend that holds still, areas as answers, named clusters, and withdrawing."""

import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr

from dlss_dask import InputError, ask, export, info, legend, segment, teach
from dlss_dask.storage.location import Location
from dlss_dask.teaching import taught_map
from tests.scenes import ROOT, fields

CUBE, TRUTH = fields()
A, B, C, D = (2, 3), (2, 20), (20, 3), (20, 20)  # one pixel of each class
NAMED = {A: "wheat", B: "water", C: "wood", D: "road"}


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    path, cube = tmp_path_factory.mktemp("legend") / "out", CUBE.astype(np.float32)
    cube[44:, 56:] = np.nan
    segment(cube, path, classes=4)
    ask(path, count=1)
    return path


@pytest.fixture(autouse=True)
def store(scene, template):
    shutil.copytree(template, "out")


def values(store="out", **changes):
    return {one["name"]: one["value"] for one in legend(store, **changes)["classes"]}


def area(value, *window):
    labels = np.zeros_like(TRUTH)
    labels[window] = value
    return labels


def test_a_correction_leaves_the_other_classes_as_they_are():
    before = teach("out", NAMED).load()
    after = teach("out", {A: "barley"})
    assert values() == {"water": 2, "wood": 3, "road": 4, "barley": 5}
    assert after.taught_class_color.sel(taught_class=[2, 3, 4]).equals(
        before.taught_class_color[1:]
    )
    teach("out", {A: "Wheat"})
    assert values() == {"wheat": 1, "water": 2, "wood": 3, "road": 4}


def test_corrected_answers_come_back_after_their_name_was_given_to_another_class():
    teach("out", NAMED)
    teach("out", {A: 70})
    assert values(rename={70: "wheat"})["wheat"] == 70
    assert teach("out", withdraw=2).taught_labels[A] == 70
    assert [one["answers"] for one in legend("out")["classes"]] == [1, 1, 1, 1]


@pytest.mark.parametrize("code", [errno.EACCES, errno.EROFS])
def test_a_read_only_store_is_named_as_the_cause(cli, monkeypatch, code):
    teach("out", NAMED)
    write = Location.write

    def refuse(file, data):
        if "_answers" in file.url:
            raise OSError(code, os.strerror(code))
        write(file, data)

    monkeypatch.setattr(Location, "write", refuse)
    assert cli("legend", "out", "--rename", "wood=forest").refused("write access", "a copy")
    sample = ("ask", "out", "check.csv", "--count", "40", "--strategy", "validation")
    assert cli(*sample).refused("write access", "a copy")
    assert not Path("check.csv").exists()


def test_a_number_never_takes_a_named_class_its_value(caplog):
    teach("out", {A: "wheat"})
    teach("out", {B: 1})
    assert values() == {"wheat": 1, "1": 2} and "merge them" in caplog.text


def test_a_new_name_or_colour_needs_no_painting(cli, monkeypatch):
    teach("out", {A: 10, B: 20})
    monkeypatch.setattr(taught_map, "teach_block", None)
    done = cli("legend", "out", "--rename", "10=a=b", "--color", "a=b=Navy")
    assert "a=b" in done.out and "#000080" in done.out


def test_only_the_numbers_that_are_taken_move():
    teach("out", {(1, 1): "water", (1, 20): "wood"})
    teach("out", {(15, col): str(col) for col in range(1, 6)})
    found = {one["name"]: one["value"] for one in legend("out")["classes"]}
    assert found == {"water": 1, "wood": 2, "3": 3, "4": 4, "5": 5, "1": 6, "2": 7}


def test_names_and_numbers_mean_one_class_and_reach_the_exports():
    teach("out", {A: 10, B: 20})
    legend("out", rename={10: "wheat"}, color={"wheat": "#abc"})
    result = teach("out", {(3, 3): 10, (4, 4): "WHEAT"})
    assert result.taught_class_name.values.tolist() == ["wheat", "20"]
    assert legend("out")["classes"][0]["answers"] == 3
    with rasterio.open(export("out", "map.tif")) as file:
        assert file.colormap(1)[10] == (0xAA, 0xBB, 0xCC, 255)


def test_merging_swapping_deleting_and_undoing():
    teach("out", NAMED)
    assert values(rename=["wheat=water", "water=wheat"]) == {
        "water": 1,
        "wheat": 2,
        "wood": 3,
        "road": 4,
    }
    teach("out", withdraw="last")
    assert values(rename="wood=wheat", delete="road") == {"wheat": 1, "water": 2}
    taught = xr.open_zarr("out").taught_labels.values
    assert (taught[TRUTH[C] == TRUTH] <= 1).all() and taught.max() == 2
    assert info("out")["answers"] == 3
    teach("out", {A: "wheat", C: "wood"})  # the old sheet does not undo the merge
    assert values() == {"wheat": 1, "water": 2}
    teach("out", withdraw="last")
    assert values() == {"wheat": 1, "water": 2, "wood": 3, "road": 4}


def test_a_legend_from_csv_and_back():
    Path("legend.csv").write_text(
        "Value;Name;Colour\n0;none;\n10;wheat;gold\n20;=water;\n", "utf-16"
    )
    assert values(file="legend.csv") == {"wheat": 10, "=water": 20}
    assert teach("out", {A: "wheat", B: 20}).taught_class_color[0] == "#ffd700"
    batches = len(legend("out")["batches"])
    assert len(legend("out", export("out", "table.csv"))["batches"]) == batches


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--rename", "oats=rye"], "no taught class"),
        (["--rename", "wheat"], "equals sign"),
        (["--rename", "wheat=?"], "no skip"),
        (["--rename", "wheat=rye", "--color", "water=blurple"], "no colour"),
        (["--delete", "oats"], "The classes are wheat, water"),
        (["swapped.csv"], "for good"),
        (["twice.csv"], "line 3: the value 7 is also on line 2"),
        (["absent.csv"], "does not exist"),
    ],
)
def test_a_bad_change_changes_nothing(cli, words, message):
    teach("out", NAMED)
    Path("swapped.csv").write_text("value,name\n1,water\n2,wheat\n")
    Path("twice.csv").write_text("value,name\n7,a\n7,b\n")
    before = legend("out")
    assert cli("legend", "out", *words).refused(message)
    assert legend("out") == before


def test_an_area_is_one_answer_that_points_overrule_and_that_can_be_withdrawn():
    teach("out", {A: 7, B: 2})
    large = area(1, slice(0, 48), slice(0, 17))
    taught = teach("out", large).taught_labels.values
    assert info("out")["answers"] == 3 and taught[A] == 7 and (taught[10:, :17] == 1).all()
    teach("out", large)
    assert len(legend("out")["batches"]) == 2
    assert all(col >= 17 for _, col in ask("out", count=50))
    assert (teach("out", area(3, slice(30, 48))).taught_labels.values[30:44] == 3).all()
    assert (teach("out", withdraw=(40, 30)).taught_labels.values == taught).all()
    assert teach("out", withdraw=2).taught_class.values.tolist() == [2, 7]
    assert "taught_labels" not in teach("out", withdraw=[A, "2,20"])


def test_a_huge_area_does_not_drown_the_points():
    teach("out", (TRUTH == 1) * 1)
    taught = teach("out", {pixel: TRUTH[pixel] for pixel in (B, C, D)}).taught_labels.values
    assert (taught == TRUTH)[taught > 0].mean() > 0.99


def test_what_cannot_be_withdrawn_or_lies_on_nodata_is_refused(cli):
    teach("out", NAMED)
    assert cli("teach", "out", "--withdraw", "9").refused("no batch")
    assert cli("teach", "out", "--withdraw", "9,9").refused("No answer covers")
    with pytest.raises(InputError, match="nodata"):
        teach("out", area(1, slice(45, 48), slice(57, 60)))


def test_named_clusters_are_weak_answers_that_outlast_another_k():
    labels = xr.open_zarr("out").labels.values
    assert values(rename={"class 3": "wood"}) == {"wood": 3}
    Path("names.csv").write_text("cluster,label\n1,wheat\n2,water\n4,road\n")
    assert (teach("out", "names.csv").taught_labels == labels).all()
    assert [one["name"] for one in legend("out")["clusters"]] == ["wheat", "water", "wood", "road"]
    taught = teach("out", {tuple(at): "water" for at in np.argwhere(labels == 4)[::200].tolist()})
    assert (taught.taught_labels.values[labels == 4] == 2).mean() > 0.95
    cube = CUBE.astype(np.float32)
    cube[44:, 56:] = np.nan
    assert (segment(cube, "out", classes=2).taught_labels.values[labels == 3] == 3).all()


def test_a_store_of_format_1_keeps_its_values_without_its_input():
    shutil.copytree(ROOT / "tests/release_1/store.zarr", "old")
    before = values("old")
    first = {file: file.read_bytes() for file in Path("old/_answers").iterdir()}
    result = teach("old", {(2, 2): "reed"})
    assert values("old") == {name: before[name] for name in ("water", "7")} | {"reed": 3}
    assert result.taught_confidence[2, 2] == 1 and result.attrs["dlss_dask_format"] == 2
    assert all(file.read_bytes() == content for file, content in first.items())
    teach("old", withdraw="last")
    assert values("old") == before


def test_a_batch_of_a_newer_format_is_refused_by_name():
    teach("out", NAMED)
    (file,) = Path("out/_answers").glob("*.json")
    file.write_text(json.dumps(json.loads(file.read_text()) | {"dlss_dask_format": 9}))
    with pytest.raises(InputError, match="format 9"):
        legend("out")
