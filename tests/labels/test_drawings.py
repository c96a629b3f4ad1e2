"""ENVI's regions, LabelMe, COCO and painted masks land on the right pixels of a 48×60 scene."""

import base64
import io
import json
import shutil

import numpy as np
import pyproj
import pytest
import rasterio
from PIL import Image, ImageDraw
from scipy.optimize import linear_sum_assignment
from shapely import box
from sklearn.metrics.cluster import contingency_matrix

from dlss_dask import open_cube, score, segment, teach
from dlss_dask.labels.label_rules import LabelRules
from dlss_dask.store.answers.answer_log import AnswerLog
from dlss_dask.store.result import Result
from tests.label_writers import UTM, on_map
from tests.labels.reading import boxes, refused, sheet, sizes
from tests.scenes import fields, shared
from tests.writers import NORTH_UP, geotiff

RED, BLUE = "#ff0000", "#0000ff"


def labelme(*shapes, size=(48, 60)):
    keys = ("label", "shape_type", "points", "mask")
    listed = [dict(zip(keys, shape, strict=False)) for shape in shapes]
    whole = {"shapes": listed, "imageHeight": size[0], "imageWidth": size[1]}
    return sheet(json.dumps(whole), "a.json")


def test_labelme_shapes_need_no_georeference(read):
    Image.fromarray(np.eye(3, dtype=bool)).save(png := io.BytesIO(), "PNG")
    file = labelme(
        ("box", "rectangle", [[8, 7], [2, 3]]),
        ("_background_", "polygon", [[3, 4], [5, 4], [5, 5], [3, 5]]),
        ("disc", "circle", [[30, 20], [30, 22]]),
        ("road", "linestrip", [[0.5, 40.5], [3.5, 40.5]]),
        ("well", "point", [[9.9, 30.1]]),
        ("eye", "mask", [[50, 10], [52, 12]], base64.b64encode(png.getvalue()).decode()),
    )
    given = read(file, georeference=None)
    assert sizes(given) == [("box", 22), ("disc", 12), ("road", 4), ("eye", 3)]
    assert given.points == {(30, 9): "well"} and boxes(given)[3] == ("eye", 10, 50, 3, 3)
    odd = labelme(("a", "cuboid", [[1, 1]]), ("b", "polygon", [[1, 1], [2, None], [3, 1]]))
    refused(read, odd, "shape 1: a shape of the type 'cuboid'", "shape 2: it is not")


def test_the_size_of_the_image(read, result, caplog):
    shape = ("a", "rectangle", [[4, 6], [16, 14]])
    assert boxes(read(labelme(shape, size=(96, 120)))) == [("a", 3, 2, 4, 6)]
    assert "resized" in caplog.text
    refused(read, labelme(shape, size=(60, 48)), "60×48", "48×60", "rotated")
    part = {"input_shape": [70, 70, 9]}
    part["parameters"] = result.attrs["parameters"] | {"window": [2, 3, 48, 60]}
    assert boxes(read(labelme(shape, size=(70, 70)), **part)) == [("a", 4, 1, 8, 12)]
    assert boxes(read(labelme(shape), **part)) == [("a", 6, 4, 8, 12)]
    refused(read, labelme(shape, size=(140, 140)), "cannot be placed", **part)


def test_coco_images_and_masks(read):
    images = [
        {"id": n, "file_name": name, "height": 48, "width": 60}
        for n, name in enumerate(["x\\a.png", "b.png"])
    ]
    drawn = [
        (0, {"size": [48, 60], "counts": [99, 4, 44, 4, 2729]}),
        (1, {"size": [48, 60], "counts": "S34\\10mc2"}),
        (1, [[20, 20, 25, 20, 25, 22, 20, 22], [30, 20, 31, 20, 31, 21, 30, 21]]),
        (1, []),
    ]
    listed = [
        {"image_id": image, "category_id": 7, "segmentation": shape, "bbox": [40, 30, 2, 3]}
        for image, shape in drawn
    ]
    kinds = [{"id": 7, "name": "wood", "color": [0, 0, 255]}]
    file = sheet(
        json.dumps({"images": images, "annotations": listed, "categories": kinds}), "c.json"
    )
    assert boxes(read(file)) == [("wood", 3, 2, 4, 2)] and read(file).colors == {"wood": BLUE}
    other = [("wood", 3, 2, 4, 2), ("wood", 20, 20, 2, 11), ("wood", 30, 40, 3, 2)]
    assert boxes(read(file, "b.png:")) == other
    refused(read, file, "several images", "b.png", "--field IMAGE:", input="other.tif")


