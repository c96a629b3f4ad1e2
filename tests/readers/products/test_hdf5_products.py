"""PRISMA, Tanager, EMIT and NEON."""

import pickle

import h5netcdf
import h5py
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from dlss_dask import SceneDLSS, open_cube
from dlss_dask.errors import InputError
from dlss_dask.inputs.opening import open_input
from tests.scenes import shared

RNG = np.random.default_rng(0)
LATITUDE, LONGITUDE = np.mgrid[40:39.99:6j, 10:10.01:7j]


def values_of(cube):
    return pickle.loads(pickle.dumps(cube)).read(cube.whole)


def is_valid(cube):
    return ~np.isnan(values_of(cube)).any(axis=2)


def write_prisma(path, level):
    vnir, swir = (RNG.integers(1, 60000, (6, bands, 7), "u2") for bands in (4, 3))
    vnir[0, :, 0] = swir[0, :, 0] = vnir[1, 2, 1] = 0
    with h5py.File(path, "w") as file:
        for swath in ["HCO", "HRC"][: 1 + (level == "L1")]:
            group = file.create_group(f"HDFEOS/SWATHS/PRS_{level}_{swath}")
            group.update({"Data Fields/VNIR_Cube": vnir, "Data Fields/SWIR_Cube": swir})
            for suffix in ("_VNIR", "_SWIR") if level == "L1" else ("",):
                group[f"Geolocation Fields/Latitude{suffix}"] = LATITUDE
                group[f"Geolocation Fields/Longitude{suffix}"] = LONGITUDE
        file.attrs.update(
            List_Cw_Vnir=[0, 970, 700, 400], List_Cw_Vnir_Flags=[0, 1, 1, 0],
            List_Cw_Swir=[2400, 950, 0], Epsg_Code=32632,
            L2ScaleVnirMin=0.0, L2ScaleVnirMax=0.8, L2ScaleSwirMin=0.1, L2ScaleSwirMax=0.6,
            ScaleFactor_Vnir=100.0, Offset_Vnir=0.0, ScaleFactor_Swir=50.0, Offset_Swir=1.0,
            Product_ULcorner_easting=500015.0, Product_ULcorner_northing=4999985.0,
            Product_LRcorner_easting=500194.75, Product_LRcorner_northing=4999835.0,
        )  # fmt: skip
    if level == "L1":
        return vnir / 100, swir / 50 - 1
    return vnir * (0.8 / 65535), 0.1 + swir * (0.5 / 65535)


@pytest.mark.parametrize("level", ["L1", "L2B", "L2C", "L2D"])
def test_prisma(tmp_path, level):
    vnir, swir = write_prisma(path := tmp_path / "scene.he5", level)
    cube = open_input(path, {})
    expected = np.dstack([vnir[:, 2], swir[:, 1], vnir[:, 1], swir[:, 0]])
    expected[0, 0] = np.nan
    np.testing.assert_allclose(values_of(cube), expected, atol=1e-6, rtol=1e-6)
    assert (cube.product, cube.wavelengths.tolist()) == (f"PRISMA {level}", [700, 950, 970, 2400])
    if level == "L2D":
        assert cube.georeference.transform == (30, 0, 500000, 0, -30, 5000000)
    else:
        assert cube.geolocation and not cube.georeference
    assert open_input(path, {"variable": "SWIR_Cube"}).wavelengths.tolist() == [950, 2400]
    with pytest.raises(InputError, match="several arrays"):
        open_input(path, {"guess": False})


def test_prisma_without_its_scale_is_refused(tmp_path):
    write_prisma(tmp_path / "scene.he5", "L2D")
    with h5py.File(tmp_path / "scene.he5", "a") as file:
        del file.attrs["L2ScaleSwirMax"]
    with pytest.raises(InputError, match="L2ScaleSwirMax"):
        open_cube(tmp_path / "scene.he5")


@pytest.mark.parametrize("layout", ["GRIDS", "SWATHS"])
@pytest.mark.parametrize("quantity", ["toa_radiance", "surface_reflectance"])
def test_tanager(tmp_path, layout, quantity):
    values, flags = RNG.random((3, 6, 7), "f4"), np.zeros((3, 6, 7), "u1")
    flags[0, 0, 0] = flags[1, 1, 1] = flags[2, 2, 2] = 1
    with h5py.File(path := tmp_path / "scene.h5", "w") as file:
        fields = file.create_group(f"HDFEOS/{layout}/HYP/Data Fields")
        fields.update(
            zip(["nodata_pixels", "beta_cloud_mask", "beta_cirrus_mask"], flags, strict=True)
        )
        fields[quantity] = fields[f"{quantity}_uncertainty"] = values
        fields[quantity].attrs.update(wavelengths=[400, 1400, 2200], good_wavelengths=[1, 0, 1])
        if layout == "SWATHS":
            fields.parent["Geolocation Fields/Latitude"] = LATITUDE
            fields.parent["Geolocation Fields/Longitude"] = LONGITUDE
        file["HDFEOS INFORMATION/StructMetadata.0"] = (
            '\tGridName="HYP"\n\tXDim=7\n\tYDim=6\n\tUpperLeftPointMtrs=(1000.0,9000.0)\n'
            "LowerRightMtrs=(1210.0,8820.0)\nProjection=HE5_GCTP_UTM\nZoneCode=-19\nSphereCode=12\n"
        )
    cube = open_input(path, {"exclude": path})
    assert np.argwhere(~is_valid(cube)).tolist() == [[0, 0], [1, 1], [2, 2]]
    np.testing.assert_array_equal(values_of(cube)[3:], values[::2, 3:].transpose(1, 2, 0))
    grid = {"crs": "EPSG:32719", "transform": [30, 0, 1000, 0, -30, 9000]}
    assert cube.geolocation if layout == "SWATHS" else cube.georeference.describe() == grid
    other = open_input(path, {"variable": f"{quantity}_uncertainty"})
    assert other.product.endswith("uncertainty")


