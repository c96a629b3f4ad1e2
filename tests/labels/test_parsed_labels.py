"""Labels in every form land on the right pixels, or are refused with the cause."""

import sqlite3
import zipfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from shapely import LineString, MultiPoint, MultiPolygon, Point, box, transform

from dlss_dask import InputError, ask
from dlss_dask.active.class_names import clean_label
from dlss_dask.inputs.opening import open_input
from dlss_dask.labels.parsed_labels import parse_labels
from dlss_dask.store.answers import areas
from tests.label_writers import UTM, geojson, on_map, vector
from tests.labels.reading import refused, sheet, sizes
from tests.scenes import fields, shared
from tests.writers import NORTH_UP, geotiff

DEGREES = "EPSG:4326"
FIELD, POND = box(2, 3, 8, 7), MultiPolygon([box(20, 20, 25, 25) - box(21, 21, 24, 24)])


def zipped(name, *members):
    with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
        for member in members:
            archive.write(member, f"folder/{member}")
    return name


@pytest.mark.parametrize(
    ("name", "crs"),
    [("a.shp", UTM), ("a.shp", DEGREES), ("a.gpkg", "EPSG:3035"), ("a.geojson", "EPSG:3857"),
     ("a.geojson", DEGREES), ("a.kml", DEGREES)],
)  # fmt: skip
def test_polygons_in_any_format_and_crs(read, name, crs):
    vector(name, [FIELD, POND], crs, id=[7, 8], Class_Name=["forêt", "pond"])
    if name == "a.kml" and b'"Class_Name">pond' not in Path(name).read_bytes():
        pytest.skip("this pyogrio writes KML's columns under the wrong names")
    archive = zipped("b.kmz" if name == "a.kml" else "b.zip", *Path().glob("a.*"))
    for source in (name, archive):
        given = read(source)
        assert sizes(given) == [("forêt", 24), ("pond", 16)] and given.source == source
        assert given.areas[0][1].box == (3, 2, 4, 6)
    if name != "a.kml":
        assert sizes(read(name, "ID")) == [("7", 24), ("8", 16)]


def test_a_shapefile_on_s3(read, result, s3, bucket):
    vector("a.shp", [FIELD], label=["a"])
    for file in Path().glob("a.*"):
        bucket.pipe_file(f"my-bucket/given/{file}", file.read_bytes())
    store = replace(result.store, location=replace(result.store.location, options=s3))
    given = parse_labels("s3://my-bucket/given/a.shp", replace(result, store=store), np.ones_like)
    assert sizes(given) == [("a", 24)] and given.source == "a.shp"


def test_named_rasters_on_s3_and_in_a_zip(read, result, s3, bucket):
    with rasterio.open(geotiff("a.tif", np.ones((48, 60), np.uint8)), "r+") as file:
        file.update_tags(1, CLASS_1="10")
    bucket.pipe_file("my-bucket/given/a.tif", Path("a.tif").read_bytes())
    url = "s3://my-bucket/given/a.tif"
    store = replace(result.store, location=replace(result.store.location, options=s3))
    remote = parse_labels(url, replace(result, store=store), np.ones_like)
    assert sizes(remote) == sizes(read(zipped("a.zip", "a.tif"))) == [("10", 48 * 60)]


def test_lines_tiny_polygons_clipping_and_overlaps(read, caplog):
    shapes = {
        "road": LineString([(0.5, 40.2), (3.5, 41.4)]),
        "tiny": box(30.1, 30.1, 30.2, 30.2),
        "edge": box(58, -5, 70, 2),
        "gone": box(100, 100, 110, 110),
        "one": FIELD,
        "two": box(6, 3, 10, 7),
        "ONE": box(2, 3, 3, 4),
        "?": box(12, 12, 15, 15),
        "wells": MultiPoint([(1.5, 1.5), (9.9, 2.1)]),
    }
    given = read(vector("a.gpkg", list(shapes.values()), label=list(shapes)))
    assert sizes(given) == [
        ("road", 5),
        ("tiny", 1),
        ("edge", 4),
        ("one", 16),
        ("two", 8),
        ("ONE", 1),
    ]
    assert given.points == {(1, 1): "wells", (2, 9): "wells"}
    for note in ("1 feature(s) of", "8 pixel(s) lie under", "taken as skips", "have no label"):
        assert note in caplog.text


def test_a_polygon_round_the_world_covers_the_scene(read):
    world = geojson("a.geojson", [(box(-179, -80, 179, 80), {"label": "all"})])
    assert sizes(read(world)) == [("all", 48 * 60)]


def test_the_class_column_is_never_guessed(read):
    vector("a.gpkg", [FIELD], Classname=["a"], Classvalue=[3])
    refused(read, "a.gpkg", "classname or classvalue", "--field")
    refused(read, "a.gpkg", "no column 'kind'", "Classname, Classvalue", field="kind")
    refused(read, vector("b.gpkg", [FIELD], id=[1], area=[2.5]), "no usual name", "id, area")
    assert read(sheet("row,col,class,label\n1,2,a,b")).points == {(1, 2): "b"}
    assert sizes(read(vector("c.kml", [FIELD], DEGREES, Name=["wood"]))) == [("wood", 24)]


