"""Polygons and the merging of small patches, against plain versions on whole arrays."""

import csv
import sqlite3
from contextlib import closing
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pyogrio
import pyproj
import pytest
import rasterio
import shapely
from PIL import Image
from rasterio.features import rasterize
from scipy import ndimage

import dlss_dask
from dlss_dask import InputError, export, segment
from dlss_dask.delivering.rasters import connected_components
from dlss_dask.delivering.rasters.sieving import sieve
from dlss_dask.delivering.vectors import geopackage
from dlss_dask.store import manifest
from dlss_dask.store.group import Store
from dlss_dask.store.palette import colorize
from dlss_dask.store.result import Result
from tests import writers
from tests.delivering.rasters.test_ortho import degrees, pictured, swath
from tests.writers import NORTH_UP, ROTATED

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

DEGREES = rasterio.Affine(0.1, 0, 10, 0, -0.1, 62)


@pytest.fixture(autouse=True)
def thin_strips(monkeypatch):
    monkeypatch.setattr(connected_components, "_STRIP_PIXELS", 1)
    monkeypatch.setattr(connected_components, "_MIN_ROWS", 7)
    monkeypatch.setattr(geopackage, "_RINGS_AT_ONCE", 50)
    monkeypatch.setattr(geopackage, "_LARGE_WORDS", 200)


def noise(seed, shape=(48, 60)):
    rng = np.random.default_rng(seed)
    return rng.choice(5, shape, p=rng.dirichlet([1, 4, 1, 1, 1])).astype(np.uint8)


def each_patch(values):
    for value in np.unique(values[values > 0]):
        found, count = ndimage.label(values == value)
        yield from (found == number for number in range(1, count + 1))


def plain_sieve(values, least):
    while True:
        masks = sorted(each_patch(values), key=lambda mask: (-mask.sum(), mask.argmax()))
        rank = np.full(values.shape, len(masks))
        for place, mask in enumerate(masks):
            rank[mask] = place
        merged = values.copy()
        for mask in masks:
            if mask.sum() < least:
                merged[mask] = merged[masks[rank[ndimage.binary_dilation(mask)].min()]][0]
        if np.array_equal(merged, values):
            return values
        values = merged


def put_map(values, store="out"):
    Store.at(store).array("labels", writing=True)[...] = values


def polygons(path):
    meta, _, shapes, columns = pyogrio.raw.read(path, layer=0)
    return shapely.from_wkb(shapes), dict(zip(meta["fields"], columns, strict=True))


def check_polygons(path, values, transform):
    shapes, fields = polygons(path)
    assert (
        shapely.is_valid(shapes).all() and shapely.is_ccw(shapely.get_exterior_ring(shapes)).all()
    )
    assert sorted(fields["pixels"]) == sorted(mask.sum() for mask in each_patch(values))
    assert shapely.area(shapes) == pytest.approx(fields["pixels"] * abs(transform.determinant))
    back = rasterize(zip(shapes, fields["value"], strict=True), values.shape, transform=transform)
    np.testing.assert_array_equal(back, values)
    return shapes, fields


