"""Orders, drone projects and cameras' folders, and hemispheres in ENVI headers."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image

from dlss_dask.errors import InputError
from tests.readers.grids import grid, noise, opened, values_of, write
from tests.scenes import shared
from tests.writers import envi

SCENE = noise((8, 8, 4), dtype="float32")
PICTURE = noise((16, 16, 3), 1, "uint8")
TERRA = [f"result_{colour}.tif" for colour in ("Green", "NIR", "Red", "RedEdge")]


def band_files(folder, names):
    for band, name in enumerate(names):
        write(folder / name, SCENE[..., band])


def frames(folder, names):
    folder.mkdir(exist_ok=True)
    for n, name in enumerate(names):
        Image.fromarray(noise((8, 8), n)).save(folder / name, "TIFF")


@pytest.mark.parametrize("logos", [["logo.jpg"], ["a.gif", "b.png"], ["logo1.gif", "logo2.gif"]])
def test_an_order_gives_the_product_beside_its_logos(tmp_path, logos):
    write(tmp_path / "product" / "scene.tif", SCENE)
    shutil.make_archive(tmp_path / "order" / "L2A" / "DT1" / "p", "zip", tmp_path / "product")
    (tools := tmp_path / "order" / "tools").mkdir()
    for n, name in enumerate(logos):
        Image.fromarray(PICTURE[n:]).save(tools / name)
    (tools / "terms.pdf").write_text("%PDF")
    packed = shutil.make_archive(tmp_path / "packed", "gztar", tmp_path, "order")
    for source in (tmp_path / "order", packed):
        assert_array_equal(values_of(source), SCENE)


def test_unrelated_pictures_alone_are_refused(tmp_path):
    (tmp_path / "photos").mkdir()
    for name in ("a.png", "b.png"):
        Image.fromarray(PICTURE).save(tmp_path / "photos" / name)
    with pytest.raises(InputError, match="more than one scene"):
        opened(tmp_path)


@pytest.mark.parametrize(
    "names",
    [
        TERRA,
        [name.upper().replace("_", "-") for name in TERRA],
        [f"red_farm_reflectance_{c}.tif" for c in ("green", "nir", "red edge", "red")],
        [f"ortho_B{band}.tif" for band in range(1, 5)],
    ],
)
def test_band_files_come_before_a_picture(tmp_path, names):
    band_files(tmp_path, names)
    write(tmp_path / "result.tif", PICTURE, grid(size=5))
    write(tmp_path / "dsm.tif", SCENE[..., 0])
    assert_array_equal(values_of(tmp_path), SCENE)
    assert "dsm.tif, result.tif" in opened(tmp_path).notes[-1]


def test_an_8_bit_tile_is_no_picture_of_its_neighbour(tmp_path):
    write(tmp_path / "a.tif", PICTURE)
    write(tmp_path / "b.tif", PICTURE.astype("uint16"), grid(16))
    assert_array_equal(values_of(tmp_path), np.hstack([PICTURE, PICTURE]))


def test_a_picture_stays_the_scene_beside_heights_and_indices(tmp_path):
    band_files(tmp_path, ["dsm.tif", "dtm.tif", "ndvi.tif"])
    write(tmp_path / "ortho.tif", PICTURE)
    assert_array_equal(values_of(tmp_path), PICTURE)


@pytest.mark.parametrize(
    ("bands", "cubes", "pictures", "heights"),
    [
        ("map", [], ["map/result.tif", "AT/report/a.tif"], ["map/index_map/NDVI.tif"]),
        (
            "4_index/reflectance",
            [],
            ["3_dsm_ortho/2_mosaic/a.tif", "4_index/project_data/a.tif"],
            ["3_dsm_ortho/1_dsm/dsm.tif", "4_index/indices/ndvi/a.tif"],
        ),
        (
            None,
            [f"odm_orthophoto/odm_orthophoto{end}.tif" for end in ("", ".original", "_render")],
            ["images/a.tif", "images/b.tif"],
            ["odm_dem/dsm.tif", "odm_dem/dtm.tif"],
        ),
        (None, ["ortho_ms.tif"], ["ortho_rgb.tif"], ["dem.tif"]),
    ],
    ids=["Terra", "Pix4D", "ODM", "Metashape"],
)
def test_a_project_gives_its_multispectral_orthomosaic(tmp_path, bands, cubes, pictures, heights):
    if bands:
        band_files(tmp_path / bands, TERRA)
    for names, values in ((cubes, SCENE), (pictures, PICTURE), (heights, SCENE[..., 0])):
        for name in names:
            write(tmp_path / name, values)
    assert_array_equal(values_of(tmp_path), SCENE)


@pytest.mark.parametrize(
    ("pattern", "bands"),
    [
        ("IMG_000{}_{}.tif", "12345"),
        ("img-000{}-{}.TIFF", range(1, 11)),
        ("IMG_170805_17394{0}_000{0}_{1}.TIF", ["GRE", "NIR", "RED", "REG"]),
        ("DJI_00{}{}.TIF", "12345"),
        ("DJI_2023081412332{0}_000{0}_MS_{1}.TIF", ["G", "NIR", "R", "RE"]),
    ],
)
def test_one_capture_opens_and_several_are_refused(tmp_path, pattern, bands):
    first, second = ([pattern.format(n, band) for band in bands] for n in (1, 2))
    frames(tmp_path, first)
    assert_array_equal(values_of(tmp_path), values_of([tmp_path / name for name in first]))
    frames(tmp_path, second)
    with pytest.raises(InputError, match=f"2 captures.*{first[0]}"):
        opened(tmp_path)
    assert "2 captures" in " ".join(opened(sorted(tmp_path.iterdir())).notes)


@pytest.mark.parametrize(
    ("northing", "zone", "epsg"),
    [
        (6_090_000, "55, H", 32755),
        (9_500_000, "55m", 32755),
        (500_000, "55, N", 32655),
        (4_844_936, "15, T", 32615),
        (6_090_000, "55, S", 32755),
        (4_000_000, "11, S", 32611),
        (4_000_000, "19, SOUTH", 32719),
        (6_090_000, "55, North", 32655),
    ],
)
def test_a_latitude_band_gives_the_hemisphere(tmp_path, northing, zone, epsg):
    place = f"map info = {{UTM, 1, 1, 690000, {northing}, 2, 2, {zone}, WGS-84, units=meters}}\n"
    envi(tmp_path / "a.img", SCENE, extra=place)
    cube = opened(tmp_path / "a.img")
    assert cube.georeference.describe()["crs"] == f"EPSG:{epsg}"
    assert np.array_equal(cube.georeference.transform, (2, 0, 690_000, 0, -2, northing))
    assert bool(cube.notes) == (zone == "11, S")


def test_the_shared_deliveries():
    for name in ("dims_op_oc_oc-en_1_1", "dims_op_oc_oc-en_1_1.tar.gz"):
        assert opened(shared(f"products/enmap_order/{name}")).product == "EnMAP L2A"
    drone = opened(shared("products/drone_bands_beside_picture/map"))
    assert drone.stored_band_names == ("green", "nir", "red", "rededge")
    with pytest.raises(InputError, match="IMG_0001, IMG_0002, IMG_0003"):
        opened(shared("products/micasense_captures/000"))