def test_several_layers(read):
    vector("a.gpkg", [FIELD], layer="may", label=["a"])
    vector("a.gpkg", [POND], layer="june", label=["b"])
    refused(read, "a.gpkg", "several layers", "may", "june")
    assert sizes(read("a.gpkg", "june:label")) == [("b", 16)]


def test_a_survey_may_be_wider_than_the_scene(read, caplog):
    spots = [Point(1.5, 1.5), Point(70.5, 1.5), Point(59.5, 47.5)]
    lines = [f"{at.x},{at.y},{n}" for n, at in enumerate(map(on_map, spots), 1)]
    for source in (
        vector("a.gpkg", spots, label=[1, 2, 3]),
        sheet("\n".join(["x,y,label", *lines])),
    ):
        caplog.clear()
        assert read(source).points == {(1, 1): "1"}
        assert "lie outside the scene" in caplog.text and "lie on nodata" in caplog.text
    refused(read, sheet("\n".join(["x,y,label", *lines[1:]])), "no label is left")
    stated = sheet(f"row,col,x,y,label\n1,70,{lines[1]}\n47,59,{lines[2]}\n1,1,{lines[0]}")
    refused(read, stated, "line 2: pixel (1, 70) is outside", "3: pixel (47, 59) is nodata")


def test_features_that_cannot_be_placed(read, caplog):
    for crs in (UTM, DEGREES):
        vector("a.shp", [FIELD], crs, label=["a"])
        Path("a.prj").unlink()
        assert sizes(read("a.shp")) == [("a", 24)] and "has no CRS" in caplog.text
    vector("b.shp", [FIELD], "EPSG:3857", label=["a"])
    refused(read, "b.shp", "no georeference", georeference=None)
    Path("b.prj").unlink()
    refused(read, "b.shp", "outside the scene", "no CRS")
    Path("b.shx").unlink()
    refused(read, "b.shp", "no .shx")
    swapped = transform(on_map(FIELD, DEGREES), lambda xy: xy[:, ::-1])
    refused(read, geojson("a.geojson", [(swapped, {"label": 1})]), "swapped")
    assert sizes(read(geojson("a.geojson", [(on_map(FIELD), {"label": 1})]))) == [("1", 24)]


def test_geometry_wins_over_row_and_col(read, caplog):
    cells = {"row": 1, "col": 1, "label": "a", "draw": "draw-7"}
    features = [(on_map(Point(9.5, 5.5), DEGREES), cells), (None, cells)]
    given = read(geojson("a.geojson", features))
    assert given.points == {(5, 9): "a", (1, 1): "a"} and "geometry was used" in caplog.text
    assert given.validation


def test_ask_does_not_replace_polygons_that_have_no_labels_yet(read, result):
    geojson("q.geojson", [(on_map(FIELD, DEGREES), {"label": None})])
    with pytest.raises(InputError, match="not a sheet to replace"):
        ask(result.store.location.url, "q.csv", count=1)


def test_a_sheets_coordinates(read):
    ((lon, lat),) = on_map(Point(9.5, 5.5), DEGREES).coords
    for text in (
        "x,y,label\n365285,5805835,a",
        "Easting;Northing;Class\n365.285,0;5.805.835,0;a",
        f"Lat,Lon,label\n{lat},{lon},a",
        f"X,Y,label\n{lon},{lat},a",
        f"row,col,longitude,latitude,label\n5,9,{lon:.2f},{lat:.2f},a",
        "row,col,x,y,label\n5,9,3.65E+05,5.81E+06,a",
        "row,col,x,y,label\n5,9,,,a",
    ):
        assert read(sheet(text)).points == {(5, 9): "a"}, text
    other = sheet("row,col,x,y,label\n5,9,365285,5805835,a\n5,8,365285,5805835,a")
    refused(
        read, other, "1 problem", "line 3: row and col say pixel (5, 8), but x and y say (5, 9)"
    )
    refused(read, other, "line 2", "another scene", georeference=None)
    refused(read, sheet(f"lon,lat,label\n{lat},{lon},a"), "line 2", "swapped")
    refused(read, "sheet.csv", "no georeference", georeference=None)
    refused(read, sheet("x;y;label\n365,285;5,805,835;a"), "365,285 may be in thousands")
    refused(
        read, sheet("x,y,label\n3.66E+05,5.805E+06,a\nnan,1,a"), "2: x and y are rounded", "3: x"
    )


def test_python_values_skips_and_clusters(read):
    expected = {(1, 2): "3", (4, 5): ""}
    table = xr.Dataset({"Row": ("n", [1, 4]), "col": ("n", [2, 5]), "class": ("n", [3, np.nan])})
    for answers in (
        {(1, 2): 3, (4, 5): "N/a"},
        np.array([[1, 2, 3], [4, 5, 0]]),
        table.to_pandas(),
    ):
        assert read(answers).points == expected
    assert read(()).points == {} and not read(sheet("row,col,label\n")).validation
    assert [clean_label(word) for word in (" ? ", "#n/A", "-", "na")] == ["", "", "", "na"]
    assert read(sheet("cluster,label\n1,soil\n2,\n4,7")).clusters == {1: "soil", 4: "7"}
    refused(read, sheet("cluster,label\n1,a\n1,b\n5,c"), "3: 'b' contradicts", "4: cluster '5'")
    refused(read, 5, "answers must be")