def table(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("seed", range(12))
def test_merging_equals_the_plain_rule_wherever_the_seams_lie(seed, monkeypatch):
    values = noise(seed, [(22, 19), (1, 40), (40, 1), (15, 30)][seed % 4])
    least = [2, 6, 40][seed % 3]
    expected = plain_sieve(values, least)
    for rows in (1, 4, 100):
        monkeypatch.setattr(connected_components, "_MIN_ROWS", rows)
        sieve(merged := values.copy(), least)
        np.testing.assert_array_equal(merged, expected)
    assert np.array_equal(expected == 0, values == 0)
    for mask in each_patch(expected):
        assert mask.sum() >= least or not expected[ndimage.binary_dilation(mask) & ~mask].any()


@pytest.mark.parametrize("transform", [NORTH_UP, ROTATED, None], ids=["north up", "turned", "none"])
def test_polygons_are_valid_whole_and_rasterise_back(scene, transform):
    source = writers.geotiff("a.tif", scene[0], transform) if transform else scene[0]
    segment(source, "out", classes=4)
    chequers = (np.indices((48, 60)).sum(axis=0) % 2 + 1).astype(np.uint8)
    for values in (*map(noise, range(3)), np.pad(chequers[:9, :9], ((1, 38), (1, 50)), "wrap")):
        put_map(values)
        path = export("out", "map.gpkg")
        shapes, fields = check_polygons(path, values, transform or rasterio.Affine.identity())
    about = pyogrio.read_info(path, layer="labels")
    assert about["crs"] == (transform and "EPSG:32633") and about["features"] == len(shapes)
    assert about["total_bounds"] == pytest.approx(shapely.total_bounds(shapes))
    box = shapes[5].centroid.buffer(0.1).bounds  # read through the spatial index
    assert list(shapely.from_wkb(pyogrio.raw.read(path, layer=0, bbox=box)[2])) == [shapes[5]]
    assert ("area_ha" in fields) == bool(transform)


def test_every_format_merges_alike_and_measures_degrees_on_the_ground(scene):
    segment(writers.geotiff("a.tif", scene[0], DEGREES, crs="EPSG:4326"), "out", classes=4)
    put_map(values := np.where(noise(1) == 2, noise(2), scene[1]).astype(np.uint8))
    expected = plain_sieve(values, 5)
    for name in ("map.tif", "map.img"):
        with rasterio.open(export("out", name, min_pixels=5)) as file:
            np.testing.assert_array_equal(file.read(1), expected)
    shapes, fields = check_polygons(export("out", "map.gpkg", min_pixels=5), expected, DEGREES)
    measure = pyproj.Geod(ellps="WGS84").geometry_area_perimeter
    areas = [measure(shape.segmentize(0.01))[0] for shape in shapes]
    assert fields["area_m2"] == pytest.approx(areas, rel=1e-5)
    for row in table(export("out", "map.csv", min_pixels=5)):
        assert int(row["pixels"]) == (expected == int(row["value"])).sum()
        hectares = fields["area_ha"][fields["value"] == int(row["value"])].sum()
        assert float(row["area_ha"]) == pytest.approx(hectares)
    np.testing.assert_array_equal(
        pictured(export("out", "map.png", min_pixels=5), expected.shape), colorize(expected)
    )
    np.testing.assert_array_equal(Store.at("out").read("labels"), values)
    for options, cause in (
        ({"map": "confidence", "min_pixels": 5}, "patches of classes"),
        ({"min_pixels": 0}, "at least 1"),
        ({"map": "novelty"}, "`teach`"),
        ({"map": "confidence"}, "lists classes"),
    ):
        with pytest.raises(InputError, match=cause):
            export("out", "map.gpkg", **options)


def test_names_colours_spectra_and_warnings_of_a_taught_map(scene, caplog):
    segment(writers.geotiff("a.tif", scene[0]), "out")
    dlss_dask.teach("out", {(2, 2): "all"})
    export("out", "map.csv")
    assert [record.levelname for record in caplog.records][-1] == "WARNING"
    names = {(2, 2): '<b>"forêt"</b> $x$', (2, 20): "it's", (2, 40): "c", (2, 55): "d"}
    labels = dlss_dask.teach("out", names).taught_labels.values
    result = Result.open("out", "segment")
    colors = {one.value: f"#1020{one.value:02x}" for one in result.classes("taught_labels")}
    Store.at("out").put("taught_class_color", ["taught_class"], list(colors.values()))
    manifest.mark_complete(Store.at("out"), result.attrs | {"taught_warning": "Look again."}, ())
    _, fields = polygons(export("out", "map.gpkg"))
    assert caplog.messages[-1] == "Look again."
    assert set(fields["name"]) == set(names.values())
    own = dlss_dask.score("out", "map.gpkg")["taught_labels"]
    assert (own["oa"], own["matching"]["by"]) == (1, "name")
    assert list(fields["color"]) == [colors[value] for value in fields["value"]]
    with closing(sqlite3.connect("map.gpkg")) as db:
        ((layer, qml),) = db.execute(
            "SELECT f_table_name, styleQML FROM layer_styles WHERE useAsDefault"
        )
    style = ElementTree.fromstring(qml)
    assert layer == "taught_labels" and f"16,32,{labels[2, 2]},255" in qml
    assert {one.get("label") for one in style.iter("category")} >= set(names.values())
    picture = pictured(export("out", "map.png"), labels.shape)
    np.testing.assert_array_equal(picture, colorize(labels, colors))
    sheet = np.array(Image.open("map.png"))[:, 13 * 60 :, :3]
    assert all((sheet == (16, 32, labels[at])).all(axis=2).any() for at in names)
    bar = (sheet == 0).all(axis=2).sum(axis=1).max()
    assert bar * 30 / 13 == pytest.approx(200, abs=3)
    for row in table(export("out", "map.csv")):
        if int(row["pixels"]):
            mean = scene[0][labels == int(row["value"])].mean(axis=0)
            assert [float(row[f"band {b}"]) for b in range(12)] == pytest.approx(mean, rel=0.005)


def test_a_swath_on_its_grid(scene):
    segment(swath(degrees()), "out", classes=3)
    with rasterio.open(export("out", "map.tif", ortho=True, min_pixels=60)) as file:
        path = export("out", "map.gpkg", ortho=True, min_pixels=60)
        check_polygons(path, file.read(1), file.transform)


def test_only_an_untouched_export_is_replaced(scene, s3, bucket):
    segment(writers.geotiff("a.tif", scene[0]), "out")
    shape = np.array([shapely.box(0, 0, 1, 1).wkb], object)
    drawn = {"geometry_type": "Polygon", "crs": "EPSG:32633"}
    pyogrio.raw.write("own.gpkg", shape, [], [], layer="labels", **drawn)
    pyogrio.raw.write(export("out", "added.gpkg"), shape, [], [], layer="plots", **drawn)
    edited = export("out", "edited.gpkg")
    pyogrio.raw.write(edited, shape, [], [], layer="labels", append=True, **drawn)
    assert len(pyogrio.raw.read(edited, layer=0, bbox=(0, 0, 1, 1))[2]) == 1
    Path("text.gpkg").write_text("mine")
    bucket.put_file("own.gpkg", "my-bucket/own.gpkg")
    for name in ("own.gpkg", "added.gpkg", edited, "text.gpkg", "s3://my-bucket/own.gpkg"):
        with pytest.raises(InputError, match="not replaced"):
            export("out", name, storage_options=s3)
    for _ in range(2):
        export("out", "s3://my-bucket/map.gpkg", storage_options=s3)
    bucket.get_file("my-bucket/map.gpkg", "fetched.gpkg")
    check_polygons("fetched.gpkg", Store.at("out").read("labels"), NORTH_UP)
    Path("fetched.gpkg-wal").write_text("edits")
    with pytest.raises(InputError, match="another program"):
        export("out", "fetched.gpkg")
