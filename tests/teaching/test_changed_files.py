"""A file that is taught again after it has changed: withdrawing, replacing, and the notes."""

from pathlib import Path

import pytest
from shapely import box

from dlss_dask import legend, teach
from tests.label_writers import vector

pytestmark = pytest.mark.usefixtures("placed_store")
BOXES = {"water": box(1, 1, 5, 5), "wood": box(20, 1, 24, 5), "crop": box(1, 15, 5, 19)}


def counts():
    return {one["name"]: one["answers"] for one in legend("out")["classes"] if one["answers"]}


def sheet(*lines):
    Path("queries.csv").write_text("\n".join(["row,col,label", *lines]))
    return "queries.csv"


def polygons(*names, **moved):
    Path("areas.gpkg").unlink(missing_ok=True)
    shapes = {name: BOXES[name] for name in names} | moved
    return vector("areas.gpkg", list(shapes.values()), label=list(shapes))


def test_a_reused_sheet_is_withdrawn_a_round_at_a_time(cli):
    for line in ("1,1,water", "1,20,wood", "15,1,crop"):
        assert "no longer" not in cli("teach", "out", sheet(line)).err
    assert "batch(es) 1, 2 still stand" in cli("teach", "out", "--withdraw", "queries.csv").err
    assert counts() == {"water": 1, "wood": 1}
    teach("out", withdraw="queries.csv")
    assert counts() == {"water": 1}


def test_a_line_deleted_from_this_round_is_noted_without_advice_that_loses_rounds(cli):
    teach("out", sheet("1,1,water"))
    teach("out", sheet("1,20,wood", "15,1,crop"))
    said = cli("teach", "out", sheet("1,20,wood")).err
    assert "1 answer(s) are no longer in queries.csv, but stay taught: crop at 15,1." in said
    assert "--replace" not in said


def test_deleted_and_shrunk_polygons_are_noted_and_stay(cli):
    teach("out", polygons(*BOXES))
    assert "no longer" not in cli("teach", "out", "areas.gpkg").err
    said = cli("teach", "out", polygons("water", wood=box(20, 1, 24, 3))).err
    assert "8 pixel(s) of wood at 3,20; 16 pixel(s) of crop at 15,1" in said and "--replace" in said
    assert "crop" in counts()


@pytest.mark.parametrize("flags", [[], ["--replace"]])
def test_what_was_deleted_from_a_copy_under_another_name_is_noted(cli, flags):
    teach("out", {(40, 40): "road", (41, 40): "road"})
    assert "lacks" not in cli("teach", "out", polygons(*BOXES), *flags).err
    copy = vector("copy.gpkg", list(BOXES.values()), label=list(BOXES))
    said = cli("teach", "out", copy, *flags).err
    assert "lacks 2, which stay taught: road at 40,40; road at 41,40." in said
    assert counts()["road"] == 2


def test_replacing_is_one_batch_that_can_be_withdrawn():
    teach("out", {(40, 40): "road"})
    teach("out", polygons(*BOXES))
    teach("out", polygons("water", "wood"), replace=True)
    teach("out", "areas.gpkg", replace=True)
    assert len(legend("out")["batches"]) == 3
    assert counts() == {"road": 1, "water": 1, "wood": 1}
    teach("out", polygons("water"), replace=True)
    assert counts() == {"road": 1, "water": 1}
    teach("out", withdraw="last")
    assert counts() == {"road": 1, "water": 1, "wood": 1}
    teach("out", withdraw="areas.gpkg")
    assert counts() == {"road": 1, "water": 1, "wood": 1, "crop": 1}


def test_replacing_keeps_renamed_classes_and_other_layers():
    for layer, names in (("a", ["water", "wood"]), ("b", ["crop"])):
        vector("areas.gpkg", [BOXES[name] for name in names], layer=layer, label=names)
        teach("out", "areas.gpkg", field=f"{layer}:label")
    legend("out", rename={"water": "lake"})
    vector("areas.gpkg", [BOXES["water"]], layer="a", label=["water"])
    teach("out", "areas.gpkg", field="a:label", replace=True)
    assert counts() == {"lake": 1, "crop": 1}


def test_a_bad_file_replaces_nothing_and_an_emptied_one_everything(cli):
    teach("out", sheet("1,1,water"))
    assert cli("teach", "out", sheet("99,1,wood"), "--replace").refused("outside")
    assert cli("teach", "out", "--replace").refused("needs a file")
    assert counts() == {"water": 1}
    assert "Took back 1 answer" in cli("teach", "out", sheet(), "--replace").err
    assert counts() == {}
    teach("out", withdraw="last")
    assert counts() == {"water": 1}
