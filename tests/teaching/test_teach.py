"""What answers do to the map."""

import csv
from pathlib import Path

import numpy as np
import pytest
from sklearn.ensemble import RandomForestClassifier

from dlss_dask import DLSS, ask, score, segment, teach
from dlss_dask.active import covariance
from tests.scenes import fields, real_scene, shared

LANDSAT = "LE70220491999322EDC01_stack.gtif"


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
    ask("out", count=1)
    monkeypatch.setattr(covariance, "node_graph", None)  # no graph is built from here on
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


def test_a_sheet_of_one_class_is_not_exported_without_a_warning(cli, scene):
    segment(scene[0], "out")
    Path("one.csv").write_text("row,col,label\n2,3,wheat\n")
    assert "only one class" in cli("teach", "out", "one.csv").err
    assert "only one class" in cli("export", "out", "map.tif").err
    assert teach("out").taught_confidence.values.sum() == 1
    assert "No answer lies in cluster" in teach("out", {(2, 20): "water"}).attrs["taught_warning"]
    assert teach("out", lambda *at: scene[1][at], count=4).attrs["taught_warning"] is None


def test_queries_seek_out_a_small_cluster_that_no_answer_covers(scene):
    cube, truth = fields((200, 200), size=(40, 50))
    cube[60:68, 28:36], truth[60:68, 28:36] = cube[60:68, 28:36, ::-1] + 500, 5
    segment(cube, "out", classes=5, tile_labels=False)
    taught = teach("out", lambda *at: truth[at], count=5, rounds=2).taught_labels.values
    assert (taught[61:67, 29:35] == 5).all() and (taught == truth).mean() > 0.999


def test_many_labels_with_slips_beat_a_forest_and_confidence_is_calibrated(scene):
    cube, truth = real_scene("indian_pines")
    random = np.random.default_rng(0)
    rows, cols = random.permutation(np.argwhere(truth))[:300].T
    given = np.zeros_like(truth)
    given[rows, cols] = np.where(random.random(300) < 0.05, 2, truth[rows, cols])
    segment(cube, "out", tile_labels=False)
    result, scored = teach("out", given), (truth > 0) & (given == 0)
    right = (result.taught_labels.values == truth)[scored]
    forest = RandomForestClassifier(random_state=0).fit(cube[rows, cols], given[rows, cols])
    assert right.mean() > 0.92 > forest.score(cube[scored], truth[scored])
    assert abs(result.taught_confidence.values[scored].mean() - right.mean()) < 0.07


@pytest.mark.parametrize(
    ("folder", "scene_file", "words", "classes"),
    [
        ("training_polygons", "scene.tif", ["polygons.geojson"], 6),
        ("landsat_training", LANDSAT, ["training_data.gtif"], 5),
        ("landsat_training", LANDSAT, ["training_data.shp", "--field", "id"], 5),
    ],
)  # fmt: skip
def test_training_data_as_analysts_have_it(cli, tmp_path, folder, scene_file, words, classes):
    at, store = shared(f"products/{folder}"), tmp_path / "out"
    segment(at / scene_file, store, tile_labels=False)
    taught = cli("teach", store, at / words[0], *words[1:], "--json").data
    assert len(taught["classes"]) == classes and all(one["pixels"] for one in taught["classes"])
    if folder == "training_polygons":
        assert score(store, at / "truth.npy")["taught_labels"]["oa"] > 0.95
