"""An output replaces only its own kind, leaves nothing stale, and lies where the scene does."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
from PIL import Image
from rasterio import Affine

import dlss_dask
from dlss_dask import InputError, export, segment
from dlss_dask.store.palette import colorize
from tests import writers
from tests.writers import NORTH_UP


def test_a_picture_or_class_table_replaces_only_ours(scene):
    cube, truth = scene
    for name, mode in (("mask.png", "L"), ("photo.png", "RGBA")):
        Image.fromarray(np.uint8(truth > 1)).convert(mode).save(name)
    Image.fromarray(colorize(truth)).save("release_1.png")
    segment(cube, "out", mask="mask.png")
    Path("legend.csv").write_text("value,name,color\n1,water,navy\n")
    for name, cause in (
        ("mask.png", "its input"),
        ("photo.png", "not replaced"),
        ("legend.csv", "not replaced"),
    ):
        with pytest.raises(InputError, match=cause):
            export("out", name)
    for name in ("confidence", "labels"):
        assert export("out", "release_1.png", map=name) and export("out", "classes.csv")


def test_an_earlier_export_that_serves_as_the_mask_is_kept(scene):
    export(segment(scene[0], "first"), "map.tif")
    segment(scene[0], "out", mask="map.tif")
    with pytest.raises(InputError, match="its input"):
        export("out", "map.tif")


def test_tables_of_tests_and_studies_replace_only_their_like(scene):
    compared = dlss_dask.compare("cube.npy", "out", "truth.npy", methods="kmeans", grid=(1, 2))
    for name in ("mine.csv", "study.csv", "curves.png"):
        Path(name).write_text("row,col,label\n1,1,a\n")
    for attempt in (
        lambda: dlss_dask.ttest(compared, csv="mine.csv"),
        lambda: dlss_dask.study("cube.npy", ".", "truth.npy"),
        lambda: dlss_dask.curves("cube.npy", ".", "truth.npy"),
    ):
        with pytest.raises(InputError, match="not replaced"):
            attempt()
    for _ in range(2):
        dlss_dask.ttest(compared, csv="tests.csv")


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("name", ["map.tif", "map.img"])
def test_overviews_of_an_earlier_map_go(scene, name):
    export(segment(scene[0], "out", classes=4), name)
    with rasterio.open(name) as file:
        writers.geotiff(f"{name}.ovr", file.read(1)[::2, ::2])
    export(segment(scene[0], "out", classes=2), name)
    with rasterio.open(name) as file:
        assert file.read(1, out_shape=(24, 30)).max() == 2


@pytest.mark.parametrize(
    "change",
    [Affine.shear(15), Affine.scale(-1, 1), Affine.rotation(20) * Affine.scale(1, 2)],
    ids=["sheared", "x descending", "rotated and not square"],
)
def test_envi_is_refused_for_a_grid_that_it_would_move(scene, change):
    segment(writers.geotiff("a.tif", scene[0][:20, :20], NORTH_UP * change), "out")
    with pytest.raises(InputError, match=r"cannot hold this grid.*Export a \.tif"):
        export("out", "map.img")
    assert not list(Path().glob("map*"))
    with rasterio.open(export("out", "map.tif")) as file:
        assert file.transform.almost_equals(NORTH_UP * change)
