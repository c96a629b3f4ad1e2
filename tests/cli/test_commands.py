"""The commands as a user types them."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from dlss_dask import DLSS
from dlss_dask.evaluation.metrics import accuracy


def test_info_segment_score(cli, scene):
    assert cli("info", "cube.npy", "--json").data["shape"] == [48, 60, 12]
    ran = cli("segment", "cube.npy", "out.zarr", "--tile", "24x30", "--tile-classes", "4")
    assert ran.status == 0 and ran.err.startswith("0% ") and "\n100% done" in ran.err
    assert "complete" in cli("info", "out.zarr").out
    scores = cli("score", "out.zarr", "--truth", "truth.npy", "--json").data["tile_labels"]
    cube, truth = (part[:24, :30] for part in scene)
    assert scores["tiles"][0]["oa"] == accuracy(DLSS(4).fit_predict(cube), truth).oa
    assert scores["oa"] == pytest.approx(np.mean([tile["oa"] for tile in scores["tiles"]]))
    assert scores["pixels"] == 48 * 60 and len(scores["tiles"]) == 4
    assert "kappa" in cli("score", "out.zarr", "--truth", "truth.npy").out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("absent.npy out", "does not exist"),
        ("truth.npy out", "three axes"),
        ("cube.npy out --tile 0", "tile must be"),
        ("cube.npy out --tile 600", "limit"),
        ("cube.npy out --tile-classes 0", "tile_classes must be"),
        ("cube.npy out --tile-classes lots", "'auto'"),
        ("cube.npy out --workers 0", "workers must be"),
        ("cube.npy out --workers 2 --scheduler tcp://127.0.0.1:1", "not allowed"),
        ("cube.npy out --variable other", "no array named"),
        ("cube.npy map.tif", "then `dlss-dask export`"),
        ("cube.npy truth.npy/out", "Cannot write"),
    ],
)
def test_bad_input_gets_one_message_before_any_work(cli, scene, words, message):
    assert cli("segment", *words.split()).refused(message)
    assert not Path("out").exists()


def test_score_refuses_a_wrong_truth_or_store(cli, scene):
    cli("segment", "cube.npy", "out.zarr")
    for truth, message in [
        (scene[1].T, "swapped"),
        (scene[1] / 3, "whole class numbers"),
        (scene[1] * 0, "labels no valid pixel"),
    ]:
        np.save("wrong.npy", truth)
        assert cli("score", "out.zarr", "--truth", "wrong.npy").refused(message)
    assert cli("score", "cube.npy", "--truth", "truth.npy").refused("not a dlss-dask store")


def test_help_imports_nothing_heavy():
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "dlss_dask", "--help"],
        capture_output=True,
        text=True,
    )
    assert "segment" in ran.stdout and "numpy" not in ran.stderr
