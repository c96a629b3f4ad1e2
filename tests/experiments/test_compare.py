"""`compare` and `ttest`."""

import csv
import os
import subprocess
import sys
from functools import partial
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.stats import ttest_rel

import dlss_dask
from dlss_dask.baselines.names import NAMES
from dlss_dask.evaluation.metrics import accuracy
from dlss_dask.evaluation.ttests import holm
from dlss_dask.experiments.compare import _signature
from tests.scenes import real_scene


def test_all_methods_on_workers_and_what_is_stored(tmp_path, client):
    cube, truth = (part[:60, :50] for part in real_scene("indian_pines"))
    cube = cube[..., ::5].astype(np.float32)
    cube[3:6, 4:9], truth[40:, 25:] = np.nan, 7
    dlss_dask.compare(cube, tmp_path / "out", truth, grid="3x2", client=client)
    found = xr.open_zarr(tmp_path / "out").load()
    assert tuple(found.algorithm.values) == NAMES and not found.error.values.any()
    assert found.sizes["patch"] == 5 and found.attrs["patches_left_out"] == 1
    assert found.algorithm[found.tuned_on_truth].values.tolist() == ["dbscan", "fms"]
    assert not found.labels[:, 3:6, 4:9].any()
    for name in NAMES:
        for number in found.patch:
            one = found.sel(algorithm=name, patch=number)
            top, left = int(one.patch_row), int(one.patch_col)
            at = np.s_[top : top + int(one.patch_height), left : left + int(one.patch_width)]
            assert (one.oa, one.aa, one.kappa) == accuracy(one.labels.values[at], truth[at])[:3]
    for name, versus in permutations(["kmeans", "dlss", "scene", "hnmf"], 2):
        expected = ttest_rel(found.oa.sel(algorithm=name), found.oa.sel(algorithm=versus))
        pair = found.sel(algorithm=name, versus=versus)
        stored = [
            pair.t_statistic,
            pair.p_value,
            pair.degrees_of_freedom,
            pair.ci_low,
            pair.ci_high,
        ]
        np.testing.assert_allclose(
            stored, [*expected, expected.df, *expected.confidence_interval()]
        )
        np.testing.assert_allclose(pair.t_statistic_paper, expected.statistic * np.sqrt(4 / 5))


def test_holm():
    np.testing.assert_allclose(holm(np.array([0.04, 0.01, 0.03, 0.6])), [0.09, 0.04, 0.09, 0.6])


def test_a_method_with_other_settings_is_another_run(scene):
    def cut(cube, count, level=0):
        return cube[..., 0] > level

    def run(method):
        return dlss_dask.compare("cube.npy", "out", "truth.npy", grid=1, methods={"cut": method})

    for _ in range(2):
        run(partial(cut, level=1))
    with pytest.raises(dlss_dask.InputError, match="overwrite"):
        run(partial(cut, level=2))
    for make in (
        lambda level: lambda cube, count: cut(cube, count, level),
        lambda level: lambda cube, count, level=level: cut(cube, count, level),
    ):
        assert (
            _signature("cut", make(1)) == _signature("cut", make(1)) != _signature("cut", make(2))
        )


NOTEBOOK = """
from functools import cache
from numpy import median as centre
LEVEL, BANDS, NAMES, mean = 1, [0, 1], {"a", "b", "c"}, 0
@cache
def level(depth=1):
    return level(depth - 1) if depth else LEVEL * len(NAMES)
def cut(cube, count):
    return sum(cube[..., band] > centre(cube) + level() for band in BANDS) + 0 * cube.mean()
"""


def notebook_method(old="", new=""):
    exec(NOTEBOOK.replace(old, new), cells := {})
    return cells["cut"]


def test_a_method_with_other_globals_is_another_run(scene):
    def run(method):
        return dlss_dask.compare("cube.npy", "out", "truth.npy", grid=1, methods=[method])

    assert run(notebook_method()).attrs["run"] == run(notebook_method()).attrs["run"]
    with pytest.raises(dlss_dask.InputError, match="methods was"):
        run(notebook_method("= 1,", "= 2,"))
    first = _signature("cut", notebook_method())
    for change in [("[0, 1]", "[0, 2]"), ("LEVEL *", "LEVEL +"), ("median", "max"), (">", "<")]:
        assert _signature("cut", notebook_method(*change)) != first, change
    assert _signature("cut", notebook_method("}, 0", "}, 5")) == first  # only an attribute's name


