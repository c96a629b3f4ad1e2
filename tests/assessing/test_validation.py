"""Validation samples: the draw, the sheet, the estimates, and what may happen in between."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from dlss_dask import InputError, RunError, legend, score, segment, teach
from dlss_dask.assessing.validation import (
    draw_validation,
    record_validation,
    validation_pixels,
    validation_scores,
    validation_state,
)
from dlss_dask.cli import display
from dlss_dask.evaluation.metrics import align_labels
from dlss_dask.evaluation.stratified import StratifiedSample, StratifiedSampler, allocate_sample
from dlss_dask.store.answers.answer_log import AnswerLog
from dlss_dask.store.result import Result
from tests.scenes import fields, real_scene
from tests.writers import NORTH_UP, geotiff

NAMES = {1: "water", 2: "reed", 3: "sand", 4: "wood"}


def opened():
    return Result.open("out", "segment")


def fill(truth, edit=lambda lines: lines, sheet="sample.csv"):
    with Path(sheet).open() as file:
        lines = list(csv.DictReader(file))
    lines = edit([one | {"label": NAMES[truth[int(one["row"]), int(one["col"])]]} for one in lines])
    with Path("filled.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(lines[0]))
        writer.writeheader()
        writer.writerows(lines)
    return "filled.csv"


def some_answers(truth, count, seed=0):
    rng = np.random.default_rng(seed)
    return {
        (row, col): name
        for value, name in NAMES.items()
        for row, col in rng.permutation(np.argwhere(truth == value))[:count].tolist()
    }


def speckled(truth):
    rng = np.random.default_rng(1)
    return np.where(rng.random(truth.shape) < 0.2, rng.integers(1, 5, truth.shape), truth)


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    folder, (cube, truth) = tmp_path_factory.mktemp("validation"), fields()
    geotiff(str(folder / "scene.tif"), cube)
    segment(folder / "scene.tif", folder / "out", classes=4, tile=(24, 30))
    teach(folder / "out", some_answers(truth, 3))
    return folder


@pytest.fixture
def truth(scene, template):
    """Of a taught, georeferenced store."""
    shutil.copytree(template, ".", dirs_exist_ok=True)
    return speckled(scene[1])


def test_a_filled_sheet_gives_accuracies_and_areas(truth):
    pixels = draw_validation(opened(), 200, None, None, "sample.csv")
    assert len(set(pixels)) == 200 and not set(pixels) & set(AnswerLog(opened()).read().labels)
    assert Path("sample.csv").read_text().splitlines()[0] == "row,col,label,x,y,draw"
    with pytest.raises(InputError, match="0 of the 200 pixels"):
        score("out", "sample.csv")
    found = score("out", fill(truth))
    assert list(found) == ["taught_labels", "labels"] and found == json.loads(json.dumps(found))
    entry, (low, high) = found["taught_labels"], found["taught_labels"]["oa_interval"]
    assert low < score("out", truth, legend=NAMES)["taught_labels"]["oa"] < high < low + 0.12
    assert sum(one["area_pixels"] for one in entry["per_class"]) == pytest.approx(truth.size)
    hectares = sum(one["area_hectares"] for one in entry["per_class"])
    assert hectares == pytest.approx(truth.size * NORTH_UP.a**2 / 1e4, rel=0.01)
    assert f"({low:.3f} to {high:.3f})" in display.scores(found)

    points = json.loads(Path("sample.geojson").read_text())
    for cells in (feature["properties"] for feature in points["features"]):
        cells["label"] = int(truth[cells["row"], cells["col"]])
    Path("filled.geojson").write_text(json.dumps(points))
    assert score("out", "filled.geojson", legend=NAMES)["taught_labels"]["oa"] == entry["oa"]

    assert draw_validation(opened(), 200, 0) == pixels != draw_validation(opened(), 200)
    assert set(pixels) < validation_pixels(opened())
    assert all(truth[at] == 2 for at in draw_validation(opened(), 50, mask=truth == 2))
    with pytest.raises(InputError, match="at least 8"):
        draw_validation(opened(), 7)


def test_a_sheet_that_was_tampered_with(truth):
    pixels = draw_validation(opened(), 200, 0, None, "sample.csv")

    def scored(edit):
        return score("out", fill(truth, edit))["taught_labels"]

    blank = scored(lambda lines: lines[:150] + [one | {"label": "?"} for one in lines[150:]])
    assert blank == scored(lambda lines: lines[:150][::-1])
    assert blank["left_out"]["unanswered"] == 50
    row, col = next(at for at in np.ndindex(truth.shape) if at not in pixels)
    added = scored(lambda lines: [*lines[:150], {"row": row, "col": col, "label": "reed"}])
    assert (added["oa"], added["left_out"]["not_drawn"]) == (blank["oa"], 1)
    bare = scored(lambda lines: [{n: one[n] for n in ("row", "col", "label")} for one in lines])
    assert bare["oa_interval"] == scored(list)["oa_interval"] and "no draw" in bare["notes"][-1]
    for edit, message in [
        (lambda lines: lines[:2], "Label more"),
        (lambda lines: [lines[0] | {"draw": "draw-1"}, *lines], "mixes"),
        (lambda lines: [one | {"draw": "draw-1"} for one in lines], "no validation draw"),
    ]:
        with pytest.raises(InputError, match=message):
            scored(edit)


def test_a_changed_map_is_scored_or_refused(truth, scene):
    pixels = draw_validation(opened(), 300, 0, None, "sample.csv")
    sheet = fill(truth)
    segment("scene.tif", "out", classes=3, tile=16, overwrite=True)
    wrong = some_answers(scene[1] % 4 + 1, 10, seed=1)
    teach("out", {at: name for at, name in wrong.items() if at not in pixels})
    low, high = score("out", sheet)["taught_labels"]["oa_interval"]
    assert low < score("out", truth, legend=NAMES)["taught_labels"]["oa"] < high < 0.7

    teach("out", {pixels[0]: "reed"})
    assert score("out", sheet)["taught_labels"]["left_out"]["taught"] == 1
    teach("out", {at: NAMES[truth[at]] for at in pixels[:30]})
    with pytest.raises(InputError, match="more than chance"):
        score("out", sheet)
    for change, cause in [({"mask": truth > 1}, "nodata"), ({"window": "0:40,0:60"}, "window")]:
        segment("scene.tif", "out", classes=4, overwrite=True, **change)
        with pytest.raises(InputError, match=cause):
            score("out", sheet)
        assert validation_state(opened()) is None


def test_a_sample_that_is_wholly_taught_gives_no_score(truth):
    draw_validation(opened(), 40, 0, None, "sample.csv")
    teach("out", truth)
    entry = score("out", fill(truth))["taught_labels"]
    notes = " ".join(entry["notes"])
    assert entry["oa"] is None and "There is no score" in notes and "chance" not in notes


def test_answers_follow_a_renamed_or_merged_class(truth):
    draw_validation(opened(), 100, 0, None, "sample.csv")
    before = score("out", fill(truth))["taught_labels"]
    legend("out", rename={"water": "lake", "reed": "wood"})
    after = score("out", "filled.csv")["taught_labels"]
    assert sorted(after["confusion"]["truth"]) == ["lake", "sand", "wood"]
    assert after["oa"] >= before["oa"] and not after["notes"]
    assert sum(one["area_pixels"] for one in after["per_class"]) == pytest.approx(truth.size)


def test_a_tiny_stratum_without_an_answer_widens_the_interval(truth, scene):
    mask = scene[1] != 1
    mask[2, :5] = True
    draw_validation(opened(), 100, 0, mask, "sample.csv")
    sheet = fill(
        truth, lambda lines: [n for n in lines if scene[1][int(n["row"]), int(n["col"])] > 1]
    )
    entry = score("out", sheet)["taught_labels"]
    assert any("No answer stands for 'water'" in note for note in entry["notes"])
    assert entry["oa_interval"][0] < entry["oa"] < entry["oa_interval"][1]


def test_answers_can_be_recorded_without_a_sheet(truth):
    result = opened()
    assert validation_state(result) is None and validation_scores(result) is None
    pixels = draw_validation(result, 24, 0, None, "sample.csv")
    draw_id, taught = validation_state(result).draw_id, len(AnswerLog(result))
    for pixel in pixels:
        record_validation(result, draw_id, pixel, NAMES[truth[pixel]])
    assert validation_scores(result) == score("out", fill(truth))
    record_validation(result, draw_id, pixels[3], None)
    record_validation(result, draw_id, pixels[4], "")
    assert validation_state(result).pixels == [pixels[3]] and len(AnswerLog(result)) == taught
    assert validation_scores(result, draw_id)["labels"]["pixels"] == 22
    with pytest.raises(InputError, match="not in the sample"):
        record_validation(result, draw_id, (-1, 0), "reed")
    next(Path("out/_answers/validation").glob("*.json")).write_text("{")
    with pytest.raises(RunError, match="damaged"):
        validation_state(result)


@pytest.mark.parametrize("name", ["generated", "jasper_ridge"])
def test_the_interval_covers_the_true_oa_95_times_in_100(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cube, truth = fields((96, 120)) if name == "generated" else real_scene(name)
    truth = speckled(truth) if name == "generated" else truth
    labels = segment(cube, "out", classes=4).labels.values.ravel()
    right, sizes = align_labels(labels, truth.ravel()) == truth.ravel(), np.bincount(labels)[1:]
    true_oa, wanted, covered = right.mean(), dict(enumerate(allocate_sample(sizes, 200), 1)), 0
    for seed in range(200):
        sampler = StratifiedSampler(wanted, seed)
        sampler.add(np.arange(labels.size), labels)
        places, strata = np.array(sampler.sample()).T
        oa = StratifiedSample(strata - 1, sizes).overall_accuracy(right[places], np.ones(200, bool))
        covered += oa.low <= true_oa <= oa.high
        if seed % 50 == 0:  # the store and the sheet give the same, only slower
            draw_validation(opened(), 200, seed, None, "sample.csv")
            assert score("out", fill(truth))["labels"]["oa_interval"] == pytest.approx(oa[2:])
    print(f"true OA {true_oa:.3f}, covered {covered} of 200")
    assert 0.92 <= covered / 200 <= 0.98


def test_score_without_a_truth_reports_the_stores_own_sample(truth, cli):
    assert cli("score", "out").refused("no validation sample", "--truth")
    pixels = draw_validation(result := opened(), 24, 0, None, "sample.csv")
    assert cli("score", "out").refused("no answers", "--truth")
    for pixel in pixels:
        record_validation(result, validation_state(result).draw_id, pixel, NAMES[truth[pixel]])
    assert score("out") == score("out", fill(truth))
    assert "95% intervals" in cli("score", "out").out
    assert cli("score", "out", "--field", "id").refused("Give --truth")