def test_label_rasters_and_arrays(read, monkeypatch):
    truth = fields()[1].astype(np.uint8)
    truth[:5] = 0
    fine = np.where(truth, truth, 255).repeat(2, axis=0).repeat(2, axis=1)
    geotiff("a.tif", fine, NORTH_UP * rasterio.Affine.scale(0.5), nodata=255)
    for answers in (truth, xr.DataArray(truth, dims=("y", "x")), "a.tif"):
        painted = np.zeros_like(truth)
        for label, area in read(answers).areas:
            painted[tuple(area.pixels().T)] = int(label)
        np.testing.assert_array_equal(painted, truth)
    with rasterio.open("a.tif", "r+") as file:
        file.update_tags(1, CLASS_2="water")
    assert [label for label, _ in read("a.tif").areas] == ["1", "water", "3", "4"]
    refused(read, truth[1:], "47×60")
    refused(read, truth * 0, "0 classes")
    monkeypatch.setattr(areas, "MAX_RUNS", 100)
    refused(read, truth, "too much detail")


MANGLED = {
    "deep.geojson": ('{"features":' + "[" * 100_000, "nested too deeply"),
    "nest.geojson": (
        '{"type":"GeometryCollection","geometries":[' * 100 + "]}" * 100, "feature 1: it is not"
    ),
    "cut.geojson": ('{"type": "FeatureCollection", "features": [{', "not GeoJSON"),
    "odd.geojson": ('{"features": [1, {"properties": 2}, {"geometry": [3]}]}', "3 problem"),
    "link.geojson": (
        '{"features": [], "crs": {"type": "link", "properties": {"href": "a.prj"}}}', "not followed"
    ),
    "vrt.shp": ("<OGRVRTDataSource><OGRVRTLayer/></OGRVRTDataSource>", "names other files"),
    "link.kml": ("<kml><NetworkLink><Link><href>b.kml</href></Link></NetworkLink></kml>", "links"),
    "entity.kml": ('<!DOCTYPE kml [<!ENTITY a "b">]><kml/>', "DOCTYPE"),
    "quote.csv": ('row,col,label,note\n1,1,a,"x\n2,2,b,y\n', "line 2: a cell runs"),
    "long.csv": ("row,col,label\n1,1," + "a" * 200_000, "as CSV"),
    "twice.csv": ("row,col,label,Label\n1,1,a,b", "two columns named label"),
    "empty.csv": ("", "no header"),
    "book.csv": ("PK\x03\x04", "Save it as CSV"),
    "cut.gpkg": ("SQLite format 3\0" + "x" * 200, "Cannot read"),
}  # fmt: skip


@pytest.mark.parametrize("name", MANGLED)
def test_mangled_files(read, name):
    refused(read, sheet(MANGLED[name][0], name), MANGLED[name][1])


def test_a_geopackage_that_names_another_file(read):
    with closing(sqlite3.connect(vector("a.gpkg", [FIELD], label=["a"]))) as database:
        sql = "CREATE VIRTUAL TABLE t USING VirtualText('other.csv', 'UTF-8')"
        database.execute("PRAGMA writable_schema = ON")
        database.execute("INSERT INTO sqlite_master VALUES ('table', 't', 't', 0, ?)", [sql])
        database.commit()
    refused(read, "a.gpkg", "virtual table")


def _grid_of(scene, result):
    cube = open_input(scene, {})
    return {
        "georeference": vars(cube.georeference),
        "input_shape": cube.stored_shape,
        "parameters": result.attrs["parameters"] | {"window": cube.window},
    }


def test_shared_training_data(read, result):
    folder = shared("products/training_polygons")
    grid = _grid_of(folder / "scene.tif", result)
    points = read(folder / "points.geojson", **grid).points
    polygons = dict(read(folder / "polygons.geojson", **grid).areas)
    truth = np.load(folder / "truth.npy")
    assert len(points) == len(polygons) == 6
    for pixel, label in points.items():
        assert truth[pixel] == int(label) and polygons[label].holds(np.array([pixel]))

    folder = shared("products/landsat_training")
    grid = _grid_of(folder / "LE70220491999322EDC01_stack.gtif", result)
    drawn, rasterized = (
        {(label, *pixel) for label, area in given.areas for pixel in area.pixels().tolist()}
        for given in (
            read(folder / "training_data.shp", "id", **grid),
            read(folder / "training_data.gtif", **grid),
        )
    )
    assert drawn == rasterized and len(drawn) == 718


def test_a_column_of_ones_own_named_draw_is_no_validation_sample(read):
    assert not read(sheet("row,col,label,draw\n1,1,a,north\n2,2,b,\n")).validation
    assert read(sheet("row,col,label,draw\n1,1,a,\n2,2,b,Draw-0a1b\n")).validation
