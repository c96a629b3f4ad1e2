"""Validation answers follow their classes through changes to the legend."""

import shutil
from pathlib import Path

import pytest

from dlss_dask import ask, legend, score, segment, teach
from dlss_dask.assessing.validation import record_validation, validation_scores, validation_state
from dlss_dask.store.result import Result
from tests.scenes import fields

CUBE, TRUTH = fields(classes=3)
SECOND = {1: "lake", 2: "forest", 3: "dune"}


def opened():
    return Result.open("out", "segment")


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    """A perfect map, and a sample answered under its second names in a sheet and in the store."""
    folder = tmp_path_factory.mktemp("renamed")
    store, first = folder / "out", {1: "water", 2: "wood", 3: "sand"}
    segment(CUBE, store, classes=3, tile_labels=False)
    teach(store, {(6, col): first[TRUTH[6, col]] for col in (8, 25, 42)})
    legend(store, rename={first[value]: SECOND[value] for value in first})
    pixels, result = ask(store, count=18, strategy="validation"), Result.open(store, "segment")
    for at in pixels:
        record_validation(result, validation_state(result).draw_id, at, SECOND[TRUTH[at]])
    lines = [f"{row},{col},{SECOND[TRUTH[row, col]]}" for row, col in pixels]
    (folder / "sample.csv").write_text("\n".join(["row,col,label", *lines]))
    return folder


@pytest.fixture(autouse=True)
def _store(template, tmp_path, monkeypatch):
    shutil.copytree(template, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def both():
    return [
        found["taught_labels"]
        for found in (score("out", "sample.csv"), validation_scores(opened()))
    ]


@pytest.mark.parametrize(
    ("rename", "names"),
    [({"lake": "pond"}, ["dune", "forest", "pond"]), ({"lake": "dune"}, ["dune", "forest"])],
)
def test_a_second_name_follows_a_rename_or_merge(rename, names):
    legend("out", rename=rename)
    for entry in both():
        assert (entry["oa"], sorted(entry["confusion"]["truth"])) == (1, names)


def test_a_name_follows_when_its_rename_is_withdrawn():
    teach("out", withdraw="last")
    for entry in both():
        assert (entry["oa"], sorted(entry["confusion"]["truth"])) == (1, ["sand", "water", "wood"])


def test_a_deleted_class_stays_one_reference_class_under_its_last_name():
    Path("sample.csv").write_text(Path("sample.csv").read_text().replace("lake", "water", 1))
    legend("out", rename={"lake": "pond"})
    legend("out", delete=["pond"])
    for entry in both():
        assert entry["matching"]["only_in_truth"] == ["pond"] and entry["oa"] < 1


def test_after_a_swap_stored_answers_follow_and_a_sheet_gets_a_note():
    legend("out", rename={"lake": "dune", "dune": "lake"})
    sheet, recorded = both()
    assert recorded["oa"] == 1 and not recorded["notes"]
    assert any("named another class at the draw" in note for note in sheet["notes"])
