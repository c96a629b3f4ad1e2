"""The two promises: a released program still runs, and a released store still opens."""

import runpy
import shutil

from tests.scenes import ROOT


def test_the_first_releases_program_runs_on_its_store(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests" / "release_1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    assert runpy.run_path("program.py")["again"].attrs["taught"]["answers"] == 4
