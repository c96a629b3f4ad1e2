"""What a GIS writes beside the geometries: styles, tables, encodings and dialects."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import rasterio.shutil
from PIL import Image, TiffImagePlugin
from pyogrio import raw
from shapely import box

from dlss_dask.labels.label_rules import LabelRules
from dlss_dask.labels.layers import class_names, layer_of
from tests.label_writers import on_map, vector
from tests.labels.reading import refused, sheet, sizes
from tests.writers import geotiff

SHAPES = [box(2, 3, 8, 7), box(20, 20, 22, 22)]
NAMED, COLORS = [("forêt", 24), ("pond", 4)], {"forêt": "#008000", "pond": "#0000ff"}
DOCTYPE = "<!DOCTYPE qgis PUBLIC 'http://mrcc.com/qgis.dtd' 'SYSTEM'>\n"
STYLE = f"""{DOCTYPE}<qgis><renderer-v2 type="categorizedSymbol" attr="LC"><categories>
<category value="10" label="forêt" symbol="0"/><category value="20" label="20" symbol="1"/>
</categories><symbols><symbol name="0"><layer><prop k="color" v="0,128,0,255"/></layer></symbol>
<symbol name="1"><layer><Option><Option name="color" value="0,0,255,255,rgb:0,0,1,1"/></Option>
</layer></symbol></symbols></renderer-v2><fieldConfiguration><field name="LC">
<editWidget type="ValueMap"><config><Option><Option name="map"><Option>
<Option name="pond" value="20"/></Option></Option></Option></config></editWidget></field>
</fieldConfiguration></qgis>"""
TABLE = (
    "<GDALRasterAttributeTable><FieldDefn index='0'><Name>Class_Names</Name><Type>2</Type>"
    "<Usage>2</Usage></FieldDefn><Row index='0'><F></F></Row><Row index='1'><F>forêt</F></Row>"
    "<Row index='2'><F>pond</F></Row></GDALRasterAttributeTable>"
)


def test_styles_of_vector_files(read, result, caplog):
    with closing(sqlite3.connect(vector("b.gpkg", SHAPES, LC=[10, 20]))) as database:
        database.execute("CREATE TABLE layer_styles (f_table_name, styleQML, useAsDefault)")
        styles = [(STYLE, 1), (STYLE.replace("pond", "old"), 0)]
        database.executemany("INSERT INTO layer_styles VALUES ('b', ?, ?)", styles)
        database.commit()
    sheet(STYLE, "a.qml")
    for file in (vector("a.shp", SHAPES, LC=[10.0, 20.0]), "b.gpkg"):
        assert sizes(given := read(file)) == NAMED and given.colors == COLORS
        assert class_names(layer_of(result, file, "truth")) == {10: "forêt", 20: "pond"}
    assert sizes(read("a.shp", rules=LabelRules(classes=("10",))))[0] == ("10", 24)
    sheet(STYLE[:200], "a.qml")
    assert sizes(read("a.shp"))[0] == ("10", 24) and "gives no names" in caplog.text


def test_styles_and_tables_of_rasters(read):
    classes = np.zeros((48, 60), np.uint8)
    classes[:4, :6], classes[9, :4] = 1, 2
    entries = "".join(
        f'<paletteEntry value="{n}" label="{name}" color="{color}"/>'
        for n, (name, color) in enumerate(COLORS.items(), 1)
    )
    renderer = f"<rasterrenderer><colorPalette>{entries}</colorPalette></rasterrenderer>"
    sheet(f"{DOCTYPE}<qgis><pipe>{renderer}</pipe></qgis>", "a.qml")
    columns = {"Value": [2, 1], "Count": [4, 24], "LAND_COVER": np.array(["pond", "forêt"], object)}
    columns |= {"Red": [0.0, 0], "Green": [0, 0.502], "Blue": [1.0, 0]}
    values = list(map(np.asarray, columns.values()))
    raw.write("b.tif.vat.dbf", None, values, list(columns), driver="ESRI Shapefile")
    for name in ("a.tif", "b.tif"):
        assert sizes(given := read(geotiff(name, classes))) == NAMED and given.colors == COLORS
    item = f'<GDALMetadata><Item name="T" sample="0" role="rat">{TABLE}</Item></GDALMetadata>'
    tags = TiffImagePlugin.ImageFileDirectory_v2()
    tags.tagtype[42112], tags[42112] = 2, item.encode()
    Image.fromarray(classes).save("c.tif", tiffinfo=tags)
    band = f'<PAMDataset><PAMRasterBand band="1">{TABLE}</PAMRasterBand></PAMDataset>'
    sheet(band, "d.tif.aux.xml")
    Image.fromarray(classes).save("d.tif")
    rasterio.shutil.copy("d.tif", "e.img", driver="HFA")
    Path("e.img.aux.xml").unlink(missing_ok=True)
    for name in ("c.tif", "d.tif", "e.img"):
        assert sizes(read(name)) == NAMED, name


@pytest.mark.parametrize(
    ("label", "encoding", "cpg", "driver"),
    [("forêt", "utf-8", None, 87), ("forêt", "utf-8", "65001", 0), ("cœur", "cp1252", None, 87),
     ("лес", "cp1251", "ANSI 1251", 0), ("лес", "cp866", None, 38),
     ("łąka", "iso8859-2", "88592", 0), ("水体", "gbk", "936", 0)],
)  # fmt: skip
def test_shapefile_text(read, label, encoding, cpg, driver):
    vector("a.shp", SHAPES[:1], label=["xxxxxxxx"])
    table = bytearray(Path("a.dbf").read_bytes().replace(b"x" * 8, label.encode(encoding).ljust(8)))
    table[29] = driver
    Path("a.dbf").write_bytes(table)
    sheet(cpg, "a.cpg") if cpg else Path("a.cpg").unlink()
    assert sizes(read("a.shp")) == [(label, 24)]
    if encoding != "utf-8":
        sheet("UTF-8", "a.cpg")
        refused(read, "a.shp", "stated encoding")


def test_geojson_dialects(read):
    ring = list(on_map(SHAPES[0], "EPSG:4326").exterior.coords)
    link = {"type": "link", "properties": {"href": "other.prj"}}
    shape = {"Type": "polygon", "coordinates": [ring[:-1]], "crs": link}
    feature = json.dumps({"type": "Feature", "properties": {"label": "a//,]"}, "Geometry": shape})
    for text in (f'{{"features": [{feature},], // by a script\n}}', f"{feature}\n{{}}\n"):
        assert sizes(read(sheet(text, "a.geojson"))) == [("a//,]", 24)]
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs,crs:EPSG::4326,crs:EPSG::5783"}}
    whole = {"crs": crs, "features": [json.loads(feature)]}
    assert sizes(read(sheet(json.dumps(whole), "a.geojson"))) == [("a//,]", 24)]
    whole["features"][0]["Geometry"] = {"type": "MultiPolygon", "coordinates": [[ring], [[[1]]]]}
    refused(read, sheet(json.dumps(whole), "a.geojson"), "feature 1: it is not")


def test_kml_dialects(read):
    ring = " ".join(f"{x}, {y},0" for x, y in on_map(SHAPES[0], "EPSG:4326").exterior.coords)
    text = (
        '\n<?xml version="1.0" encoding="Shift_JIS"?><kml><Document xsi:schemaLocation="a b">'
        '<Placemark><styleUrl>other.kml#a</styleUrl><SimpleData name="class">森</SimpleData>'
        f"<Polygon><outerBoundaryIs><LinearRing><coordinates>{ring}</coordinates></LinearRing>"
        "</outerBoundaryIs></Polygon></Placemark><Placemark><Point/></Placemark></Document></kml>"
    )
    Path("a.kml").write_text(text, "shift_jis")
    assert sizes(read("a.kml")) == [("森", 24)]
    refused(read, sheet(text.replace(",0 ", ",0 x,1 "), "a.kml"), "feature 1: it is not")


def test_formats_that_are_not_read_are_named(read):
    for suffix, kind in {"gml": "GML", "fgb": "FlatGeobuf", "sqlite": "SpatiaLite"}.items():
        refused(read, vector(f"a.{suffix}", SHAPES, label=[1, 2]), kind, "is not read")
    refused(read, Path("a.gml").rename("a.xml"), "GML")
    refused(read, sheet('{"type": "Topology"}', "a.json"), "TopoJSON")
    refused(read, sheet('{"geometryType": "", "features": []}', "a.json"), "Esri JSON")
    refused(read, sheet('[{"data": 1}]', "a.json"), "not GeoJSON, LabelMe or COCO")
