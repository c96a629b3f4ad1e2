"""Answers are never lost, and sheets read the same however they were saved."""

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from dlss_dask import InputError, ask, info, segment, teach
from dlss_dask.store.answers.answer_log import AnswerLog
from dlss_dask.store.result import Result
from dlss_dask.teaching import recording, taught_map
from tests.scenes import fields

CLEAN = "row,col,label\n2,3,forêt\n20,5,3\n40,50,\n"
EXPECTED = {(2, 3): "forêt", (20, 5): "3", (40, 50): ""}


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    cube = fields()[0].astype(np.float32)
    cube[47, 59] = np.nan
    path = tmp_path_factory.mktemp("answers") / "out"
    segment(cube, path)
    return path


@pytest.fixture(autouse=True)
def store(scene, template):
    shutil.copytree(template, "out")


def stored():
    return AnswerLog(Result.open("out", "segment")).read().labels


def files():
    return {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}


SHEETS = {
    "clean": CLEAN.encode(),
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16, tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16, no BOM": CLEAN.encode("utf-16-be"),
    "code page, semicolons": ("sep=;\n" + CLEAN.replace(",", ";")).encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r").encode(),
    "decimals": 'row;col;label\n2,0;3.0;forêt\n20.00;05;"3,0"\n40;50;0\n'.encode(),
    "untidy": (
        "Field day, May\n\n Label , COL ,Row,note\n\n"
        "  fore\u0302t ,3, 2,\n,,,\n3.0,5,20,x\n,50,40\n"
    ).encode(),
}


@pytest.mark.parametrize("form", SHEETS)
def test_a_sheet_reads_the_same_however_it_was_saved(form):
    Path("sheet.csv").write_bytes(SHEETS[form])
    teach("out", "sheet.csv")
    assert stored() == EXPECTED


def test_bad_rows_are_reported_by_line_and_nothing_is_applied(cli):
    rows = ["", "48,0,a", "47,59,a", "2,3,other", "x,1,a", "1,1,a,b", "-1,0,a", '"1,000",1,a']
    Path("sheet.csv").write_text(CLEAN + "\n".join(rows), "utf-8")
    before = files()
    assert cli("teach", "out", "sheet.csv").refused(
        "line 6: pixel (48, 0) is outside", "line 7: pixel (47, 59) is nodata",
        "line 8: 'other' contradicts 'forêt' on line 2", "line 9: row and col",
        "line 10: more cells", "line 11: pixel (-1, 0)", "line 12: '1,000'",
    )  # fmt: skip
    assert files() == before


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"", "no header"), (b"a,b\n1,2", "no header"), (b"PK\x03\x04", "Save it as CSV")],
)
def test_a_file_that_is_no_sheet(cli, content, message):
    Path("sheet.csv").write_bytes(content)
    assert cli("teach", "out", "sheet.csv").refused(message)


def test_teaching_twice_changes_nothing_and_a_later_answer_corrects():
    teach("out", EXPECTED)
    before = files()
    teach("out", EXPECTED | {(2, 3): "FORÊT"})
    assert files() == before
    result = teach("out", {(2, 3): 5, (20, 5): None})
    assert stored() == EXPECTED | {(2, 3): "5"}
    assert result.taught_class.values.tolist() == [3, 5]


def test_ask_does_not_replace_a_sheet_with_untaught_answers(cli):
    Path("sheet.csv").write_text(CLEAN, "utf-8")
    assert cli("ask", "out", "sheet.csv", "--count", 2).refused("not in the store yet")
    assert cli("ask", "out", "truth.npy", "--count", 2).refused("not a sheet")
    Path("own.csv").write_text("row,col,label,species\n2,3,,oak\n")
    assert cli("ask", "out", "own.csv", "--count", 2).refused("not a sheet")
    teach("out", "sheet.csv")
    assert len(ask("out", "sheet.csv", count=2)) == 2


