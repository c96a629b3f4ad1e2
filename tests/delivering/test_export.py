"""What comes back: georeferenced stores, GIS files, sheets with coordinates, and the report."""

import csv
import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr

import dlss_dask
from dlss_dask import export, segment
from dlss_dask.delivering.rasters import raster_files
from tests import writers
from tests.browser import open_page
from tests.writers import NORTH_UP, ROTATED


@pytest.mark.parametrize("transform", [NORTH_UP, ROTATED], ids=["north up", "rotated"])
def test_every_reader_finds_the_crs_and_transform(scene, transform):
    writers.geotiff("a.tif", scene[0], transform)
    dlss_dask.convert("a.tif", "a.zarr")
    expected = transform * rasterio.Affine.translation(7, 4)
    sources = ["a.tif", "a.zarr", rioxarray.open_rasterio("a.tif"), dlss_dask.open_cube("a.tif")]
    sources.append(writers.geotiff("a.img", scene[0], transform, driver="ENVI"))
    for source in sources:
        segment(source, "out.zarr", window="4:,7:", overwrite=True)
        labels = xr.open_zarr("out.zarr").labels
        assert labels.dtype == np.uint8 and labels.rio.crs == "EPSG:32633"
        assert labels.rio.transform().almost_equals(expected)
    paths = [export("out.zarr", "map.tif"), export("out.zarr", "map.hdr")]
    for path in paths + ['ZARR:"out.zarr":/labels'] * transform.is_rectilinear:
        with rasterio.open(path) as file:
            assert file.crs == "EPSG:32633" and file.transform.almost_equals(expected)
            np.testing.assert_array_equal(file.read(1), labels)


def test_slicing_in_xarray_moves_the_transform(scene):
    part = dlss_dask.open_cube(writers.geotiff("a.tif", scene[0]))[10::2, 6::2]
    assert segment(part, "out").labels.rio.transform() == part.rio.transform(recalc=True)


def test_a_truth_on_another_grid_is_resampled_if_it_overlaps(cli, scene):
    cube, truth = scene[0], scene[1].astype(np.uint8)
    segment(writers.geotiff("a.tif", cube), "out")
    assert cli("score", "out", "--truth", writers.geotiff("t.tif", truth)).status == 0
    shifted = writers.geotiff("t.tif", truth, NORTH_UP * rasterio.Affine.translation(1, 0))
    assert dlss_dask.score("out", shifted)["labels"]["pixels"] == truth[:, 1:].size
    for change in (
        {"transform": NORTH_UP * rasterio.Affine.translation(60, 0)},
        {"crs": "EPSG:32632"},
    ):
        assert cli("score", "out", "--truth", writers.geotiff("t.tif", truth, **change)).refused(
            "does not overlap"
        )


NAMES = {(2, 2): "=cmd|x", (2, 20): "<b>forêt, {old}</b>", (2, 40): 9}


def test_class_names_colours_and_tables(scene, cli):
    cube = scene[0].copy()
    cube[-1] = -1
    segment(writers.geotiff("a.tif", cube, nodata=-1), "out")
    result = dlss_dask.teach("out", NAMES).load()
    with rasterio.open(export("out", "map.tif")) as file:
        assert file.nodata == 0 and file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert file.tags(1)["CLASS_2"] == NAMES[2, 20]
        assert "#{:02x}{:02x}{:02x}".format(*file.colormap(1)[9]) == result.taught_class_color[2]
        np.testing.assert_array_equal(file.read(1), result.taught_labels)
    assert "&lt;b&gt;forêt" in Path("map.tif.aux.xml").read_text("utf-8")
    with rasterio.open(export("out", "map.img")) as file:
        header = file.tags(ns="ENVI")
        assert header["file_type"] == "ENVI Classification" and header["classes"] == "10"
        assert "<b>forêt; (old)</b>" in Path("map.hdr").read_text("utf-8") and file.nodata == 0
    with open(export("out", "classes.csv"), encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["name"] for row in rows] == ["'=cmd|x", NAMES[2, 20], "9"]
    assert sum(float(row["area_m2"]) for row in rows) == 47 * 60 * 900
    for name in ("labels", "tile_labels", "confidence"):
        with rasterio.open(export("out", "other.tif", map=name)) as file:
            np.testing.assert_array_equal(file.read(1, masked=True).filled(0), result[name])
        assert Path(export("out", "other.png", map=name)).stat().st_size
    assert "band 11" in Path(export("out", "classes.csv", map="labels")).read_text()
    assert cli("export", "out", "map.doc").refused(".tif")
    assert cli("export", "out", "a.tif").refused("input")
    assert cli("export", "out", writers.envi("scene.img", cube)).refused("holds a scene")
    assert cli("export", "out", writers.geotiff("truth.tif", cube[..., 0])).refused("not replaced")
    assert cli("export", "out", "map.hdr").status == 0
    Path("mine.html").write_text("<p>mine</p>")
    assert cli("report", "out", "mine.html").refused("not replaced")
    dlss_dask.ask("out", "sheet.csv", count=2)
    assert cli("export", "out", "sheet.csv").refused("answers")


