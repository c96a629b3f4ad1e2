"""The tutorial's commands, from a delivered product to polygons with an accuracy statement."""

import csv
import re
import runpy
import shlex
import sys
import zipfile
from pathlib import Path

import numpy as np
import pyogrio

from tests.scenes import ROOT, fields
from tests.writers import envi, geotiff

NAMES = ["", "wheat", "water", "Woods", "town"]
HEADER = (
    "map info = {UTM, 1, 1, 365000, 5806000, 30, 30, 33, North, WGS-84}\n"
    f"wavelength units = Nanometers\nwavelength = {{{', '.join(map(str, range(400, 1000, 50)))}}}\n"
)


def fill_in(sheet, truth):
    with open(sheet, newline="") as file:
        rows = list(csv.DictReader(file))
    with open(sheet, "w", newline="") as file:
        table = csv.DictWriter(file, rows[0])
        table.writeheader()
        table.writerows(r | {"label": NAMES[truth[int(r["row"]), int(r["col"])]]} for r in rows)


def follow(cli, script):
    """Runs the page's commands, with `script` for tutorial_scene.py. Returns what each printed."""
    printed = {}
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)
    for line in "".join(blocks).splitlines():
        program, *words = shlex.split(line, comments=True)
        if program == "python":
            script(*words[1:])
        elif words[0] != "label":  # tests/workbench drives that in a browser
            done = cli(*words)
            assert done.status == 0, done.err
            printed[words[0]] = done.out
    return printed


def test_the_tutorial_with_its_own_scene(cli, tmp_path, monkeypatch):
    def script(*words):
        monkeypatch.setattr(sys, "argv", ["", *words])
        runpy.run_path(ROOT / "examples/tutorial_scene.py", run_name="__main__")

    monkeypatch.chdir(tmp_path)
    printed = follow(cli, script)
    assert "400.02 to 2498.96" in printed["info"] and "Soybean-mintill" in printed["score"]
    for store in ("out.zarr", "next.zarr"):
        scores = cli("score", store, "--truth", "truth.img", "--json").data["taught_labels"]
        assert scores["matching"]["by"] == "name" and scores["oa"] > 0.8


def test_the_tutorial_and_the_example_that_maps_a_folder(cli, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cube, truth = fields((60, 70))
    geotiff("next.tif", cube[::-1])
    cube[np.add(*np.indices(truth.shape)) < 20] = 0  # a flight line's untagged border
    envi("line.img", cube, "bil", extra=HEADER)
    with zipfile.ZipFile("scene.zip", "w") as archive:
        archive.write("line.img"), archive.write("line.hdr")
    envi("truth.img", truth[..., None].astype(np.uint8), extra=HEADER.partition("wavelength")[0])

    printed = follow(cli, lambda *sheets: [fill_in(sheet, truth) for sheet in sheets])
    polygons = pyogrio.raw.read("map.gpkg", layer="taught_labels", columns=["name"])[3][0]
    assert set(polygons) == {"wheat", "water", "Woods", "town"}
    assert "95%" in printed["score"] and "95%" in Path("report.html").read_text()
    assert (
        cli("score", "out.zarr", "--truth", "check.csv", "--json").data["taught_labels"]["oa"]
        > 0.97
    )

    monkeypatch.setattr(sys, "argv", ["", "out.zarr", ".", "maps"])
    Path("map.tif").unlink()
    runpy.run_path(ROOT / "examples/map_a_folder.py", run_name="__main__")
    assert capsys.readouterr().out.count("next.tif") == 4 and Path("maps/next-classes.tif").exists()