def test_a_sheet_has_the_columns_of_version_0_1():
    ((row, col),) = ask("out", "q.csv", count=1, strategy="random")
    assert Path("q.csv").read_text().splitlines() == ["row,col,label", f"{row},{col},"]


def test_answers_for_another_input_are_painted_with_a_warning(scene, caplog):
    def warned():
        return [note for note in info("out")["notes"] if "another input" in note]

    AnswerLog(Result.open("out", "segment")).add({(2, 3): "a", (20, 5): "b"})
    segment(scene[0][::-1], "out", overwrite=True, tile_labels=False)
    (note,) = warned()
    assert note in caplog.messages and note.startswith("2 ") and "--withdraw 1`" in note
    teach("out", {(2, 3): "a", (20, 5): "b"}, withdraw=1)  # the same map, from this input's answers
    assert not warned()


def test_only_standing_answers_that_name_another_input_are_doubted():
    result = Result.open("out", "segment")
    other = AnswerLog(replace(result, attrs=result.attrs | {"input_fingerprint": "0" * 32}))
    file = Path("out/_answers", f"{other.add({(1, 1): 'a', (2, 2): 'b'})}.json")
    assert other.read().other_input == 0 and AnswerLog(result).read().other_input == 2
    AnswerLog(result).add({(1, 1): "c"})
    assert AnswerLog(result).read().other_input == 1
    file.write_text(file.read_text().replace("input_fingerprint", "unknown"))
    assert AnswerLog(result).read().other_input == 0


def test_a_refused_file_withdraws_nothing(monkeypatch):
    AnswerLog(Result.open("out", "segment")).add({(1, 1): "a", (2, 2): "b"})
    monkeypatch.setattr(recording, "MAX_ANSWERS", 2)
    before = files()
    with pytest.raises(InputError, match="Nothing was applied: that would make 3 "):
        teach("out", {(3, 3): "a", (4, 4): "b"}, withdraw=(1, 1))
    assert files() == before
    teach("out", {(1, 1): "a", (4, 4): "b"}, withdraw="last")
    assert stored() == {(1, 1): "a", (4, 4): "b"}


def test_answers_survive_other_settings_and_overwrite(scene):
    cube = scene[0]
    teach("out", EXPECTED)
    again = segment(cube, "out", tile=16, classes=3, overwrite=True)
    assert stored() == EXPECTED and again.taught_labels[20, 5] == 3
    assert segment(cube, "out", tile=16, classes=2).taught_labels[20, 5] == 3
    assert segment(cube, "out", window="10:,2:", overwrite=True).taught_labels[10, 3] == 3
    assert "taught_labels" not in segment(cube[:30], "out", overwrite=True)
    segment(cube, "out", overwrite=True)
    assert stored() == EXPECTED


def test_answers_survive_a_failed_painting_and_half_a_map_is_never_seen(monkeypatch):
    def fail(*_, **__):
        raise InputError("stopped")

    with monkeypatch.context() as patch:
        patch.setattr(taught_map, "teach_block", fail)
        with pytest.raises(InputError):
            teach("out", EXPECTED)
    assert stored() == EXPECTED and "taught_labels" not in xr.open_zarr("out")
    assert teach("out").taught_labels[20, 5] == 3


WRITER = """
import os, sys, dlss_dask
row = int(sys.argv[1])
for col in range(6):
    dlss_dask.teach("out", {(row, col): row})
asked = []
def oracle(*pixel):
    asked.append(pixel)
    return 9 if len(asked) < 3 else os.kill(os.getpid(), 9)
if row == 1:
    dlss_dask.teach("out", oracle, count=5, mask="mask.npy")
"""


def test_two_writers_at_once_and_a_kill():
    np.save("mask.npy", np.indices((48, 60))[0] == 40)
    writers = [subprocess.Popen([sys.executable, "-c", WRITER, row]) for row in ("1", "20")]
    assert [writer.wait() for writer in writers] == [-9, 0]
    assert info("out")["answers"] == 14
    labels = teach("out").taught_labels.values
    assert all(labels[pixel] == int(label) for pixel, label in stored().items())
