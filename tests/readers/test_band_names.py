"""Wherever the bands of two inputs are paired, their names count."""

import json
import logging

import numpy as np
import pytest
import rasterio
import xarray as xr

from dlss_dask import InputError, apply, convert, info, open_cube, segment
from dlss_dask.inputs.opening import open_input
from dlss_dask.readers.identity import fingerprint
from tests.writers import envi, geotiff

NAMES = np.array(["blue", "green", "red", "nir"])
ORDER = [2, 0, 1, 3]
_random = np.random.default_rng(0)
_SPECTRA = np.array([[900, 500, 200, 100], [200, 500, 900, 100], [500, 900, 200, 700]])
SCENE = _SPECTRA[np.arange(48) // 16][None] + _random.normal(0, 15, (40, 48, 4))
SCENE = SCENE.astype("float32")


def tiff(path, order=range(4), names=None, values=SCENE, east=0, scales=None):
    order = list(order)
    geotiff(path, values[..., order], rasterio.Affine(10, 0, 4e5 + 480 * east, 0, -10, 5e6))
    with rasterio.open(path, "r+") as file:
        file.descriptions = tuple(NAMES[order].tolist() if names is None else names)
        file.scales = scales or file.scales
    return path


@pytest.fixture(scope="module")
def taught(tmp_path_factory):
    folder = tmp_path_factory.mktemp("named")
    segment(tiff(folder / "a.tif"), folder / "a.zarr", classes=3)
    return folder / "a.zarr"


def band_files(folder):
    return [tiff(folder / f"june_{NAMES[band]}.tif", [band], [""]) for band in ORDER]


def converted(folder):
    convert(tiff(folder / "b.tif", ORDER), folder / "cube.zarr")
    return folder / "cube.zarr"


TARGETS = {
    "tiff": lambda at: tiff(
        at / "b.tif", ORDER, ["June Red", "June Blue", "June Green", "June NIR"]
    ),
    "envi": lambda at: envi(
        at / "b.img", SCENE[..., ORDER], extra="band names={red,blue,green,nir}"
    ),
    "converted": converted,
    "opened": lambda at: open_cube(tiff(at / "b.tif")).isel(band=ORDER) * 1,
    "band files": band_files,
    "one more": lambda at: tiff(at / "b.tif", [0, *ORDER], ["coastal", *NAMES[ORDER].tolist()]),
}


@pytest.mark.parametrize("kind", TARGETS)
def test_apply_pairs_by_name(taught, tmp_path, kind):
    new = apply(taught, TARGETS[kind](tmp_path), tmp_path / "b.zarr")
    assert np.array_equal(new.labels, xr.open_zarr(taught).labels)
    assert "paired by name" in " ".join(new.attrs["input_notes"])
    if kind != "one more":
        spectra = new.class_spectrum, xr.open_zarr(taught).class_spectrum[:, ORDER]
        np.testing.assert_allclose(*spectra, rtol=0.01)


def test_apply_warns_of_other_names_and_refuses_too_few(taught, tmp_path, caplog):
    with caplog.at_level(logging.WARNING):
        apply(taught, tiff(tmp_path / "b.tif", names=[*NAMES[:3], "swir"]), tmp_path / "b.zarr")
    assert "names differ" in caplog.text
    with pytest.raises(InputError, match=r"paired by name.*do not overlap"):
        apply(taught, tiff(tmp_path / "c.tif", names=["nir", "vv", "vh", "dem"]), tmp_path / "c")


def test_a_store_without_names_pairs_by_position(tmp_path):
    old = segment(SCENE, tmp_path / "a.zarr", classes=3)
    new = apply(old, tiff(tmp_path / "b.tif", names=NAMES[ORDER].tolist()), tmp_path / "b.zarr")
    assert np.array_equal(new.labels, old.labels)


def test_a_mosaic_pairs_by_name(tmp_path):
    gains = np.array([1, 2, 4, 8.0])
    first = tiff(tmp_path / "a.tif", scales=gains.tolist())
    second = tiff(tmp_path / "b.tif", ORDER, east=1, scales=gains[ORDER].tolist())
    both = open_cube([first, second])
    np.testing.assert_array_equal(both, np.hstack([SCENE * gains] * 2))
    assert both.band_name.values.tolist() == NAMES.tolist()
    assert "paired by name" in json.dumps(info([first, second]), default=str)
    with pytest.raises(InputError, match="no partner"):
        open_cube([first, tiff(second, names=["green", "red", "nir", "swir"], east=1)])


@pytest.mark.parametrize(
    "names",
    [
        (["Band 1", "Band 2", "Band 3", "Band 4"], ["Band 4", "Band 3", "Band 2", "Band 1"]),
        ([f"2020-0{n}-01" for n in range(1, 5)], [f"2020-0{n}-01" for n in range(2, 6)]),
        (
            [f"2020 {n}" for n in ("May", "June", "July", "Aug")],
            [f"2021 {n}" for n in ("June", "July", "Aug", "Sep")],
        ),
        (
            ["red_2020", "nir_2020", "red_2021", "nir_2021"],
            ["red_2021", "nir_2021", "red_2022", "nir_2022"],
        ),
        (["a.tif", "c.tif", "d.tif", "e.tif"], ["h.tif", "i.tif", "j.tif", "k.tif"]),
        (["red", "red", "nir", "blue"], ["nir", "red", "red", "blue"]),
    ],
)
def test_names_that_tell_nothing_leave_the_order(tmp_path, names):
    parts = [tiff(tmp_path / f"{n}.tif", names=names[n], east=n) for n in (0, 1)]
    np.testing.assert_array_equal(open_cube(parts), np.hstack([SCENE] * 2))
    assert "paired" not in " ".join(open_input(parts, {}).notes)


@pytest.mark.parametrize("rows", [3, 40])
def test_references_pair_by_name(tmp_path, rows):
    levels = np.array([1000, 2000, 4000, 8000], "float32")
    frame = np.broadcast_to(levels, (rows, 48, 4))
    scene, white = tiff(tmp_path / "a.tif"), tiff(tmp_path / "w.tif", ORDER, values=frame)
    for given in (white, open_cube(white).mean(("y", "x"))):
        found = open_cube(scene, white=given, bands="0,2-3")
        np.testing.assert_allclose(found, (SCENE / levels)[..., [0, 2, 3]], rtol=1e-6)


def test_names_count_in_a_fingerprint_only_where_they_reorder(tmp_path):
    def digest(names):
        second = open_cube(tiff(tmp_path / "b.tif", east=1)).compute()
        second = second.assign_coords(band_name=("band", names))
        return fingerprint(open_input([tiff(tmp_path / "a.tif"), second], {}))

    assert digest(NAMES) == digest(["1", "2", "3", "4"]) != digest(NAMES[ORDER])


def test_an_attribute_does_not_name_bands_that_xarray_reordered():
    array = xr.DataArray(SCENE, {"band": [1, 2, 3, 4]}, ("y", "x", "band"))
    array.attrs["long_name"] = tuple(NAMES.tolist())
    assert open_cube(array).band_name.values.tolist() == NAMES.tolist()
    assert "band_name" not in open_cube(array.isel(band=ORDER)).coords
