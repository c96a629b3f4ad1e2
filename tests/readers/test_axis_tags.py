"""Tags that give the order of the axes, and band names that give wavelengths."""

import json

import h5py
import numpy as np
import pytest
import rasterio
import zarr

from dlss_dask import open_cube
from tests import writers

CUBE = np.random.default_rng(0).integers(1, 999, (9, 8, 5), "u2")


def stored(order):
    extra = [axis for axis in order if axis not in "yxc"]
    whole = CUBE.reshape(*CUBE.shape, *[1] * len(extra))
    return whole.transpose([[*"yxc", *extra].index(axis) for axis in order])


TAGS = {
    "ilastik": lambda order: {"axistags": json.dumps({"axes": [{"key": a} for a in order]})},
    "letters": lambda order: {"axes": order.upper()},
    "list": lambda order: {"axes": list(order)},
    "words": lambda order: {"dims": ", ".join(order).replace("c", "band")},
}


@pytest.mark.parametrize("order", ["cyx", "xyc", "tzyxc", "tczyx"])
@pytest.mark.parametrize("tag", TAGS)
def test_a_tag_gives_the_order(tmp_path, tag, order):
    attrs = TAGS[tag](order)
    writers.hdf5(tmp_path / "a.h5", {"data": stored(order)}, **attrs)
    zarr.create_array(tmp_path / "a.zarr", data=stored(order), attributes=attrs)
    for name in ("a.h5", "a.zarr"):
        np.testing.assert_array_equal(open_cube(tmp_path / name), CUBE)


def test_hdf5_dimension_labels(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for dim, label in zip(
            file.create_dataset("a", data=stored("cxy")).dims, "cxy", strict=True
        ):
            dim.label = label
    np.testing.assert_array_equal(open_cube(tmp_path / "a.h5"), CUBE)


@pytest.mark.parametrize("tag", ["not { json", "yx", 3, '{"axes": 1}'])
def test_a_tag_that_does_not_fit_is_passed_over(tmp_path, tag):
    path = writers.hdf5(tmp_path / "a.h5", {"data": CUBE}, axes=tag)
    np.testing.assert_array_equal(open_cube(path), CUBE)


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_is_read_at_full_resolution(tmp_path, version):
    image = {"axes": [{"name": a} for a in "tczyx"], "datasets": [{"path": "0"}, {"path": "1"}]}
    attrs = {"multiscales": [image]} if version == 2 else {"ome": {"multiscales": [image]}}
    for path in ("", "labels/cells"):
        group = zarr.open_group(tmp_path, path=path, zarr_format=version, attributes=attrs)
        group["0"], group["1"] = stored("tczyx"), stored("tczyx")[..., ::2, ::2]
    np.testing.assert_array_equal(open_cube(tmp_path), CUBE)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["Band_503", "Band_670", "Band_800"], [503, 670, 800]),
        (["b450.5", "b451.5", "b449.5"], [450.5, 451.5, 449.5]),
        (["Band_1", "Band_2", "Band_3"], None),
        (["Band_100", "Band_400", "Band_700"], None),
        (["Band_380", "Band_400", "Band_420"], None),  # AVIRIS-NG has 425
        (["Band_601", "Band_602", "Band_603"], None),
        (["Band_2001", "Band_2010", "Band_2020"], None),
        (["Band_503", "Band_670", "mask"], None),
    ],
)
def test_numbers_in_band_names_are_wavelengths_if_they_count_nothing(tmp_path, names, expected):
    with rasterio.open(writers.geotiff(tmp_path / "a.tif", CUBE[..., :3]), "r+") as file:
        file.descriptions = names
    writers.envi(tmp_path / "b.img", CUBE[..., :3], extra=f"band names = {{{', '.join(names)}}}")
    attrs = {"dims": "y x band", "band_names": names}
    writers.hdf5(tmp_path / "c.h5", {"data": CUBE[..., :3]}, **attrs)
    for name in ("a.tif", "b.img", "c.h5"):
        found = open_cube(tmp_path / name).coords.get("wavelength")
        assert (None if found is None else found.values.tolist()) == expected
