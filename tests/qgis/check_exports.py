"""Each export, as QGIS opens it with nothing done to it."""

import json
import subprocess

import pytest
from osgeo import gdal
from qgis.core import QgsFeature, QgsGeometry, QgsRasterLayer, QgsVectorLayer, edit
from qgis_fixtures import SCENE, legend, render

S3_SERVER = """
import json, sys, s3fs
from tests.s3_server import Server
options = Server().options
s3fs.S3FileSystem(**options).mkdir("my-bucket")
print(json.dumps(options), flush=True)
sys.stdin.read()
"""


def opened(path, name="map"):
    return (QgsVectorLayer if ".gpkg" in str(path) else QgsRasterLayer)(str(path), name)


def rows(classes):
    return [(one["name"], one["color"]) for one in classes]


@pytest.fixture(scope="module")
def classes(product, taught):
    return product("legend", taught)


@pytest.mark.parametrize("suffix", ["tif", "img", "gpkg"])
@pytest.mark.parametrize("options", ["", "--min-confidence=0.8", "--min-pixels=9", "--map=labels"])
def test_the_legend_has_the_classes_and_nothing_else(
    product, taught, classes, tmp_path, suffix, options
):
    product("export", taught, path := tmp_path / f"map.{suffix}", *options.split())
    expected = rows(classes["clusters" if "labels" in options else "classes"])
    assert legend(layer := opened(path)) == expected
    assert render(f"{suffix}{options}", layer) >= {color for _, color in expected}


def test_the_tiles_classes_are_named(product, taught, tmp_path):
    product("export", taught, path := tmp_path / "map.tif", "--map=tile_labels")
    names = [name for name, _ in legend(opened(path))]
    assert names and names == [f"tile class {n + 1}" for n in range(len(names))]


@pytest.mark.parametrize("suffix", ["tif", "img", "gpkg"])
def test_a_swath_with_odd_names_and_large_values(product, tmp_path, suffix):
    corners = [(0, 0, 10, 50), (80, 0, 10.03, 50.005), (0, 80, 10.008, 49.98)]
    points = [gdal.GCP(x, y, 0, col, row) for col, row, x, y in corners]
    part = gdal.Translate("", SCENE, format="MEM", srcWin=[0, 0, 80, 80])
    gdal.Translate(str(swath := tmp_path / "swath.tif"), part, GCPs=points, outputSRS="EPSG:4326")
    product("segment", swath, store := tmp_path / "out.zarr", "--no-tile-labels")
    (sheet := tmp_path / "a.csv").write_text('row,col,label\n5,5,"<forêt>, {old}"\n70,60,300\n')
    product("teach", store, sheet)
    for options in (["--ortho"], []):
        product("export", store, path := tmp_path / f"map{len(options)}.{suffix}", *options)
        layer = opened(path)
        assert legend(layer) == rows(product("legend", store)["classes"])
        render(f"swath-{suffix}{''.join(options)}", layer)


@pytest.mark.parametrize("suffix", ["tif", "img"])
@pytest.mark.parametrize("name", ["confidence", "taught_confidence", "novelty", "probabilities"])
def test_numbers_have_named_bands(product, taught, classes, tmp_path, name, suffix):
    product("export", taught, path := tmp_path / f"map.{suffix}", "--map", name)
    layer = opened(path, name)
    bands = [layer.bandName(n + 1).partition(": ")[2] for n in range(layer.bandCount())]
    assert bands == (
        [n for n, _ in rows(classes["classes"])] if name == "probabilities" else [name]
    )
    assert len(render(f"{name}-{suffix}", layer)) > 20


def test_exports_to_s3(product, taught, classes):
    words, pipe = [product.python, "-c", S3_SERVER], subprocess.PIPE
    with subprocess.Popen(words, env=product.variables, stdin=pipe, stdout=pipe) as server:
        options = json.loads(server.stdout.readline())
        for name, value in {
            "AWS_S3_ENDPOINT": options["endpoint_url"].removeprefix("http://"),
            "AWS_ACCESS_KEY_ID": options["key"],
            "AWS_SECRET_ACCESS_KEY": options["secret"],
            "AWS_HTTPS": "NO",
            "AWS_VIRTUAL_HOSTING": "FALSE",
        }.items():
            gdal.SetConfigOption(name, value)
        for path in (f"my-bucket/{suffix}/map.{suffix}" for suffix in ("tif", "img", "gpkg")):
            product("export", taught, f"s3://{path}", "--storage-options", json.dumps(options))
            assert legend(opened(f"/vsis3/{path}")) == rows(classes["classes"])


def test_answers_open_styled_and_are_taught_after_editing(
    product, taught, classes, store, tmp_path
):
    product("export", taught, path := tmp_path / "answers.gpkg", "--map=answers")
    points, areas = (opened(f"{path}|layername=answer_{n}", n) for n in ("points", "areas"))
    assert legend(points) == legend(areas) == rows(classes["classes"])
    assert (points.featureCount(), areas.featureCount()) == (2, 30)
    render("answers", points, areas, opened(SCENE, "scene"))
    with edit(points):
        added = QgsFeature(points.fields())
        added["label"] = "cloud"
        added.setGeometry(QgsGeometry.fromPointXY(opened(SCENE).extent().center()))
        points.addFeature(added)
    assert product("teach", store, path)["answers"] == 33
    del points, areas
    with pytest.raises(AssertionError, match="not replaced"):
        product("export", taught, path, "--map=answers")
    product("export", taught, path := tmp_path / "answers.geojson", "--map=answers")
    polygons = QgsVectorLayer(f"{path}|geometrytype=Polygon")
    assert {one["label"] for one in polygons.getFeatures()} == dict(
        legend(opened(f"{tmp_path}/answers.gpkg"))
    ).keys()


def test_answers_lie_on_a_scene_without_a_georeference(product, tmp_path):
    import processing

    pixels = gdal.Open(SCENE).ReadAsArray(0, 0, 90, 60)
    plain = gdal.GetDriverByName("GTiff").Create(
        scene := f"{tmp_path}/a.tif", 90, 60, 8, gdal.GDT_Int16
    )
    plain.WriteArray(pixels)
    plain.Close()
    product("segment", scene, store := tmp_path / "out.zarr", "--no-tile-labels")
    (sheet := tmp_path / "a.csv").write_text("row,col,label\n5,7,a\n50,80,b\n")
    product("teach", store, sheet)
    product("export", store, path := tmp_path / "answers.gpkg", "--map=answers")
    image, points = opened(scene), opened(path)
    found = [
        image.dataProvider().sample(f.geometry().asPoint(), 4)[0] for f in points.getFeatures()
    ]
    assert found == [pixels[3, 5, 7], pixels[3, 50, 80]]
    render("answers-in-pixels", points, image)
    given = {"STORE": str(store), "LABELS": points, "OUTPUT": f"{tmp_path}/map.tif"}
    assert len(legend(opened(processing.run("dlssdask:teach", given)["OUTPUT"]))) == 2