def roi_xml(*parts):
    regions = "".join(
        f'<Region name="r{n}" color="{n},0,255">{part}</Region>' for n, part in enumerate(parts)
    )
    return sheet(f'<RegionsOfInterest version="1.1">{regions}</RegionsOfInterest>', "a.xml")


def ring(side, shape):
    numbers = " ".join(f"{x} {y}" for x, y in shape.exterior.coords)
    return f"<{side}><LinearRing><Coordinates>\n{numbers}\n</Coordinates></LinearRing></{side}>"


def test_envi_xml(read):
    polygon = "<GeometryDef><CoordSysStr>{}</CoordSysStr><Polygon>{}</Polygon></GeometryDef>"
    outer, hole = (on_map(one, "EPSG:4326") for one in (box(2, 3, 8, 7), box(3, 4, 5, 5)))
    degrees = pyproj.CRS(4326).to_wkt("WKT1_ESRI")
    pixels = (
        f"<PixelDef><SpatialRef>coordSys={{{pyproj.CRS(UTM).to_wkt()}}} tiePoint=0,0,{NORTH_UP.c},"
        f"{NORTH_UP.f} dims=60,48</SpatialRef><Coordinates>50 1 51 1</Coordinates></PixelDef>"
    )
    file = roi_xml(
        polygon.format(degrees, ring("Exterior", outer) + ring("Interior", hole)),
        polygon.format("none", ring("Exterior", box(20, 10, 23, 12))),
        pixels,
    )
    given = read(file)
    assert boxes(given) == [("r0", 3, 2, 4, 6), ("r1", 10, 20, 2, 3), ("r2", 1, 50, 1, 2)]
    assert sizes(given)[0] == ("r0", 22) and given.colors["r0"] == BLUE
    refused(read, roi_xml(pixels.replace("60,48", "120,96")), "96×120")
    refused(read, roi_xml(pixels.replace("=0,0", "=9,0")), "do not agree")
    refused(read, roi_xml("<ThresholdDef/>"), "convert it to pixels")


def test_envi_text(read):
    head = "; ENVI Output of ROIs (4.8)\n; File Dimension: 60 x 48\n;\n" + "".join(
        f"; ROI name: {name}\n; ROI rgb value: {{0, 0, {n}}}\n; ROI npts: {n}\n"
        for name, n in (("wet, dark", 1), ("empty", 0), ("wood", 1))
    )
    x, y = NORTH_UP * (9, 5)
    for body in (
        ";  ID  X  Y  B1\n  1  10  6  0.5\n\n  1  3  2  0.25",
        f";  X  Y  Map X  Map Y\n 10 6 {x} {y}\n 3 2 0 0",
        f"File X, File Y, Map X, Map Y\n10, 6, {x}, {y}\n3, 2, 0, 0",
        f"File X,File Y,Map X,Map Y\n9,5,{x + 15},{y - 15}\n2,1,0,0",
    ):
        assert boxes(read(sheet(head + body))) == [("wet, dark", 5, 9, 1, 1), ("wood", 1, 2, 1, 1)]
    for body, cause in {
        "; ID X Y\n1 10 6": "header states 2",
        "; ID B1 B2\n1 10 6\n1 3 2": "pixel locations",
        "; ID X Y\n1 10 6\n1 61 2": "beyond the image",
        "File X,File Y\n9,5\n2,1": "count from 0 or from 1",
        f"; X Y Map X Map Y\n10 6 {x + 900} {y}\n3 2 0 0": "do not agree",
    }.items():
        refused(read, sheet(head + body), cause)


def painted(canvas="black", mode="RGB", scale=1, colors=(RED, BLUE)):
    picture = Image.new(mode, (60 * scale, 48 * scale), canvas)
    for color, left in zip(colors, (4, 24), strict=True):
        corners = np.array([left, 8, left + 22, 30]) * scale - (0, 0, 1, 1)
        draw = ImageDraw.Draw(picture)
        (draw.ellipse if scale > 1 else draw.rectangle)(corners.tolist(), color)
    return picture


