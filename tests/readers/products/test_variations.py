"""Band files, absent bands, exposure times, and products whose files were renamed."""

import re
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dlss_dask import open_cube
from dlss_dask.errors import InputError
from tests import writers
from tests.scenes import shared


def copied(name, tmp_path):
    return shutil.copytree(
        shared(f"products/{name}"), tmp_path / name, copy_function=shutil.copyfile
    )


def test_sentinel2_band_files(tmp_path):
    (safe,) = copied("sentinel2_band_files", tmp_path).glob("*.SAFE")
    (folder,), whole = safe.glob("**/R10m"), open_cube(safe)
    archive = shutil.make_archive(tmp_path / "s", "zip", safe)
    for source in (folder, sorted(folder.iterdir()), f"{archive}/{folder.relative_to(safe)}"):
        cube = open_cube(source)
        assert_array_equal(cube, whole[..., [0, 1, 2, 6]])
        assert_array_equal(cube.wavelength, whole.wavelength[[0, 1, 2, 6]])
    assert float(open_cube(folder.parent / "R20m").mean()) == pytest.approx(0.105, abs=0.01)
    assert open_cube(folder, guess=False).mean() > 2000


def test_hyperion():
    (folder,) = shared("products/hyperion_l1t").iterdir()
    for source in (folder, *folder.glob("*MTL*")):
        cube = open_cube(source)
        assert cube.shape[2] == 198
        assert_allclose(
            cube.wavelength[[0, 49, 50, -1]], [426.82, 925.41, 912.45, 2395.5], atol=0.1
        )

    assert_allclose(cube.values.mean(axis=(0, 1)), 50, atol=1.5)


def test_hyperion_bands_without_their_mtl(tmp_path):
    for band, count in ((3, 0), (20, 2000), (100, 4000)):
        values = np.int16([[0, count], [count, count]])
        writers.geotiff(tmp_path / f"eo1h001_b{band:03}_l1gst.tif", values)
    assert_allclose(open_cube(tmp_path)[0], [[np.nan] * 2, [50, 50]])
    (mtl := tmp_path / "eo1h001_mtl_l1gst.txt").write_text("SCALING_FACTOR_SWIR = 40\n")
    assert_allclose(open_cube(tmp_path)[1, 1], [50, 100])
    with pytest.raises(InputError, match="lacks the files of bands 8, 9"):
        open_cube(mtl)


def test_landsat_without_a_band(tmp_path):
    folder = copied("landsat_missing_band", tmp_path)
    (mtl,) = folder.glob("*MTL.txt")
    assert open_cube(mtl).wavelength.values.tolist() == [650, 750, 950]
    next(folder.glob("*B4.TIF")).unlink()
    mtl.write_text(re.sub(".*PRESENT.*\n", "", mtl.read_text()))
    assert open_cube(folder).shape[2] == 3


def test_a_white_with_its_own_dark_and_exposure():
    folder = shared("products/specim_iq_white_dark/101")
    white, dark = (folder / f"capture/{role}REF_101.hdr" for role in ("WHITE", "DARK"))
    assert_allclose(open_cube(folder), 0.5, atol=0.005)
    assert_allclose(open_cube(folder / "capture/101.hdr", white=white, dark=dark), 0.5, atol=0.005)


@pytest.mark.parametrize(
    "rename", [str.lower, str.upper, lambda n: n.replace("_", "-"), lambda n: n.replace("-", "_")]
)
@pytest.mark.parametrize(
    "name, clouds",
    [
        ("landsat_qa_pixel", True),
        ("sentinel2_scl", True),
        ("planet_udm2", True),
        ("enmap_l2a", False),
        ("desis_tiff_with_hdr", False),
        ("specim_iq_white_dark/101", False),
    ],
)
def test_case_and_separators_do_not_matter(tmp_path, name, clouds, rename):
    folder = copied(name, tmp_path)
    expected = open_cube(folder, exclude_clouds=clouds).compute()
    for path in sorted(folder.rglob("*"), reverse=True):
        path.rename(path.with_name(rename(path.name)))
    assert expected.identical(open_cube(folder, exclude_clouds=clouds).compute())
