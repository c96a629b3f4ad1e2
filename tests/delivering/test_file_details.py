"""Nodata, orientation, times and odd names in exported files."""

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
