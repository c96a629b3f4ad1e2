"""Time axes, wavelengths, links and sizes in files that hold named arrays."""

import pickle

import h5py
import numpy as np
import pytest
import xarray as xr
from scipy.io import savemat

from dlss_dask import machine, open_cube
from dlss_dask.errors import InputError
from dlss_dask.inputs.opening import open_input
from dlss_dask.readers.containers import hdf5, numpy_files
from dlss_dask.readers.metadata.wavelengths import in_nanometres

SERIES = np.random.default_rng(0).random((4, 3, 6, 7), "f4")
CUBE = SERIES[0].transpose(1, 2, 0)
DATES = np.array(["2020-01-05", "2020-02-05", "2020-02-20T10:30", "2021-01-01"], "datetime64[s]")
DIMS = ("y", "x", "band")
NM = [450.0, 550.0, 650.0]


@pytest.fixture(params=["h5netcdf", "scipy", "zarr", "memory", "dask"])
def saved(request, tmp_path):
    def save(data):
        if request.param in ("memory", "dask"):
            return data.chunk() if request.param == "dask" else data
        if request.param == "zarr":
            data.to_zarr(tmp_path / "a", zarr_format=2, consolidated=False)
        else:
            data.to_netcdf(tmp_path / "a", engine=request.param)
        return tmp_path / "a"

    return save


def test_a_time_step_is_chosen_or_all_are_stacked(saved):
    coords = {"time": DATES, "wavelength": ("band", NM), "bbl": ("band", [1, 0, 1])}
    source = saved(xr.Dataset({"r": (("time", "band", "y", "x"), SERIES)}, coords))
    for time in (2, "2", "2020-02-20", "20200220", "2020-02-20 10:30", DATES[2]):
        cube = open_input(source, {"time": time})
        np.testing.assert_array_equal(cube.read(cube.whole), SERIES[2, ::2].transpose(1, 2, 0))
        assert cube.revised == ("time 2",)
    stack = open_cube(source, time="stack", window="1:5,2:6")
    expected = SERIES[:, ::2, 1:5, 2:6].reshape(8, 4, 4).transpose(1, 2, 0)
    np.testing.assert_array_equal(stack, expected)
    assert stack.wavelength.values.tolist() == NM[::2] * 4
    for time, cause in ((None, "several"), (4, "none"), (-1, "none"), ("2020-02", "2 match")):
        with pytest.raises(InputError, match=f"{cause}.*--time"):
            open_cube(source, time=time)


def test_a_series_of_one_layer(saved):
    source = saved(xr.Dataset({"ndvi": (("time", "y", "x"), SERIES[:, 0])}, {"time": DATES}))
    for options in ({"time": "stack"}, {"axes": "band,y,x"}):
        cube = open_cube(source, **options)
        np.testing.assert_array_equal(cube, SERIES[:, 0].transpose(1, 2, 0))
        assert "wavelength" not in cube.coords
    np.testing.assert_array_equal(open_cube(source, time="2021")[..., 0], SERIES[3, 0])


def test_series_of_a_variable_per_band(saved):
    source = saved(xr.Dataset({f"B{b}": (("time", "y", "x"), SERIES[:, b]) for b in range(3)}))
    np.testing.assert_array_equal(open_cube(source, time=0), CUBE)
    expected = SERIES.reshape(12, 6, 7).transpose(1, 2, 0)
    np.testing.assert_array_equal(open_cube(source, time="stack"), expected)


def test_an_unnamed_time_axis():
    np.testing.assert_array_equal(open_cube(SERIES, axes="time,band,y,x", time=0), CUBE)
    with pytest.raises(InputError, match="no time axis"):
        open_cube(CUBE, time=0)


@pytest.mark.parametrize(
    ("values", "units", "expected"),
    [
        ([4500, 6500], "Ångströms", (450, 650)),
        ([0.45, 0.65], "µm", (450, 650)),
        ([0.45, 0.65], "Nanometers", (450, 650)),
        ([4.5e-7, 6.5e-7], "m", (450, 650)),
        ([450, 650], "Unknown", (450, 650)),
        ([0.45, 2.2], None, (450, 2200)),
        ([10000, 5000], "cm^-1", (1000, 2000)),
        ([4500, 6500], None, None),
        ([450, 650], "Index", None),
        ([18.7, 36.5], "GHz", None),
        ([400, 800], "days since 2020-01-01", None),
        ([10, 500], "m", None),
        ([3, 4, 8], None, None),
        (range(1, 225), "Nanometers", None),
        (range(5, 225), "Unknown", None),
        ([], "nm", None),
    ],
)
def test_units(values, units, expected):
    assert in_nanometres(list(values), units) == expected


def _layers(names, attrs=({}, {}, {})):
    return xr.Dataset({n: (DIMS[:2], CUBE[..., b], attrs[b]) for b, n in enumerate(names)})


