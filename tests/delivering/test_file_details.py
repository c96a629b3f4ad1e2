"""Nodata, orientation, times, odd names, shared headers and warnings of exported files."""

import base64
import io
import re
import sqlite3
from contextlib import closing
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
from PIL import Image

import dlss_dask
from dlss_dask.store.answers.answer_log import AnswerLog
from dlss_dask.store.result import Result


def segmented(cube, across=1, down=1):
    """A store of one piece of ground, whose columns and rows run in these directions."""
    bands = cube[::down, ::across].transpose(2, 0, 1).astype("f4")
    size = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    place = {"crs": "EPSG:32610", "transform": rasterio.Affine(across, 0, 5e5, 0, -down, 4e6)}
    with rasterio.open("scene.tif", "w", dtype="float32", **size, **place) as file:
        file.write(bands)
    return dlss_dask.segment("scene.tif", "out", classes=3)


@pytest.fixture
def cube(scene):
    """It has no data in the north-west corner."""
    cube = scene[0].astype("f4")
    cube[:4, :4] = np.nan
    return cube


@pytest.mark.parametrize("path", ["sure.tif", "sure.img"])
def test_confidence_has_nodata(cube, path):
    result = segmented(cube)
    dlss_dask.export("out", path, map="confidence")
    with rasterio.open(path) as file:
        values = file.read(1, masked=True)
    assert values.mask[:4, :4].all() and values.mask.sum() == 16
    assert (values == result.confidence.values).all()


@pytest.mark.parametrize("across, down", [(1, -1), (-1, 1), (-1, -1)])
def test_pictures_are_north_up(cube, across, down):
    segmented(cube, across, down)
    assert Image.open(dlss_dask.export("out", "map.png")).getpixel((0, 0))[3] == 0
    page = Path(dlss_dask.report("out", "report.html")).read_text()
    found = re.findall(r"image/png;base64,([\w+/=]+)", page)
    images = [Image.open(io.BytesIO(base64.b64decode(text))) for text in found]
    maps = [np.asarray(image) for image in images if image.size == cube.shape[1::-1]]
    assert len(maps) >= 4 and not any(one[:4, :4, 3].any() for one in maps)


def test_the_styles_time_is_in_utc(cube):
    segmented(cube)
    with closing(sqlite3.connect(dlss_dask.export("out", "map.gpkg"))) as db:
        (time,) = db.execute("SELECT update_time FROM layer_styles").fetchone()
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z", time)


def test_characters_that_xml_forbids(cube):
    segmented(cube)
    dlss_dask.teach("out", {(9, 9): "a\uffffb", (5, 20): "c\ufffe<&d"})
    names = {"a b", "c <&d"}
    with rasterio.open(dlss_dask.export("out", "map.tif")) as file:
        assert names <= set(file.tags(1).values())
    assert names <= {one.text for one in ElementTree.parse("map.tif.aux.xml").iter("Category")}
    with closing(sqlite3.connect(dlss_dask.export("out", "map.gpkg"))) as db:
        style = ElementTree.fromstring(*db.execute("SELECT styleQML FROM layer_styles").fetchone())
    assert names == {one.get("label") for one in style.iter("category")}
    assert "\uffff" not in Path(dlss_dask.report("out", "report.html")).read_text("utf-8")
    assert "a\uffffb" in Path(dlss_dask.export("out", "map.csv")).read_text("utf-8")


def test_no_data_file_is_left_with_a_header_that_is_not_its_own(cube, cli):
    labels = segmented(cube).labels.values
    for _ in range(2):
        dlss_dask.export("out", "map.img")
    for other in ("map.dat", "map.bsq", "map.sli"):
        chosen = "labels" if other == "map.sli" else "confidence"
        assert cli("export", "out", other, "--map", chosen).refused("is the header of map.img")
    with rasterio.open("map.img") as file:
        np.testing.assert_array_equal(file.read(1), labels)
    for name in ("old.img", "old.sli"):
        Path(f"{name}.hdr").write_bytes(Path("map.hdr").read_bytes())
        assert cli("export", "out", name).refused(f"{name}.hdr would be read in place of")
        assert not Path(name).exists()


def test_all_that_follows_from_the_answers_says_when_it_is_behind(cube, cli):
    segmented(cube)
    dlss_dask.teach("out", {(9, 9): "a", (5, 20): "b"})
    AnswerLog(Result.open("out", "segment")).add({(5, 40): "c"})
    for words in ("a.tif", "a.sli", "a.tif --map novelty", "a.tif --map taught_confidence"):
        assert "not in taught_labels yet" in cli("export", "out", *words.split()).err
    assert not cli("export", "out", "a.tif", "--map", "confidence").err


def test_a_warning_names_each_option_that_may_have_lost_a_class(cube, cli):
    segmented(cube)
    said = cli("export", "out", "a.csv", "--min-confidence", 0, "--min-pixels", cube.size).err
    assert "--min-confidence with --min-pixels leaves only one class" in said


def test_the_report_refuses_a_truths_variable_without_a_truth(cube, cli):
    segmented(cube)
    assert cli("report", "out", "a.html", "--truth-variable", "gt").refused("Give one with --truth")


@pytest.mark.parametrize("path", ["mine.tif", "mine.img"])
def test_a_raster_from_elsewhere_with_a_band_called_labels_is_kept(cube, path, cli):
    with rasterio.open(dlss_dask.export(segmented(cube), "map.tif")) as file:
        profile, labels = file.meta, file.read()
    with rasterio.open(
        path, "w", **profile | {"driver": "ENVI" if "img" in path else "GTiff"}
    ) as file:
        file.write(labels)
        file.descriptions = ["labels"]
    assert cli("export", "out", path).refused("not replaced")
    for name in ("labels", "confidence", "tile_labels", "labels"):
        assert cli("export", "out", f"ours{Path(path).suffix}", "--map", name).status == 0


def test_a_table_with_a_column_of_notes_is_kept(cube, cli):
    table = Path(dlss_dask.export(segmented(cube), "classes.csv"))
    assert cli("export", "out", table).status == 0
    table.write_text(table.read_text().replace("\n", ",notes\n"))
    assert cli("export", "out", table).refused("not replaced")


def test_a_cut_or_edited_dataset_is_not_taken_for_its_store_unsaid(cube, caplog):
    result = segmented(cube)
    for same in (result, result.compute(), result.assign(mine=result.labels * 2)):
        dlss_dask.export(same, "map.tif")
    assert "cut or edited" not in caplog.text
    for other in (result.isel(y=slice(9)), result.assign(labels=result.labels.clip(0, 2))):
        caplog.clear()
        dlss_dask.export(other, "map.tif")
        assert "cut or edited" in caplog.text
    with pytest.raises(dlss_dask.InputError, match="names no store"):
        dlss_dask.export(result.where(result.labels > 1), "map.tif")
