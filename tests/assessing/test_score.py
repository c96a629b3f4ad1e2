"""`score` against a truth: how classes are paired, what is left out, and the text."""

import json
from pathlib import Path

import numpy as np
import pytest
from sklearn import metrics

from dlss_dask import InputError, score, segment, teach
from dlss_dask.cli import display

NAMES = {1: "water", 2: "reed", 3: "sand", 4: "wood"}


def taught(scene, names):
    """Teaches three pixels of each class, and returns the map."""
    cube, truth = scene
    segment(cube, "out", classes=4, tile=(24, 30))
    answers = {
        (row, col): name
        for value, name in names.items()
        for row, col in np.argwhere(truth == value)[[40, 200, 400]].tolist()
    }
    return teach("out", answers).taught_labels.values


def test_names_decide_so_a_swap_is_seen(scene):
    truth = scene[1]
    taught(scene, NAMES | {1: "Reed", 2: "water"})
    blind = score("out", truth)["taught_labels"]
    assert blind["oa"] > 0.98 and blind["matched"] and "--legend" in blind["notes"][0]

    Path("legend.csv").write_text("value,name\n" + "".join(f"{v},{n}\n" for v, n in NAMES.items()))
    found = score("out", truth, legend="legend.csv")
    assert found == score("out", truth, legend=NAMES) == json.loads(json.dumps(found))
    assert list(found) == ["taught_labels", "labels", "tile_labels"]
    entry = found["taught_labels"]
    assert entry["oa"] == pytest.approx((truth > 2).mean(), abs=0.02)
    assert entry["matching"]["by"] == "name" and "swapped" in entry["notes"][0]
    assert entry["left_out"]["taught"] == 12 == truth.size - entry["pixels"]
    for one in found.values():
        assert np.trace(one["confusion"]["counts"]) / one["pixels"] == pytest.approx(one["oa"])

    lonely = score("out", truth, legend=NAMES | {4: "wood\u202e", 3: "WATER"})
    assert lonely["taught_labels"]["matching"]["only_in_map"] == ["sand", "wood"]
    assert lonely["taught_labels"]["confusion"]["truth"] == ["water", "reed", "wood\u202e"]
    text = display.scores(lonely)
    assert "Only the truth has" in text and "12 taught" in text and "\u202e" not in text


def test_numbers_are_compared_as_they_are_and_agree_with_scikit_learn(scene):
    labels, rng = taught(scene, {value: value for value in NAMES}), np.random.default_rng(0)
    truth = np.where(rng.random(labels.shape) < 0.3, rng.integers(0, 6, labels.shape), scene[1])
    for value in NAMES:
        truth[tuple(np.argwhere(scene[1] == value)[[40, 200, 400]].T)] = 0
    entry, pair = score("out", truth)["taught_labels"], (truth[truth > 0], labels[truth > 0])
    assert not entry["matched"] and entry["matching"]["only_in_truth"] == ["5"]
    assert entry["confusion"]["counts"] == metrics.confusion_matrix(*pair).T[:4].tolist()
    assert entry["kappa"] == pytest.approx(metrics.cohen_kappa_score(*pair))
    assert entry["aa"] == pytest.approx(metrics.balanced_accuracy_score(*pair))
    expected = metrics.precision_recall_fscore_support(*pair, average=None, zero_division=0)
    keys = ("users_accuracy", "producers_accuracy", "f1", "pixels")
    for key, values in zip(keys, expected, strict=True):
        assert [one[key] or 0 for one in entry["per_class"]] == pytest.approx(values)

    other = score("out", scene[1] + 10)["taught_labels"]
    assert other["oa"] == 0 and "other numbers" in other["notes"][-1]
    assert "1 = 11" in other["notes"][-1]


def test_a_sheet_brings_its_names_and_a_taught_truth_gives_no_score(scene):
    truth = scene[1]
    taught(scene, NAMES)
    for places, pixels in (([41, 201], 8), ([40, 200], 0)):
        lines = [
            f"{row},{col},{name}"
            for value, name in NAMES.items()
            for row, col in np.argwhere(truth == value)[places]
        ]
        Path("plots.csv").write_text("\n".join(["row,col,kind", *lines]))
        found = score("out", "plots.csv", field="kind")
        entry = found["taught_labels"]
        assert (entry["pixels"], entry["matching"]["by"]) == (pixels, "name")
        assert found["labels"]["pixels"] == 8
    assert entry["oa"] is None and "8 were taught and none is left" in display.scores(found)

    for legend in ({"water": 1}, {1: ""}, ["water"]):
        with pytest.raises(InputError, match="legend"):
            score("out", truth, legend=legend)


def test_the_truths_class_zero_is_paired_under_its_own_value(scene):
    segment(scene[0], "out", classes=3, tile_labels=False)
    found = score("out", scene[1] - 1, unlabelled="none")["labels"]["matching"]
    assert {"0": [0]}.items() <= {p["truth"]: p["truth_values"] for p in found["pairs"]}.items()