def write_emit(path, name, values, labels=None):
    with h5netcdf.File(path, "w") as file:
        file.dimensions = dict(zip(("downtrack", "crosstrack", "bands"), values.shape, strict=True))
        for own in [name] + ["band_mask"] * (name == "mask"):
            file.create_variable(own, tuple(file.dimensions), data=values, fillvalue=-9999)
        if labels:
            group = file.create_group("sensor_band_parameters")
            group.create_variable("mask_bands", ("bands",), h5py.string_dtype())[:] = labels


def test_only_emits_flags_exclude(tmp_path):
    write_emit(scene := tmp_path / "rad.nc", "radiance", RNG.random((6, 7, 3), "f4"))
    first = np.zeros((6, 7, 8), "f4")
    first[..., 5:7] = 0.3
    first[0, 0, 1] = first[1, 1, 7] = first[2, 2, [2, 7]] = 1
    write_emit(mask := tmp_path / "mask.nc", "mask", first)
    cube = open_input(scene, {"exclude": mask})
    assert cube.product == "EMIT L1B radiance" and "Cirrus flag" in cube.exclude.notes[-1]
    assert np.argwhere(~is_valid(cube)).tolist() == [[0, 0], [1, 1]]
    write_emit(mask, "mask", first[..., [5, 1]], ["SpecTf-Cloud Probability", "SpecTf-Cloud Flag"])
    assert np.argwhere(~is_valid(open_input(scene, {"exclude": mask}))).tolist() == [[0, 0]]
    with pytest.raises(InputError, match="--exclude"):
        open_input(scene, {"mask": mask})
    write_emit(mask, "mask", first[..., :7])
    with pytest.raises(InputError, match="which of its 7 bands"):
        open_input(scene, {"exclude": mask})


def test_neons_windows(tmp_path):
    with h5py.File(path := tmp_path / "tile.h5", "w") as file:
        group = file.create_group("SJER/Reflectance")
        group["Reflectance_Data"] = RNG.integers(1, 9000, (6, 7, 4), "i2")
        group["Metadata/Spectral_Data/Wavelength"] = [500, 1400, 1600, 1900]
        group.attrs.update(
            Band_Window_1_Nanometers=[1340, 1445], Band_Window_2_Nanometers="1790,1955"
        )
    assert open_input(path, {}).wavelengths.tolist() == [500, 1600]
    assert open_input(path, {"guess": False}).bands.size == 4


def accuracy(path, **options):
    truth = np.load(path.parent / "truth.npy")
    classes = np.unique(truth[truth > 0])
    labels = SceneDLSS(n_clusters=classes.size).fit(open_cube(path, **options).values).labels_
    table = np.array([np.bincount(labels[truth == c].clip(0), minlength=256) for c in classes])
    return table[linear_sum_assignment(-table)].sum() / table.sum()


def test_shared_prisma():
    cube = open_input(path := shared("products/prisma_l2d/PRS_L2D_STD.he5"), {})
    assert cube.bands.size == 234 and (np.diff(cube.wavelengths) >= 0).all()
    grid = {"crs": "EPSG:32610", "transform": [30, 0, 620000, 0, -30, 4050000]}
    assert cube.georeference.describe() == grid and np.nanmax(values_of(cube)) <= 1
    np.testing.assert_array_equal(is_valid(cube), np.load(path.parent / "valid.npy"))


def test_shared_tanager():
    cube = open_input(path := shared("products/tanager_ortho/ortho_sr.h5"), {})
    grid = {"crs": "EPSG:32610", "transform": [30, 0, 620000, 0, -30, 4050000]}
    assert cube.georeference.describe() == grid and cube.bad_bands
    np.testing.assert_array_equal(is_valid(cube), np.load(path.parent / "valid.npy"))
    cloud = open_cube(path.parent / "cloud_is_1.tif", guess=False).values[..., 0] == 1
    clear = is_valid(open_input(path, {"exclude": path.parent / "cloud_is_1.tif"}))
    assert cloud.any() and (clear == (is_valid(cube) & ~cloud)).all()


def test_shared_emit():
    folder = shared("products/emit_l2a")
    cube = open_input(folder / "EMIT_L2A_RFL.nc", {"exclude": folder / "EMIT_L2A_MASK.nc"})
    assert (~is_valid(cube)).sum() == 300 and cube.geolocation


def test_shared_neon():
    assert accuracy(shared("products/neon_band_windows/NEON_reflectance.h5")) >= 0.95