@pytest.mark.parametrize(
    "data",
    [
        xr.Dataset({"r": (DIMS, CUBE)}, {"band": ("band", [4500, 5500, 6500], {"units": "A"})}),
        xr.Dataset({"r": (DIMS, CUBE)}, {"band": ["B1 (450 nm)", "B2 (550 nm)", "B3 (0.65 um)"]}),
        xr.Dataset({"r": (DIMS, CUBE, {"wavelength_um": [0.45, 0.55, 0.65]})}),
        xr.Dataset({"r": (DIMS, CUBE)}, attrs={"wavelengths": "{450, 550, 650}"}),
        _layers(["Rrs_450", "Rrs_550", "Rrs_650"]),
        _layers(["b450nm", "b550nm", "b650nm"]),
        _layers(["B1", "B2", "B3"], [{"radiation_wavelength": nm} for nm in NM]),
    ],
)
def test_wavelengths_wherever_they_are_stated(saved, data):
    assert open_input(saved(data), {}).wavelengths.tolist() == NM


def test_band_numbers_and_depths_are_no_wavelengths():
    depths = {"band": ("band", [5, 10, 20], {"units": "m"})}
    for data in (_layers(["B401", "B402", "B403"]), xr.Dataset({"r": (DIMS, CUBE)}, depths)):
        assert open_input(data, {}).wavelengths is None


def test_links_and_the_attributes_of_groups(tmp_path):
    with h5py.File(tmp_path / "values.h5", "w") as file:
        file["deep/cube"] = CUBE
        file["deep"].attrs.update(wavelengths=NM, good_wavelengths=[1, 0, 1])
        file["cube"], file["deep/up"] = h5py.SoftLink("/deep/cube"), h5py.SoftLink("/deep")
        file["back"] = h5py.ExternalLink("scene.h5", "/")
    with h5py.File(tmp_path / "scene.h5", "w") as file:
        file["data"] = h5py.ExternalLink("values.h5", "/deep")
        file["latest"] = h5py.SoftLink("data/cube")
    for name, variable in (
        ("values", None),
        ("values", "cube"),
        ("scene", None),
        ("scene", "latest"),
    ):
        cube = open_input(tmp_path / f"{name}.h5", {"variable": variable})
        cube = pickle.loads(pickle.dumps(cube))
        np.testing.assert_array_equal(cube.read(cube.whole), CUBE[..., ::2])
        assert cube.wavelengths.tolist() == NM[::2]
    assert [file.name for file in cube.files] == ["scene.h5", "values.h5"]
    (tmp_path / "values.h5").unlink()
    with pytest.raises(InputError, match=r"data links to /deep in values\.h5, which is missing"):
        open_cube(tmp_path / "scene.h5")


def test_a_band_behind_a_dangling_link_is_not_just_left_out(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(B1=CUBE[..., 0], B2=CUBE[..., 1], B3=h5py.ExternalLink("b3.h5", "/B3"))
    with pytest.raises(InputError, match=r"b3\.h5, which is missing"):
        open_cube(tmp_path / "a.h5")


def test_a_file_is_listed_once_for_each_opening(tmp_path, monkeypatch):
    calls, list_file = [], hdf5.list_file
    monkeypatch.setattr(hdf5, "list_file", lambda *given: calls.append(1) or list_file(*given))
    for rows in (6, 5):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file["cube"] = CUBE[:rows]
        assert open_input(tmp_path / "a.h5", {}).shape == (rows, 7)
    assert len(calls) == 2


def test_links_and_unchunked_arrays_by_url(tmp_path):
    import fsspec

    with h5py.File(tmp_path / "values.h5", "w", userblock_size=512) as file:
        file["cube"] = CUBE.astype(">f4")
    with h5py.File(tmp_path / "scene.h5", "w") as file:
        file["data"] = h5py.ExternalLink("/elsewhere/values.h5", "/cube")
    folder = f"memory://{tmp_path.name}"
    for path in tmp_path.iterdir():
        fsspec.filesystem("memory").pipe_file(f"{folder}/{path.name}", path.read_bytes())
    np.testing.assert_array_equal(open_cube(f"{folder}/scene.h5", window="1:4,2:6"), CUBE[1:4, 2:6])


def test_what_cannot_fit_is_refused_unread(tmp_path, monkeypatch):
    def never(*_, **__):
        raise MemoryError

    large = np.zeros((200, 200, 50), "f4")
    np.savez_compressed(tmp_path / "a.npz", cube=large)
    np.savez_compressed(tmp_path / "b.npz", **{f"B{b}": large[..., b] for b in range(50)})
    savemat(tmp_path / "a.mat", {"cube": large}, do_compression=True)
    monkeypatch.setattr(numpy_files.npy, "read_array", never)
    monkeypatch.setattr("scipy.io.loadmat", never)
    for name in ("a.npz", "b.npz", "a.mat"):
        for limit, cause in ((2**23, "this process may use"), (2**40, "Too little memory")):
            monkeypatch.setattr(machine, "memory_limit", lambda limit=limit: limit)
            with pytest.raises(InputError, match=cause):
                open_cube(tmp_path / name)