def saved(picture, name="a.png", **options):
    picture.save(name, **options)
    return name


def test_painted_masks(read):
    expected = [(BLUE, 8, 24, 22, 22), (RED, 8, 4, 22, 20)]
    reordered = Image.fromarray(np.asarray(painted(2, "L", colors=(0, 1))))
    reordered.putpalette([255, 0, 0, 0, 0, 255, 0, 0, 0])
    for picture in (painted(), painted("white"), painted((9, 9, 9, 0), "RGBA"), reordered):
        given = read(saved(picture))
        assert boxes(given) == expected and given.colors == {RED: RED, BLUE: BLUE}
    fine = np.asarray(painted()).repeat(2, axis=0).repeat(2, axis=1)
    assert boxes(read(geotiff("a.tif", fine, NORTH_UP * rasterio.Affine.scale(0.5)))) == expected
    both = saved(painted("white", colors=("black", RED)))
    refused(read, both, "white or black", "--unlabelled 255")
    assert sizes(read(both, rules=LabelRules(255, True))) == [("#000000", 440), (RED, 484)]
    refused(read, saved(painted(), "a.jpg"), "JPEG")
    refused(read, geotiff("b.tif", fine, compress="jpeg"), "JPEG")
    noise = np.random.default_rng(0).integers(0, 256, (48, 60, 3), np.uint8)
    refused(read, saved(Image.fromarray(noise)), "photograph")


@pytest.mark.parametrize(("mode", "colors"), [("RGB", (RED, BLUE)), ("L", (100, 200))])
def test_soft_edges_are_no_classes(read, caplog, mode, colors):
    given = read(saved(painted(mode=mode, scale=4, colors=colors).reduce(4)))
    assert {label for label, size in sizes(given) if size > 300} == set(map(str, colors))
    assert len(given.areas) == 2 and "soft edges" in caplog.text


def test_dots_and_thin_lines_are_classes(read):
    picture = painted()
    picture.putpixel((50, 40), (128, 0, 0))
    ImageDraw.Draw(picture).line([0, 15, 59, 15], "yellow")
    assert {("#800000", 1), ("#ffff00", 60)} < {*sizes(read(saved(picture)))}


def test_a_thin_class_beside_255_is_no_soft_edge(read):
    classes = np.full((48, 60), 255, np.uint8)
    classes[:9], classes[9] = 1, 2
    given = read(saved(Image.fromarray(classes)), rules=LabelRules(255, True))
    assert sizes(given) == [("1", 540), ("2", 60)]


def test_drawings_as_masks(read):
    for mask in (saved(painted()), labelme(("a", "rectangle", [[4, 8], [46, 30]]))):
        cube = open_cube(fields()[0], mask=mask)
        assert np.isfinite(cube.values).all(axis=-1).sum() == 22 * 42


def test_the_shared_training_files(tmp_path):
    folder, store = shared("situations/training_files"), tmp_path / "out"
    segment(folder / "scene.tif", store, classes=6, tile_labels=False)
    truth = np.load(folder / "truth.npy")
    options = {"mask_255_unlabelled.png": 255, "from_zero.csv": None, "from_zero.geojson": None}
    for name in (*options, "envi_roi.xml", "envi_roi.txt", "labelme.json", "coco.json",
                 "plots.xlsx", "mask_grey_as_rgb.png", "mask_rgb.png"):  # fmt: skip
        given = {"unlabelled": options.get(name, "auto")}
        assert score(store, truth=folder / name, **given)["labels"]["oa"] > 0.5, name
        own = shutil.copytree(store, tmp_path / name)
        taught = teach(own, folder / name, **given)["taught_labels"].values
        table = contingency_matrix(truth[truth > 0], taught[truth > 0])
        oa = table[linear_sum_assignment(table, maximize=True)].sum() / table.sum()
        assert oa >= 0.95, name


def test_colours_arrive_in_the_store(read, result, tmp_path):
    store = shutil.copytree(result.store.location.url, tmp_path / "out")
    teach(store, saved(painted()))
    classes = AnswerLog(Result.open(store, "segment")).read().legend_classes()
    assert {one.name: one.color for one in classes} == {RED: RED, BLUE: BLUE}
