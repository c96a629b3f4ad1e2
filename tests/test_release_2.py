"""The same two promises for release 0.2."""

import runpy
import shutil

from tests.scenes import ROOT


def test_the_second_releases_program_runs_on_its_store(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests" / "release_2", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    assert runpy.run_path("program.py")["again"].attrs["taught"]["answers"] == 5
