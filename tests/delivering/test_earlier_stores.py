"""Exports and plots of maps that an earlier version painted."""

import shutil

import pytest

import dlss_dask
from dlss_dask.store.answers.answer_log import AnswerLog
from dlss_dask.store.result import Result
from tests.scenes import ROOT


@pytest.fixture(params=[1, 2])
def release(request, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests" / f"release_{request.param}" / "store.zarr", tmp_path / "out")
    monkeypatch.chdir(tmp_path)
    return request.param


def test_a_map_that_it_lacks_comes_as_the_error_says(release, cli):
    dlss_dask.teach("out")
    lacking = [["--map", "novelty"]]
    lacking += [["--map", "taught_confidence"], ["--min-confidence", "0.6"]] * (release == 1)
    for options in lacking:
        assert cli("export", "out", "map.tif", *options).refused("once the answers change")
    with pytest.raises(dlss_dask.InputError, match="once the answers change"):
        dlss_dask.plot("out", "novelty")
    dlss_dask.teach("out", {(9, 9): "quarry"})
    for options in lacking:
        assert cli("export", "out", "map.tif", *options).status == 0


def test_answers_that_a_killed_run_left_unpainted_are_noticed(release, cli):
    assert "latest answers" not in cli("export", "out", "map.tif").err
    AnswerLog(Result.open("out", "segment")).add({(9, 9): "quarry"})
    assert "latest answers" in cli("export", "out", "map.tif").err
    assert cli("export", "out", "odds.tif", "--map", "probabilities").refused("not all painted")
    dlss_dask.label("out", block=False, browser=False).close()
    assert "quarry" in [one.name for one in Result.open("out", "segment").classes("taught_labels")]
