"""netCDF and CF decoding, in each container that can hold it."""

import contextlib

import h5netcdf
import numpy as np
import pytest
import xarray as xr
from rasterio.crs import CRS

from dlss_dask import open_cube
from dlss_dask.errors import InputError
from dlss_dask.inputs.opening import open_input
from dlss_dask.readers.identity import reading_settings
from dlss_dask.readers.metadata import validity
from tests.scenes import shared

DIMS = ("y", "x", "band")
UTM_16N = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": -87.0,
    "latitude_of_projection_origin": 0.0,
    "scale_factor_at_central_meridian": 0.9996,
    "false_easting": 500000.0,
    "false_northing": 0.0,
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
}


def counts(dtype="i2"):
    return np.random.default_rng(0).integers(100, 9000, (6, 7, 3)).astype(dtype)


@pytest.fixture(params=["netcdf4", "classic", "zarr", "undecoded", "decoded"])
def stored(request, tmp_path):
    """Stores a dataset of raw values and attributes, and gives what `open_cube` takes."""

    def store(data):
        path = tmp_path / "scene"
        for variable in data.variables.values():
            if "_FillValue" not in variable.attrs:
                variable.encoding["_FillValue"] = None
        if request.param == "zarr":
            data.to_zarr(path, zarr_format=2, consolidated=False)
            return path
        data.to_netcdf(path, engine="scipy" if request.param == "classic" else "h5netcdf")
        if request.param.endswith("decoded"):
            return xr.load_dataset(path, engine="h5netcdf", decode_cf=request.param == "decoded")
        return path

    store.kind = request.param
    return store


def lost(source, **options):
    return np.argwhere(open_cube(source, **options).isnull().any("band").values).tolist()


@pytest.mark.parametrize(("dtype", "fill"), [("f4", 9.969209968386869e36), ("i2", -32767)])
def test_the_default_fill_is_nodata(stored, dtype, fill):
    values = counts(dtype)
    values[2, 3] = fill
    source = stored(xr.Dataset({"r": (DIMS, values, {"scale_factor": 1e-4} if fill < 0 else {})}))
    assert lost(source) == ([] if stored.kind == "zarr" and fill < 0 else [[2, 3]])


@pytest.mark.parametrize(
    "limits",
    [
        {"valid_range": np.int16([50, 10000])},
        {"valid_min": np.int16(50), "valid_max": np.int16(10000)},
        {"valid_range": np.float32([50, 10000])},
        {"valid_range": np.float32([-0.095, 0.9])},
    ],
)
def test_valid_ranges_count_packed_or_not(stored, limits):
    values = counts()
    values[1, 1, 0], values[2, 2, 1], values[3, 3, :2] = 49, 10001, (50, 10000)
    attrs = {"scale_factor": np.float32(1e-4), "add_offset": np.float32(-0.1), **limits}
    source = stored(xr.Dataset({"r": (DIMS, values, attrs)}))
    assert lost(source) == [[1, 1], [2, 2]]
    np.testing.assert_allclose(open_cube(source)[0], values[0] * 1e-4 - 0.1, atol=1e-6)


def test_unsigned_values_fills_and_ranges(stored):
    values = counts("u2") + 30000
    values[0, 0], values[1, 1] = 65535, 65533
    attrs = {"_Unsigned": "true", "_FillValue": np.int16(-1), "valid_range": np.int16([0, -6])}
    source = stored(xr.Dataset({"r": (DIMS, values.view("i2"), attrs)}))
    assert lost(source) == [[0, 0], [1, 1]]
    np.testing.assert_array_equal(open_cube(source)[2:], values[2:])


def test_each_band_variable_has_its_own_fill(stored):
    one, two, _ = counts().transpose(2, 0, 1).copy()
    one[0, 0], two[1, 1], two[2, 2] = 7, 7, -9999
    layers = {"B1": (one, 7), "B2": (two, -9999)}
    data = {n: (DIMS[:2], v, {"_FillValue": np.int16(fill)}) for n, (v, fill) in layers.items()}
    assert lost(stored(xr.Dataset(data))) == [[0, 0], [2, 2]]


