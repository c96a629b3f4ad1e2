"""Vector files, sheets and rasters on other grids as truths and masks."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rioxarray
import shapely
from rasterio.features import rasterize
from rasterio.warp import reproject
from shapely import Point, box

from dlss_dask import InputError, segment, study
from dlss_dask.inputs.opening import open_input
from dlss_dask.labels import layers
from dlss_dask.labels.layers import class_names, open_truth, read_classes
from dlss_dask.labels.rasterize import covered_pixels, rasterize_geometry, subtract_area
from dlss_dask.readers.identity import fingerprint
from dlss_dask.store.answers.areas import Area
from dlss_dask.tiling import Window
from tests.label_writers import UTM, vector
from tests.writers import NORTH_UP, ROTATED, envi, geotiff

SHAPE = (48, 60)


@pytest.fixture
def cube(scene):
    return open_input(geotiff("a.tif", scene[0]), {})


def truth_of(source, cube, field=None):
    return open_truth(source, cube, None, None, field=field)


def mask_of(area):
    mask = np.zeros(SHAPE, bool)
    mask[tuple(area.pixels().T)] = True
    assert mask.sum() == area.size
    return mask


@pytest.mark.parametrize("seed", range(10))
def test_rasterising_agrees_with_gdal_and_geos(seed):
    corners = np.random.default_rng(seed).uniform(-20, 80, (9, 2))
    polygon, line = shapely.Polygon(corners), shapely.LineString(corners)
    np.testing.assert_array_equal(
        mask_of(rasterize_geometry(polygon, SHAPE)), rasterize([polygon], SHAPE)
    )
    rows, cols = np.indices(SHAPE)
    touched = shapely.intersects(line, box(cols, rows, cols + 1, rows + 1))
    np.testing.assert_array_equal(mask_of(rasterize_geometry(line, SHAPE)), touched)


def test_sets_of_runs_agree_with_masks():
    masks = np.random.default_rng(0).random((3, *SHAPE)) < 0.6
    parts = [Area.of_mask(mask) for mask in masks]
    assert (mask_of(covered_pixels(parts, 2)) == (masks.sum(axis=0) >= 2)).all()
    assert (mask_of(subtract_area(parts, parts[1])[0]) == masks[0] & ~masks[1]).all()


def test_a_vector_truth(cube):
    shapes = [box(2, 3, 8, 7), box(20, 20, 25, 25), Point(3.5, 4.5), Point(99, 99)]
    names = ["wood", "Lake", "lake", "far"]
    vector("t.gpkg", shapes, "EPSG:4326", label=names, id=[5, 6, 7, 8])
    layer, numbered = truth_of("t.gpkg", cube), truth_of("t.gpkg", cube, "id")
    expected = np.zeros(SHAPE, int)
    expected[3:7, 2:8], expected[20:25, 20:25], expected[4, 3] = 2, 1, 1
    assert class_names(layer) == {1: "lake", 2: "wood"} and not class_names(numbered)
    assert fingerprint(layer) == fingerprint(truth_of("t.gpkg", cube)) != fingerprint(numbered)
    part = open_input("a.tif", {"window": "4:,5:"})
    assert (read_classes(truth_of("t.gpkg", part), part.whole) == expected[4:, 5:]).all()
    Path("t.gpkg").unlink()
    sent, window = pickle.loads(pickle.dumps(layer)), Window(4, 3, 19, 20)
    assert (read_classes(sent, window) == expected[window.slices]).all()
    assert not layer.worker_files
    vector("t.gpkg", shapes[:2], label=names[:2])
    assert fingerprint(truth_of("t.gpkg", cube)) != fingerprint(layer)


def test_a_sheet_as_truth(cube):
    Path("t.csv").write_text("row,col,kind\n1,2,7\n3,4,?\n5,6,1\n5,6,2\n")
    classes = read_classes(truth_of("t.csv", cube, "kind"), cube.whole)
    assert classes[1, 2] == classes.sum() == 7
    with pytest.raises(InputError, match="row, col, kind"):
        truth_of("t.csv", cube)


@pytest.mark.parametrize("crs", [UTM, "EPSG:4326"])
def test_a_raster_on_another_grid_agrees_with_gdal(cube, crs, monkeypatch):
    monkeypatch.setattr(layers, "_MAX_VALUES", 2000)
    values = np.random.default_rng(0).integers(1, 9, (90, 110), np.uint8)
    grids = {UTM: ROTATED * rasterio.Affine.scale(0.37)}
    grid = grids.get(crs, rasterio.Affine(2e-4, 0, 13.02, 0, -1e-4, 52.385))
    layer = truth_of(geotiff("t.tif", values, grid, crs), cube)
    expected = np.zeros(SHAPE, np.uint8)
    placing = {"src_transform": grid, "src_crs": crs, "dst_transform": NORTH_UP, "dst_crs": UTM}
    reproject(values, expected, **placing)
    found = read_classes(pickle.loads(pickle.dumps(layer)), cube.whole)
    assert 0.1 < (found > 0).mean() < 0.9
    assert (found == expected).mean() > 0.97  # GDAL's projection is approximate
    before = fingerprint(layer)
    assert fingerprint(truth_of(geotiff("t.tif", values + 1, grid, crs), cube)) != before


def test_category_names(cube, scene):
    truth = scene[1].astype(np.uint8)
    envi("t.img", truth[..., None], extra="class names = {Unclassified, a,\n b c}\n")
    assert class_names(truth_of("t.hdr", cube)) == {1: "a", 2: "b c"}
    geotiff("t.tif", truth, ROTATED)
    assert not class_names(truth_of("t.tif", cube)) and not class_names(truth_of(truth, cube))
    column = "<FieldDefn index='{}'><Name>{}</Name><Type>{}</Type><Usage>0</Usage></FieldDefn>"
    for body in (
        "<CategoryNames><Category/><Category/><Category>b</Category></CategoryNames>",
        f"<GDALRasterAttributeTable>{column.format(0, 'Value', 0)}"
        f"{column.format(1, 'Class_name', 2)}<Row index='0'><F>2</F><F>b</F></Row>"
        "</GDALRasterAttributeTable>",
    ):
        xml = f"<PAMDataset><PAMRasterBand band='1'>{body}</PAMRasterBand></PAMDataset>"
        Path("t.tif.aux.xml").write_text(xml)
        assert class_names(truth_of("t.tif", cube)) == {2: "b"}


def test_segment_with_a_vector_mask_and_a_coarse_exclude(cube):
    vector("m.shp", [box(0, 0, 40, 30)], note=["no class"])
    geotiff("c.tif", np.uint8([[1, 0], [0, 0]]), NORTH_UP * rasterio.Affine.scale(10))
    expected = np.zeros(SHAPE, bool)
    expected[:30, :40], expected[:10, :10] = True, False
    for clouds in ("c.tif", rioxarray.open_rasterio("c.tif")):
        labels = segment("a.tif", "out", mask="m.shp", exclude=clouds, overwrite=True).labels
        assert ((labels > 0) == expected).all()


def test_a_study_takes_a_field(cube):
    vector("t.gpkg", [box(0, 0, 9, 9), box(0, 14, 9, 20)], crop=["a", "b"])
    assert study("a.tif", "study", "t.gpkg", field="crop", window=":20,:9")["classes"] == 2


def test_exported_polygons_need_no_field(cube):
    columns = {"value": [7], "name": ["oak"], "color": ["#102030"], "pixels": [4]}
    path = vector("map.gpkg", [box(0, 0, 2, 2)], **columns)
    assert list(class_names(truth_of(path, cube)).values()) == ["oak"]
    assert read_classes(truth_of(path, cube, "value"), cube.whole).max() == 7
