"""The files that `ask` writes, on the Earth and on Mars, and those that it must leave alone."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
from pyogrio import raw, read_info

from dlss_dask import InputError, ask, export, report, score, segment, teach
from dlss_dask.store.answers.answer_log import AnswerLog
from dlss_dask.store.result import Result
from tests.scenes import fields
from tests.writers import geotiff

CUBE, TRUTH = fields()
MARS, ON_MARS = "IAU_2015:49910", rasterio.Affine(18, 0, 4_590_000, 0, -18, 1_090_000)


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sheets")
    places = {"earth": {}, "mars": {"crs": MARS, "transform": ON_MARS}, "grid": {"crs": None}}
    for name, place in places.items():
        scene = geotiff(str(folder / f"{name}.tif"), CUBE, **place)
        segment(scene, folder / name, classes=4, tile_labels=False)
    return folder


@pytest.fixture(autouse=True)
def _stores(template, tmp_path, monkeypatch):
    shutil.copytree(template, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def stored(store):
    return AnswerLog(Result.open(store, "segment")).read().labels


def fill_geopackage(path, **more):
    meta, _, shapes, cells = raw.read(path)
    cells = dict(zip(meta["fields"], cells, strict=True))
    cells["label"] = TRUTH[cells["row"], cells["col"]].astype(str).astype(object)
    cells |= {name: np.full(len(shapes), text, object) for name, text in more.items()}
    Path(path).unlink()
    crs = meta["crs"] or 'LOCAL_CS["Undefined Cartesian SRS"]'
    raw.write(path, shapes, list(cells.values()), list(cells), geometry_type="Point", crs=crs)


@pytest.mark.parametrize(
    "text",
    [
        "row,col,label,notes\n2,3,a,wet in May\n20,5,b,\n",
        "row,col,label,,\n2,3,a,wet in May,\n20,5,b,,\n",
        "row,col,label,draw\n2,3,a,by Ann\n",
        "Visited in May\nrow,col,label\n2,3,a\n",
        "row,col,label\n2,3,a\n9,9,?\n",
        "x,y,label\n365101.25,5805922.5,a\n",
    ],
)
def test_what_the_store_does_not_hold_is_not_replaced(text, cli):
    AnswerLog(Result.open("earth", "segment")).add({(2, 3): "a", (20, 5): "b"})
    Path("q.csv").write_text(text)
    assert cli("ask", "earth", "q.csv", "--count", 2).refused("q.csv", "another name")
    assert Path("q.csv").read_text() == text


@pytest.mark.parametrize(
    "text", [",row,col,label\n0,2,3,a\n1,9,9,?\n", "Row;Col;Class;notes;;\n2;3;a;;;\n"]
)
def test_a_taught_sheet_is_replaced_however_it_was_saved(text):
    AnswerLog(Result.open("earth", "segment")).add({(2, 3): "a", (9, 9): ""})
    Path("q.csv").write_text(text)
    ask("earth", "q.csv", count=2, strategy="random")
    assert Path("q.csv").read_text().startswith("row,col,label,x,y")


@pytest.mark.parametrize("store", ["earth", "mars", "grid"])
def test_a_geopackage_is_filled_in_taught_and_scored(store):
    pixels = ask(store, "q.gpkg", count=8)
    assert read_info("q.gpkg")["driver"] == "GPKG" and not Path("q.geojson").exists()
    fill_geopackage("q.gpkg")
    with pytest.raises(InputError, match="not in the store yet"):
        ask(store, "q.gpkg", count=8)
    teach(store, "q.gpkg")
    assert stored(store) == {at: str(TRUTH[at]) for at in pixels}
    ask(store, "q.gpkg", count=40, strategy="validation")
    fill_geopackage("q.gpkg")
    entry = score(store, "q.gpkg")["labels"]
    assert (entry["oa"], entry["sample"]["answered"]) == (1, 40) and entry["oa_interval"]


def test_a_geopackage_with_more_in_it_is_not_replaced():
    pixels = ask("earth", "q.gpkg", count=2, strategy="random")
    AnswerLog(Result.open("earth", "segment")).add({at: str(TRUTH[at]) for at in pixels})
    shutil.copy("q.gpkg", "tables.gpkg")
    with closing(sqlite3.connect("tables.gpkg")) as database:
        database.execute("CREATE TABLE visits (day TEXT)")
    shutil.copy("q.gpkg", "open.gpkg")
    Path("open.gpkg-wal").touch()
    fill_geopackage("q.gpkg", photo="17.jpg")
    for name, cause in [("q", "photo"), ("tables", "other layers"), ("open", "open in a GIS")]:
        with pytest.raises(InputError, match=cause):
            ask("earth", f"{name}.gpkg", count=2)


def test_the_extension_names_the_format():
    for name in ("a.txt", "b", "c.round2", "d.tsv", "e.json"):
        ask("earth", name, count=2, strategy="random")
    assert all(Path(name).read_text().startswith("row,col") for name in ("a.txt", "b", "c.round2"))
    assert Path("d.tsv").read_text().startswith("row\tcol\tlabel\tx\ty")
    assert len(json.loads(Path("e.json").read_text())["features"]) == 2
    for name in ("f.shp", "f.KML", "f.xlsx", "f.csv.gz"):
        with pytest.raises(InputError, match=r"Name it \.gpkg or \.csv"):
            ask("earth", name, count=2, strategy="validation")
    assert not list(Path().glob("f.*"))


def test_a_scene_of_mars_is_asked_taught_validated_and_delivered():
    with pytest.raises(InputError, match=r"on the Earth\. Name it \.gpkg"):
        ask("mars", "q.geojson", count=2)
    to_degrees = pyproj.Transformer.from_crs(MARS, "IAU_2015:49900", always_xy=True).transform
    pixels = [tuple(np.argwhere(value == TRUTH)[40].tolist()) for value in range(1, 5)]
    spots = {at: to_degrees(*ON_MARS * (at[1] + 0.5, at[0] + 0.5)) for at in pixels}
    lines = [f"{lon:.7f},{lat:.7f},{TRUTH[at]}" for at, (lon, lat) in spots.items()]
    Path("sites.csv").write_text("\n".join(["lon,lat,label", *lines]))
    ask("mars", "q.csv", count=40, strategy="validation")
    assert not Path("q.geojson").exists()
    teach("mars", "sites.csv")
    assert list(stored("mars")) == pixels

    head, *rows = (line.split(",") for line in Path("q.csv").read_text().splitlines())
    filled = ([row, col, str(TRUTH[int(row), int(col)]), *rest] for row, col, _, *rest in rows)
    Path("q.csv").write_text("\n".join(map(",".join, [head, *filled])))
    hectares = TRUTH.size * 18**2 * np.cos(1_090_000 / 3_396_190) / 1e4
    classes = score("mars", "q.csv")["taught_labels"]["per_class"]
    assert sum(one["area_hectares"] for one in classes) == pytest.approx(hectares, rel=1e-3)
    export("mars", "map.gpkg")
    meta, _, _, cells = raw.read("map.gpkg", layer="taught_labels")
    assert "Mars" in pyproj.CRS(meta["crs"]).name
    assert cells[-1].sum() == pytest.approx(hectares, rel=1e-3)
    report("mars", "report.html", truth="q.csv")
