"""The same two promises for release 0.3."""

import runpy
import shutil

from tests.scenes import ROOT


def test_the_third_releases_program_runs_on_its_store(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests" / "release_3", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    assert len(runpy.run_path("program.py")["again"].taught_class) == 4