@pytest.mark.parametrize("form", ["packed", "km", "extended"])
def test_grids_without_wkt(stored, form):
    x, y, mapping = 500010 + 20.0 * np.arange(7), 3999990 - 20.0 * np.arange(6), UTM_16N
    coords = {"x": ("x", x), "y": ("y", y)}
    if form == "km":
        coords = {name: (name, own / 1e3, {"units": "km"}) for name, own in coords.values()}
        mapping = mapping | {"false_easting": 500.0}
    if form == "packed":
        coords["x"] = ("x", np.arange(7, dtype="i2"), {"scale_factor": 20.0, "add_offset": x[0]})
    named = {"grid_mapping": "wgs: lat lon utm: x y" if form == "extended" else "utm"}
    wgs = {"grid_mapping_name": "latitude_longitude"}
    data = {"r": (DIMS, counts(), named), "utm": ((), 0, mapping), "wgs": ((), 0, wgs)}
    cube = open_input(stored(xr.Dataset(data, coords)), {})
    assert CRS.from_wkt(cube.georeference.crs).to_epsg() == 32616
    assert cube.georeference.transform == pytest.approx((20, 0, 500000, 0, -20, 4000000), abs=1e-4)
    assert reading_settings(cube)["interpreted"] == "grid"


def test_an_unreadable_grid_mapping_is_named():
    data = {"r": (DIMS, counts(), {"grid_mapping": "m"}), "m": ((), 0, {"grid_mapping_name": "a"})}
    cube = open_input(xr.Dataset(data, {"x": np.arange(7) + 5, "y": np.arange(6) + 5}), {})
    assert cube.georeference.crs is None and "no CRS" in cube.notes[-1]


def test_rules_that_change_nothing_leave_the_reading_alone(stored):
    attrs = {"valid_range": np.int16([0, 10000]), "_Unsigned": "true"}
    reading = reading_settings(open_input(stored(xr.Dataset({"r": (DIMS, counts(), attrs)})), {}))
    assert (reading["interpreted"], reading["nodata"]) == (None, [])


def test_rules_apply_beyond_what_is_probed(tmp_path, monkeypatch):
    monkeypatch.setattr(validity, "_PROBE_BYTES", 50)
    with h5netcdf.File(tmp_path / "a.nc", "w") as file:
        file.dimensions = {"y": 6, "x": 7, "band": 3}
        variable = file.create_variable("r", DIMS, data=counts())
        variable.attrs["valid_max"] = np.int16(9500)
        variable[2, 2], variable[3, 3] = -32767, 9501
    assert lost(tmp_path / "a.nc") == [[2, 2], [3, 3]]


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT"])
@pytest.mark.parametrize("records", [[], ["y"]])
def test_classic_netcdf_is_read_by_window(tmp_path, form, records):
    path, values = tmp_path / "a.nc", counts()
    data = xr.Dataset({"r": (DIMS, values), "flag": ("y", np.arange(6, dtype="i1"))})
    data.to_netcdf(path, engine="scipy", format=form, unlimited_dims=records)
    assert open_input(path, {}).array is None
    np.testing.assert_array_equal(open_cube(path, window="1:4,2:6"), values[1:4, 2:6])
    content = path.read_bytes()
    path.write_bytes(content[:-40])
    with pytest.raises(InputError, match="truncated"):
        open_cube(path)
    rng = np.random.default_rng(0)
    for place in range(4, 200, 7):
        path.write_bytes(content[:place] + rng.bytes(1) + content[place + 1 :])
        with contextlib.suppress(InputError):
            open_cube(path)


@pytest.mark.parametrize(
    ("name", "count"), [("default_fill", 480), ("valid_range", 600), ("fill_per_band", 0)]
)
def test_shared_fills(name, count):
    assert len(lost(shared(f"products/netcdf_cf/{name}.nc"))) == count


def test_shared_unsigned_and_grids():
    assert open_cube(shared("products/netcdf_cf/unsigned.nc")).min() >= 0
    for name in ("packed_xy", "no_wkt"):
        found = open_input(shared(f"products/netcdf_cf/{name}.nc"), {}).georeference.describe()
        assert found == {"crs": "EPSG:32616", "transform": [20, 0, 500000, 0, -20, 4000000]}