def test_a_method_is_known_again_in_another_process():
    program = f"{NOTEBOOK}from {_signature.__module__} import _signature as s; print(s('cut', cut))"
    environment = os.environ | {"PYTHONHASHSEED": "1"}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert printed.strip() == _signature("cut", notebook_method())


def test_own_methods_and_their_failures(scene, client):
    def brightness(cube, count):
        return cube.mean(axis=2) > cube.mean()

    def fussy(cube, count):
        if cube.shape[1] == 9:
            raise RuntimeError("too narrow")
        return np.zeros(cube.shape[:2])

    methods = {
        "=mine": brightness,
        "fussy": fussy,
        "flat": lambda cube, count: [1],
        "kmeans": "kmeans",
    }
    found = dlss_dask.compare(
        "cube.npy", "out", "truth.npy", grid=(1, 7), methods=methods, client=client
    )
    errors = found.error.sel(algorithm="fussy").values.tolist()
    assert errors.count("RuntimeError: too narrow") == 4 and errors.count("") == 3
    assert "returned shape (1,)" in found.error.sel(algorithm="flat").values[0]
    pair = found.sel(algorithm="kmeans").load()
    assert pair.degrees_of_freedom.values.tolist()[:2] == [6, 2]
    assert "at least 2 patches" in pair.test_note.sel(versus="flat").item()
    dlss_dask.export(found, "scores.csv")
    assert Path("scores.csv").read_text().splitlines()[1].startswith("'=mine,")
    with pytest.raises(dlss_dask.InputError, match="methods was"):
        dlss_dask.compare(
            "cube.npy", "out", "truth.npy", grid=(1, 7), methods=methods | {"fussy": brightness}
        )


def test_the_commands_and_pooling(cli, scene):
    np.save("cube.npy", scene[0] + np.random.default_rng(0).normal(0, 250, scene[0].shape))
    common = ("--truth", "truth.npy", "--methods")
    ran = cli(
        "compare",
        "cube.npy",
        "a",
        *common,
        "kmeans,pca-kmeans,dlss",
        "--figure",
        "a.png",
        "--csv",
        "a.csv",
    )
    assert "p (Holm)" in ran.out and "no variance" in ran.out and "nan" not in ran.out
    assert Path("a.png").stat().st_size > 1000 and len(Path("a.csv").read_text().splitlines()) == 13
    assert (
        "at least 2 patches"
        in cli("compare", "cube.npy", "b", *common, "dlss,kmeans", "--grid", "1").out
    )
    pooled = cli("ttest", "a", "b", "--json", "--csv", "tests.csv").data
    assert pooled["algorithm"] == ["kmeans", "dlss"] and pooled["degrees_of_freedom"][0][1] == 4
    with open("tests.csv", newline="") as file:
        row = next(csv.DictReader(file))
    assert float(row["p_value"]) == pytest.approx(ttest_rel(*pooled["oa"]).pvalue)
    assert cli("ttest", "a", "a").refused("once")
    for name, window in (("left", ":,:30"), ("right", ":,30:")):
        dlss_dask.compare("cube.npy", name, "truth.npy", methods="kmeans", window=window)
    assert "not independent" in cli("ttest", "a", "left").err
    assert "not independent" not in cli("ttest", "left", "right").err
    assert cli("score", "a", "--truth", "truth.npy").refused("made by `compare`")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--methods kmean", "Did you mean kmeans?"),
        ("--methods dl,dl", "each once"),
        ("--grid 100x2", "finer than the scene"),
        ("--grid 48x60", "No patch holds two"),
        ("--figure maps.doc", ".png"),
    ],
)
def test_refusals(cli, scene, words, message):
    assert cli("compare", "cube.npy", "out", "--truth", "truth.npy", *words.split()).refused(
        message
    )
    assert not Path("out").exists()


def test_a_function_that_an_earlier_version_ran_is_run_again(scene, monkeypatch):
    def run(**options):
        methods = {"cut": lambda cube, count: cube[..., 0] > 3000}
        return dlss_dask.compare("cube.npy", "out", "truth.npy", methods=methods, **options)

    with monkeypatch.context() as patch:
        patch.setattr("dlss_dask.experiments.compare._signature", lambda *_: "cut (0123abcd)")
        before = run(grid=1).load()
    with pytest.raises(dlss_dask.InputError, match="grid"):
        run(grid=2)
    after = run(grid=1)
    assert after.labels.equals(before.labels) and after.attrs["run"] != before.attrs["run"]