def test_overviews_take_the_mode(scene, monkeypatch):
    monkeypatch.setattr(raster_files, "_BLOCK", 16)
    cube = np.tile(np.float32([0, 0, 0, 9]).reshape(1, 4, 1), (4, 300, 2))
    segment(writers.geotiff("a.tif", cube), "out", tile="4x100")
    dlss_dask.teach("out", {(0, 0): 1, (0, 3): 200})
    with rasterio.open(export("out", "map.tif"), overview_level=1) as file:
        assert set(file.read(1).ravel()) <= {1, 200}


def test_sheets_carry_map_coordinates_and_take_them_back(scene):
    segment(writers.geotiff("a.tif", scene[0], ROTATED), "out")
    ((row, col),) = dlss_dask.ask("out", "q.csv", count=1)
    x, y = map(float, Path("q.csv").read_text().split()[1].split(",")[3:])
    assert (x, y) == pytest.approx(ROTATED * (col + 0.5, row + 0.5))
    points = json.loads(Path("q.geojson").read_text())
    assert points["features"][0]["geometry"]["coordinates"] == pytest.approx(
        [13.0, 52.38], abs=0.05
    )
    points["features"][0]["properties"] = {"label": 4}  # as a point added in a GIS
    Path("q.geojson").write_text(json.dumps(points))
    assert dlss_dask.teach("out", "q.geojson").taught_class.values.tolist() == [4]
    Path("own.csv").write_text(f"x,y,label\n{x},{y},6")
    assert dlss_dask.teach("out", "own.csv").taught_class.values.tolist() == [6]


def test_the_report_in_a_browser(scene):
    segment(writers.geotiff("a.tif", scene[0]), "out", tile=16)
    dlss_dask.teach("out", NAMES)
    noisy = scene[0] + np.random.default_rng(0).normal(0, 300, scene[0].shape)  # so scores differ
    dlss_dask.compare(noisy, "compared", "truth.npy", methods="dlss,kmeans")
    for store, words, pictures in [
        ("out", ["Hectares", "fewer_neighbors", "Scores", "Confusion matrix", NAMES[2, 20]], 10),
        ("compared", ["p (Holm)", "kmeans"], 1),
    ]:
        address = Path(dlss_dask.report(store, "report.html", truth="truth.npy")).as_uri()
        with open_page(address) as (page, requested, errors):
            assert all(word in page.inner_text("body") for word in words)
            assert (
                page.evaluate("[...document.images].filter(i => i.naturalWidth).length") == pictures
            )
        assert not errors and [url for url in requested if not url.startswith("data:")] == [address]


@pytest.mark.parametrize("name", ["map.tif", "map.img"])
def test_the_attribute_table_has_a_row_for_each_class_and_no_other(scene, name):
    segment(writers.geotiff("a.tif", scene[0]), "out", tile_labels=False)
    colors = dlss_dask.teach("out", NAMES).taught_class_color.values.tolist()
    export("out", name, min_confidence=0.5)
    rows = [[cell.text for cell in row] for row in ElementTree.parse(f"{name}.aux.xml").iter("Row")]
    assert [row[:2] for row in rows] == [["1", "=cmd|x"], ["2", NAMES[2, 20]], ["9", "9"]]
    assert ["#" + bytes(map(int, row[2:5])).hex() for row in rows] == colors
    export("out", name, map="novelty")
    assert not Path(f"{name}.aux.xml").exists()
