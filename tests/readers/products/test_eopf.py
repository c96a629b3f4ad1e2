"""ESA's EOPF zarr of Sentinel-2."""

import numpy as np
import pytest
import zarr

from dlss_dask.inputs.opening import open_input
from dlss_dask.readers.detect import read_any
from dlss_dask.readers.request import Request

X, Y = 499_980, 5_500_020
GROUPS = {10: ("b02", "b08"), 20: ("b01", "b02", "b8a", "b11"), 60: ("b01", "b02", "b09")}


def add(root, path, metres, values, attrs):
    group, side = root.require_group(path), 240 // metres
    centres = (np.arange(side) + 0.5) * metres
    arrays = {name: (np.full((side, side), value, "u2"), "yx") for name, value in values.items()}
    for name, (data, dims) in (arrays | {"x": (X + centres, "x"), "y": (Y - centres, "y")}).items():
        own = {"_ARRAY_DIMENSIONS": list(dims), **(attrs if name in values else {})}
        group.create_array(name, data=data, attributes=own)
    return group


@pytest.fixture(scope="module", params=["CRS on the arrays", "CRS at the root"])
def product(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("eopf") / "S2A_MSIL2A.zarr"
    early = request.param == "CRS on the arrays"
    root = zarr.open_group(path, mode="w", zarr_format=2)
    root.attrs["other_metadata"] = {} if early else {"horizontal_CRS_code": "EPSG:32632"}
    crs, gains = {"proj:epsg": 32632} if early else {}, {"scale_factor": 1e-4, "add_offset": -0.1}
    for metres, bands in GROUPS.items():
        attrs = crs | ({"_eopf_attrs": gains} if early else gains)
        values = dict.fromkeys(bands, 1000 + 100 * metres)
        add(root, f"measurements/reflectance/r{metres}m", metres, values, attrs)
        add(root, f"conditions/mask/detector_footprint/r{metres}m", metres, {"b02": 3}, crs)
        if metres > 10:
            add(root, f"conditions/mask/l2a_classification/r{metres}m", metres, {"scl": 4}, crs)
    root["measurements/reflectance/r20m/b11"][0] = 0
    root["measurements/reflectance/r10m/b08"].attrs["long_name"] = "spectral band b08 833.0 nm"
    return path


def test_the_root_gives_each_band_from_its_finest_group(product):
    cube = read_any(product, Request())
    values = cube.read(cube.whole)
    assert cube.stored_band_names == ("B02", "B08", "B8A", "B11")
    assert cube.wavelengths.tolist() == [492.4, 833, 864.7, 1613.7]
    np.testing.assert_allclose(values[2:], np.tile([0.1, 0.1, 0.2, 0.2], (22, 24, 1)), 1e-5)
    assert np.isnan(values[:2, :, 3]).all()
    assert cube.georeference.transform == (10, 0, X, 0, -10, Y)
    assert cube.georeference.describe()["crs"] == "EPSG:32632"
    assert [(q.name, q.source.shape) for q in cube.quality_layers] == [("SCL", (12, 12))]


@pytest.mark.parametrize("metres", GROUPS)
def test_a_group_gives_its_own_bands(product, metres):
    cube = open_input(product / f"measurements/reflectance/r{metres}m", {})
    assert cube.stored_band_names == tuple(band.upper() for band in GROUPS[metres])
    np.testing.assert_allclose(cube.read(cube.whole)[-1], metres / 100, 1e-5)
    assert cube.georeference.transform == (metres, 0, X, 0, -metres, Y)
    assert cube.georeference.describe()["crs"] == "EPSG:32632"


def test_variable_chooses_arrays(product):
    cube = open_input(product, {"variable": "r20m/b8a,r20m/b11"})
    np.testing.assert_allclose(cube.read(cube.whole)[-1, -1], [0.2, 0.2], 1e-5)
    assert cube.georeference.describe()["crs"] == "EPSG:32632"


def test_a_stac_item_of_the_product_gives_the_same_cube(product):
    href = f"{product}/measurements/reflectance/r10m/b02"
    assets = {"B02_10m": {"href": href, "type": "application/vnd+zarr"}}
    cube = open_input({"type": "Feature", "stac_version": "1.1.0", "assets": assets}, {})
    np.testing.assert_array_equal(cube.read(cube.whole), open_input(product, {}).read(cube.whole))
