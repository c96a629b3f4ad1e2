"""`export --map answers`, and teaching its file to another store."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pyogrio
import pytest
from rasterio import Affine

from dlss_dask import InputError, export, legend, segment, teach
from dlss_dask.store.answers.answer_log import AnswerLog
from dlss_dask.store.answers.areas import Area
from dlss_dask.store.answers.replay import Outline
from dlss_dask.store.result import Result
from dlss_dask.tiling import Window
from tests.writers import NORTH_UP, ROTATED, geotiff

GRIDS = {
    "north up": (NORTH_UP, "EPSG:32633"),
    "rotated": (ROTATED, "EPSG:32633"),
    "polar": (Affine(25_000, 0, 200_000, 0, -25_000, 900_000), "EPSG:3031"),
    "no CRS": (NORTH_UP, None),
    "no georeference": None,
}


def answered(source, **options):
    """The store out, with points, holes, speckle and an erased part; and fresh, without them."""
    segment(source, "out", tile_labels=False, **options)
    shutil.copytree("out", "fresh")
    log = AnswerLog(Result.open("out", "segment"))
    speckle = np.random.default_rng(0).random((20, 30)) < 0.6
    log.add({}, [Outline("forêt, <old>", Area.of_mask(np.ones((30, 50)), 0, 0))])
    log.add({}, [Outline("=water", Area.of_mask(speckle, 15, 10))])
    log.add({}, [Outline(None, Area.of_mask(np.eye(9), 2, 2))])
    log.add({(1, 20): "7", (40, 3): "=water", (41, 3): ""})


def standing(store):
    result = Result.open(store, "segment")
    answers = AnswerLog(result).read()
    names = {0: "", **{one.value: one.name for one in answers.registry}}
    pixels = [names[value] for value in answers.to_raster(Window(0, 0, *result.shape)).flat]
    return pixels, {at: name for at, name in answers.labels.items() if name}, len(answers.areas)


@pytest.mark.parametrize("grid", GRIDS)
def test_teach_reads_back_the_same_pixels_and_classes(scene, cli, grid):
    place = GRIDS[grid]
    answered(
        geotiff("a.tif", scene[0], place[0], crs=place[1]) if place else "cube.npy", window="2:,3:"
    )
    for name in ("answers.gpkg", "answers.geojson"):
        done = cli("export", "out", name, "--map", "answers")
        if name.endswith("json") and not (place and place[1]):
            assert done.refused("on the Earth", ".gpkg")
            continue
        assert done.status == 0, done.err
        teach(store := shutil.copytree("fresh", f"from-{name}"), name)
        assert standing(store) == standing("out")


def test_pixel_coordinates_are_refused_for_another_scene(scene):
    answered("cube.npy")
    export("out", "answers.gpkg", map="answers")
    for other in (scene[0][:, 1:], geotiff("a.tif", scene[0])):
        segment(other, "other", tile_labels=False, overwrite=True)
        with pytest.raises(InputError, match=r"no georeference|Cannot convert"):
            teach("other", "answers.gpkg")


def test_geojson_around_a_pole_is_refused(scene, cli):
    answered(geotiff("a.tif", scene[0], Affine(1e3, 0, -5e3, 0, -1e3, 20e3), crs="EPSG:3031"))
    assert cli("export", "out", "a.geojson", "--map", "answers").refused("pole", ".gpkg")
    assert not Path("a.geojson").exists()


def test_refusals_notes_and_edited_files(scene, cli, s3):
    answered(geotiff("a.tif", scene[0]))
    answers = ("--map", "answers")
    assert cli("export", "fresh", "a.gpkg", *answers).refused("no points")
    assert cli("export", "out", "a.csv", *answers).refused(".gpkg or .geojson")
    assert cli("export", "out", "a.gpkg", *answers, "--min-confidence", 0).refused("Leave out")
    assert cli("export", "out", "a.geojson").refused("--map answers")
    legend("out", rename={"class 1": "reed", "7": "sand"})
    for name in ("a.gpkg", "a.geojson") * 2:
        assert "leaves out 1 named cluster" in cli("export", "out", name, *answers).err
    assert pyogrio.raw.read("a.gpkg", layer="answer_points")[3][0].tolist() == ["=water", "sand"]
    Path("a.geojson").write_text(Path("a.geojson").read_text().replace("sand", "mud"))
    with closing(sqlite3.connect("a.gpkg")) as db, db:
        db.execute("UPDATE gpkg_contents SET last_change = 'later' WHERE table_name LIKE '%areas'")
    for name in ("a.gpkg", "a.geojson"):
        assert cli("export", "out", name, *answers).refused("not replaced")
    url = export("out", "s3://my-bucket/answers.gpkg", map="answers", storage_options=s3)
    teach("fresh", url, storage_options=s3)
    assert standing("fresh") == standing("out")
