"""What answers do to the map."""

import csv
from pathlib import Path

import numpy as np
import pytest

from dlss_dask import DLSS, ask, segment, teach
from dlss_dask.active import field
from tests.scenes import fields, real_scene


@pytest.mark.parametrize(
    ("name", "rounds", "count", "least"), [("salinas_a", 3, 3, 0.99), ("indian_pines", 5, 16, 0.92)]
)
def test_a_few_answers_make_an_accurate_map(cli, scene, name, rounds, count, least):
    cube, truth = real_scene(name)
    np.save("truth.npy", truth)
    labels = segment(cube, "out").labels.values
    for _ in range(rounds):
        assert cli("ask", "out", "q.csv", "--count", count, "--mask", "truth.npy").status == 0
        with open("q.csv", newline="") as file:
            pixels = [(int(row["row"]), int(row["col"])) for row in csv.DictReader(file)]
        Path("q.csv").write_text(
            "row,col,label\n" + "".join(f"{r},{c},{truth[r, c]}\n" for r, c in pixels)
        )
        taught = cli("teach", "out", "q.csv", "--json").data
    assert taught["answers"] == rounds * count
    scores = cli("score", "out", "--truth", "truth.npy", "--json").data["taught_labels"]
    assert scores["oa"] >= least and not scores["matched"]
    assert (teach("out").labels == labels).all()


def test_answers_split_join_and_name_what_clustering_missed(scene, monkeypatch):
    cube, truth = scene
    segment(cube, "out", classes=2, tile=20)
    monkeypatch.setattr(field, "node_graph", None)  # no graph is built from here on
    names = np.array(["", "Wheat", "water", "wheat", "7"])
    result = teach("out", lambda row, col: names[truth[row, col]], count=4)
    values = dict(
        zip(np.char.lower(result.taught_class_name.values), result.taught_class.values, strict=True)
    )
    assert values["7"] == 7 and sorted(values.values()) == [1, 2, 7]
    expected = np.array([0, *(values[name.lower()] for name in names[1:])])[truth]
    assert (result.taught_labels == expected).all()
    assert result.taught_class_pixels.sum() == truth.size


def test_an_answered_pixel_keeps_its_answer(scene):
    segment(scene[0], "out")
    answers = {(5, 5): 1, (5, 6): 70_000, (6, 5): 1, (6, 6): 1, (30, 30): 2}
    for strategy in ("scene", "paper"):
        taught = teach("out", answers, strategy=strategy).taught_labels.values
        assert {pixel: taught[pixel] for pixel in answers} == answers


@pytest.mark.parametrize("strategy", ["scene", "paper", "random"])
def test_queries_keep_to_the_mask_and_never_repeat(scene, strategy):
    cube = fields(noise=0 if strategy == "scene" else 25)[0].astype(np.float32)
    cube[0] = np.nan
    segment(cube, "out", tile=20)
    mask = np.zeros((48, 60), bool)
    mask[:3, ::10] = True
    first = ask("out", count=8, mask=mask, strategy=strategy)
    assert first == ask("out", count=8, mask=mask, strategy=strategy)
    teach("out", {pixel: place % 3 for place, pixel in enumerate(first)})  # a third are skips
    rest = ask("out", count=8, mask=mask, strategy=strategy)
    assert sorted(first + rest) == [(row, col) for row in (1, 2) for col in range(0, 60, 10)]


def test_algorithm_3_on_workers_equals_the_estimator_on_each_tile(tmp_path, client):
    cube, truth = (part[:50, :50] for part in real_scene("indian_pines"))
    truth = truth.astype(int) + 1
    table = segment(cube, tmp_path / "out", tile=(50, 25), tile_classes=3).load()
    modes = zip(table.tile_mode_row.values.ravel(), table.tile_mode_col.values.ravel(), strict=True)
    teach(tmp_path / "out", {pixel: truth[pixel] for pixel in modes})
    result = teach(
        tmp_path / "out", lambda *at: truth[at], count=8, strategy="paper", client=client
    )
    for half in (np.s_[:, :25], np.s_[:, 25:]):
        fitted = DLSS(3).fit_active(cube[half], truth[half].item, 4)
        np.testing.assert_array_equal(result.taught_labels[half], fitted.labels_)
