"""Reading the files that analysts have."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr

import dlss_dask
from dlss_dask import open_cube, segment
from dlss_dask.readers import raw
from dlss_dask.storage.location import Location
from tests import writers
from tests.readers.grids import opened
from tests.scenes import SCENES, real_scene, shared

EMIT = "EMIT_L1B_OBS_001_20220827T060753_9999999_999.nc"


def test_one_cube_in_every_format_gives_identical_labels(tmp_path, monkeypatch, client):
    folder = tmp_path / "données d'été 1"
    folder.mkdir()
    monkeypatch.chdir(folder)
    cube = real_scene("indian_pines")[0][:30, :22, ::10].astype(np.int16)
    expected = segment(cube, "expected", classes=3)
    by_kind = {}
    for path in writers.every_format(cube):
        np.testing.assert_array_equal(open_cube(path)[3:20, 5:], cube[3:20, 5:], err_msg=path)
        found = opened(path)
        if found.array is None:
            read = client.submit(found.read, found.whole, pure=False).result()
        else:  # it is staged for the workers
            read = found.read(found.whole)
        np.testing.assert_array_equal(read, cube, err_msg=path)
        by_kind[type(getattr(found.raster, "open", found.raster))] = path
    # Workers read the same values from all, so a run for each kind of raster covers the rest.
    assert len(by_kind) == 6
    for number, path in enumerate(by_kind.values()):
        result = segment(path, f"résultat {number}", classes=3, client=client)
        for name in ("labels", "tile_labels"):
            np.testing.assert_array_equal(result[name], expected[name], err_msg=path)


@pytest.mark.parametrize("seed", range(12))
def test_raw_windows_equal_numpys(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(raw, "_READ_THROUGH", int(rng.integers(0, 200)))
    values = rng.integers(0, 999, rng.integers(1, 9, 3)).astype(">i2")
    (tmp_path / "raw").write_bytes(b"skip" + values.tobytes("CF"[seed % 2]))
    array = raw.RawArray(Location.of(tmp_path / "raw"), 4, values.shape, values.dtype, seed % 2)
    picks = tuple(slice(*sorted(rng.integers(0, n + 1, 2))) for n in values.shape)
    np.testing.assert_array_equal(array[picks], values[picks])


@pytest.mark.parametrize(
    ("path", "shape", "used", "crs", "wavelength"),
    [
        ("envi_emit/emit20250324t221005_jpl_unmix_ex", [10, 10, 285], 244, None, 381),
        ("envi_aviris_ng/ang20160910t185702_2rdn_img.hdr", [25, 30, 425], 425, "EPSG:32611", 376),
        ("geotiff_enmap/enmap_potsdam_tile_96_128.tif", [32, 32, 224], 218, "EPSG:32633", 418),
        ("geotiff_landsat_nodata/RGB.byte.tif", [718, 791, 3], 3, "EPSG:32618", None),
        ("hdf5_neon/ex.h5", [30, 30, 426], 426, "EPSG:32611", 383),
        (f"netcdf_emit_obs/{EMIT}", [200, 200, 11], 10, None, None),
        ("mat_v5/SalinasA_corrected.mat", [83, 86, 204], 204, None, None),
        ("mat_v73/data.mat", [85, 70, 200], 200, None, None),
        ("mat_flat/JasperRidge2_R198.mat", [100, 100, 198], 198, None, None),
    ],
)  # fmt: skip
def test_real_files(cli, scene, client, path, shape, used, crs, wavelength):
    path = shared(f"formats/{path}")
    found = cli("info", path, "--json").data
    assert [found[name] for name in ("shape", "bands_used", "crs")] == [shape, used, crs]
    assert wavelength == (found["wavelengths_nm"] and int(found["wavelengths_nm"][0]))
    part = ["--window", "0:260,0:300"] if shape[0] > 260 else []  # with some of the nodata collar
    if part:
        empty = open_cube(path).isnull().any("band")
        assert float(empty.mean()) == pytest.approx(found["nodata_share"])
        found = cli("info", path, *part, "--json").data
        assert 0 < found["nodata_share"] < 1
    assert cli("segment", path, "out", *part, "--scheduler", client.scheduler.address).status == 0
    assert cli("export", "out", "map.tif").status == 0
    labels = open_cube("map.tif")
    assert labels.isnull().mean() == pytest.approx(found["nodata_share"]) and labels.max() > 1


def test_real_matlab_files_have_the_right_orientation():
    pines, truth = (part[30:115, 25:95] for part in real_scene("indian_pines"))
    np.testing.assert_array_equal(open_cube(shared("formats/mat_v73/data.mat")), pines)
    found = open_cube(shared("formats/mat_v73/data.mat"), variable="grd", axes="y,x")
    np.testing.assert_array_equal(found[..., 0] > 0, truth > 0)
    flat = open_cube(shared("formats/mat_flat/JasperRidge2_R198.mat"))
    np.testing.assert_array_equal(flat, real_scene("jasper_ridge")[0])


STORED = np.array([[[10, -9999, 30, -4], [-9999, -9999, 50, 6]]] * 2, np.int16)
MEANT = np.array([[[1, 3, -0.4], [np.nan, 5, 0.6]]] * 2)


def test_nodata_is_found_before_scaling_and_bad_bands_are_left_out(scene):
    wavelengths = [0.4, 0.5, 0.6, 0.7]
    writers.envi(
        "a.img", STORED,
        extra="data ignore value = -9999\nreflectance scale factor = 10\nbbl = {1,0,\n 1.0, 1}\n"
        "wavelength units = Micrometers\nwavelength = {0.4, 0.5,\n0.6, 0.7}\n",
    )  # fmt: skip
    with rasterio.open(writers.geotiff("a.tif", STORED, nodata=-9999), "r+") as file:
        file.scales = [0.1] * 4
        for band, wavelength in enumerate(wavelengths):
            file.update_tags(band + 1, wavelength=wavelength, bbl=int(band != 1))
    beside = {"meta/Wavelength": wavelengths, "meta/good_wavelengths": [1, 0, 1, 1]}
    writers.hdf5(
        "a.h5", {"data": STORED, **beside}, Data_Ignore_Value=[-9999.0], Scale_Factor=[10.0]
    )
    packed = xr.Dataset(
        {
            "data": (
                ("y", "x", "wavelength"),
                STORED,
                {"_FillValue": -9999, "scale_factor": 0.1, "bbl": [1, 0, 1, 1]},
            )
        },
        {"wavelength": wavelengths},
    )
    packed.to_netcdf("a.nc", engine="h5netcdf")
    for version in (2, 3):
        packed.to_zarr(f"a{version}.zarr", zarr_format=version, consolidated=False)
    dlss_dask.convert("a.img", "converted.zarr")
    for source in (
        "a.img",
        "a.tif",
        "a.h5",
        "a.nc",
        "a2.zarr",
        "a3.zarr",
        "converted.zarr",
        packed,
    ):
        cube = open_cube(source)
        np.testing.assert_allclose(cube, MEANT, rtol=1e-6, err_msg=str(source))
        assert cube.wavelength.values.tolist() == [400, 600, 700]
    assert open_cube("a.img", wavelengths="450-650,690-710").band.values.tolist() == [2, 3]


def test_window_mask_nodata_and_bands(cli, scene):
    cube, truth = scene
    np.save("mask.npy", truth != 2)
    cube[12, 12] = -1
    np.save("cube.npy", cube)
    options = ["--window", "10:40,5:", "--mask", "mask.npy", "--nodata", "-1", "--bands", "1-6,9"]
    assert cli("segment", "cube.npy", "out", *options).status == 0
    result = xr.open_zarr("out")
    assert result.band.values.tolist() == [1, 2, 3, 4, 5, 6, 9]
    assert ((result.labels == 0) == ((truth == 2) | (cube[..., 0] < 0))[10:40, 5:]).all()
    assert cli("score", "out", "--truth", "truth.npy", "--json").data["labels"]["oa"] == 1


def test_an_in_memory_mask_reaches_the_workers(scene, client):
    truth = scene[1]
    result = segment("cube.npy", "out", mask=truth > 1, window="4:,:", client=client)
    assert ((result.labels > 0) == (truth > 1)[4:]).all()


def test_an_alpha_band_is_a_mask(scene):
    image = np.full((4, 4, 4), 255, np.uint8)
    image[0, 0, 3] = 0
    cube = open_cube(writers.geotiff("a.tif", image, photometric="RGB", alpha="YES"))
    assert cube.shape == (4, 4, 3) and cube.isnull().sum() == 3


def test_ambiguity_is_never_settled_in_silence(cli, scene):
    cube = real_scene("indian_pines")[0][:40, :30]
    writers.hdf5("two.h5", {"a/radiance": cube, "b/noise": cube})
    assert cli("info", "two.h5").refused("a/radiance (40×30×200)", "b/noise", "--variable")
    assert cli("info", "two.h5", "--variable", "noise", "--json").data["variable"] == "b/noise"
    for order, axes in (((2, 0, 1), "band,y,x"), ((0, 2, 1), "y,band,x")):
        np.save("turned.npy", cube.transpose(order))
        assert cli("info", "turned.npy").refused("--axes", f"{axes} (likely)")
        np.testing.assert_array_equal(open_cube("turned.npy", axes=axes), cube)
    assert "read as y,x,band" in cli("segment", "cube.npy", "out").err


def test_a_square_scene_as_rasterio_returns_it(cli, scene, caplog):
    with rasterio.open(shared("formats/geotiff_enmap/enmap_potsdam_tile_96_128.tif")) as file:
        np.save("turned.npy", stored := file.read())
    assert cli("info", "turned.npy").refused("band,y,x (likely)")
    open_cube(stored)
    assert "do not seem to come last" in caplog.text


@pytest.mark.parametrize("name", SCENES)
def test_real_scenes_in_the_usual_order_are_not_taken_for_turned(name):
    path = shared(f"scenes/{name}/cube.npy")
    assert open_cube(path).shape == np.load(path).shape


def cut(path, keep=0.6):
    content = Path(path).read_bytes()
    Path(path).write_bytes(content[: int(len(content) * keep)])
    return path


def test_every_truncated_file_gets_one_message(cli, scene):
    for path in [*writers.every_format(scene[0]), "cube.npy"]:
        if Path(path).is_file() and not path.endswith(".hdr") and path != "imagine.img":
            assert cli("segment", cut(path), "out").refused(path)
            assert not Path("out").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lines=48", "lines=47", "header describes"),
        ("lines=48", "lines=2000000000", "header describes"),
        ("lines=48", "lines=many", "whole number for 'lines'"),
        ("bands   = 12", "bands = 900000000", "claims"),
        ("data type = 2", "", "'data type'"),
        ("BSQ", "zigzag", "interleave"),
    ],
)
def test_a_wrong_header(cli, scene, old, new, message):
    header = Path(writers.envi("a.img", scene[0])).with_suffix(".hdr")
    header.write_text(header.read_text().replace(old, new))
    assert cli("info", "a.hdr").refused(message)


def test_pickles_nodata_and_limits_are_refused(cli, scene):
    np.save("objects.npy", np.array([{}, 1]))
    Path("pickle.npy").write_bytes(pickle.dumps(scene[0]))
    np.save("void.npy", np.full((9, 9, 3), np.nan))
    np.save("deep.npy", np.zeros((2, 2, 3000)))
    Path("words.txt").write_text("no raster")
    for path, message in [
        ("objects.npy", "pickled"), ("pickle.npy", "pickle"), ("deep.npy", "limit is 2,048"),
        ("words.txt", "Cannot read"),
    ]:  # fmt: skip
        assert cli("segment", path, "out").refused(message)
    assert cli("segment", "void.npy", "out").refused("Every pixel")
    assert not Path("out").exists()
    assert cli("segment", "cube.npy", "out", "--classes", 300).refused("1 to 255")
