"""Quality layers, and wavelengths that the user supplies."""

import h5py
import numpy as np
import pytest
import rasterio
import xarray as xr

from dlss_dask import info, open_cube, segment
from dlss_dask.errors import InputError
from dlss_dask.inputs.opening import open_input
from dlss_dask.labels.layers import open_layer
from dlss_dask.readers.identity import fingerprint, reading_settings
from dlss_dask.readers.metadata.flags import is_spoilt
from tests import writers
from tests.scenes import shared

CUBE = np.random.default_rng(0).integers(100, 900, (4, 12, 3), np.uint16)
OWN = [{"exclude_clouds": True}, {"exclude": "SCL"}, {"exclude_clouds": True, "exclude": "SCL"}]


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def columns(values, dtype="u2"):
    """A layer whose first columns hold these values, and the others the first again."""
    return np.array([[*values, *[values[0]] * (12 - len(values))]] * 4, dtype)


def with_scl_band(name, values, codes, place=writers.NORTH_UP):
    writers.geotiff(name, np.dstack([values, codes]).astype("u2"), place)
    with rasterio.open(name, "r+") as file:
        file.descriptions = ["B2", "B3", "B4", "SCL"]
    return name


def lost(source, **options):
    """The columns that are nodata."""
    values = open_cube(source, **options).values
    return np.flatnonzero(np.isnan(values).any(axis=(0, 2))).tolist()


def bands(count, *lit):
    """A pixel of several bands, of which some are 1."""
    return np.isin(range(count), lit)


LAYERS = {
    "x_QA_PIXEL.TIF": ([21824, 21952, 30048, 5440], [1, 22280, 23888, 54596, 21762]),
    "x-qa-pixel (1).tif": ([21824], [22280]),
    "x_pixel_qa.tif": ([322, 324, 336, 66], [1, 328, 480, 834]),
    "x_BQA.TIF": ([2720, 2724, 3744, 672], [1, 2800, 2976, 6816, 752]),
    "x_bqa.tif": ([20480, 23552], [1, 53248, 28672]),
    "x.Fmask.tif": ([64, 96, 80, 192], [255, 66, 68, 72]),
    "x_SCL_20m.tif": ([4, 2, 5, 6, 7, 11], [0, 1, 3, 8, 9, 10]),
    "x_QA60.tif": ([0], [1024, 2048]),
    "MSK_CLDPRB_20m.tif": ([0, 3, 49], [50, 100]),
    "MSK_CLASSI_B00.tif": ([bands(3), bands(3, 2)], [bands(3, 0), bands(3, 1)]),
    "x_udm2_clip.tif": ([bands(8, 0, 6), bands(8, 1, 6)], [bands(8, b) for b in (2, 3, 4, 5, 7)]),
    "x_DN_udm.tif": ([0], [1, 2]),
    "x-QL_QUALITY_CIRRUS.TIF": ([0], [1, 3]),
    "x-QL_QUALITY-2.tif": ([bands(10, 1, 8), bands(10, 7, 9)], [bands(10, b) for b in (0, 3, 6)]),
}


@pytest.mark.parametrize("name", LAYERS)
def test_providers_layers_are_decoded_and_found(name):
    good, bad = LAYERS[name]
    writers.geotiff(name, columns(good + bad))
    writers.geotiff("y_QA_PIXEL.TIF", columns([22280]))  # another scene's
    scene, expected = writers.geotiff("x_B.tif", CUBE), list(range(len(good), len(good + bad)))
    assert lost(scene, exclude=name) == lost(scene, exclude_clouds=True) == expected
    assert f"excludes {len(bad) / 12:.1%}" in info(scene, exclude=name)["notes"][-1]


def test_fill_counts_though_it_is_nodata_and_enmap_has_several_layers():
    scene = writers.geotiff("e-SPECTRAL_IMAGE.tif", CUBE)
    assert lost(
        scene, exclude=writers.geotiff("z_qa_pixel.tif", columns([21824, 1]), nodata=1)
    ) == [1]
    for at, kind in enumerate(("CLOUD", "CLOUDSHADOW", "SNOW")):
        writers.geotiff(f"e-QL_QUALITY_{kind}.TIF", columns([0] * (at + 1) + [1]))
    classes = writers.geotiff("e-QL_QUALITY_CLASSES.TIF", columns([1, 2, 0, 1, 3]))
    assert lost(scene, exclude_clouds=True, exclude=classes) == [1, 2, 4]


@pytest.mark.parametrize("name", ["from_scl.tif", "fmask.tif", "qa_pixel_clouds.tif", "c.tif"])
def test_a_plain_mask_is_read_and_identified_as_ever(name):
    scene = writers.geotiff("a.tif", CUBE)
    writers.geotiff(name, columns([0, 1]))
    assert lost(scene, exclude=name) == [1]
    cube = open_input(scene, {"exclude": name})
    assert reading_settings(cube)["exclude"] == fingerprint(open_layer(name, "exclude", cube))


def test_an_unknown_layer_names_its_values(cli, caplog):
    scene = writers.geotiff("a.tif", CUBE)
    assert cli("info", scene, "--exclude", writers.geotiff("q.tif", columns([77, 90]))).refused(
        "77, 90"
    )
    assert len(lost(scene, exclude=columns([77, 0]))) == 11 and "0, 77" in caplog.text
    assert cli("info", scene, "--exclude-clouds").refused("no cloud layer")


@pytest.mark.parametrize(
    "attrs, values",
    [
        ({"flag_masks": [1, 2, 4], "flag_meanings": "land cloud snow"}, [1, 3, 5]),
        ({"flag_values": [1, 0, 2], "flag_meanings": "cloud_free thick_cloud water"}, [1, 0, 2]),
        (
            {"flag_masks": [3, 3], "flag_values": [1, 2], "flag_meanings": "not_cloudy cloudy"},
            [5, 6, 7],
        ),
    ],
)
def test_cf_flags(attrs, values):
    flags = xr.DataArray(columns(values), dims=("y", "x"), attrs=attrs)
    data = xr.Dataset({"cube": (("y", "x", "band"), CUBE), "state": flags})
    data.to_netcdf("a.nc", engine="h5netcdf")
    with rasterio.open(writers.geotiff("f.tif", flags.values), "r+") as file:
        file.update_tags(1, **attrs)
    assert lost(CUBE, exclude=flags) == lost(CUBE, exclude="f.tif") == [1]
    for source in (data, data.chunk(), "a.nc", data.set_coords("state")["cube"]):
        assert lost(source, exclude="state") == lost(source, exclude_clouds=True) == [1]


def test_a_large_layer_is_searched_if_its_patches_tell_nothing():
    scene, layer = np.ones((2100, 2100, 1), "u1"), np.zeros((2100, 2100), "u1")
    for corner, expected in (([4, 9], [1, 2]), ([0, 1], [1])):
        layer[0, :2] = corner
        named = xr.DataArray(layer, dims=("y", "x"), name="scl")
        values = open_cube(scene, exclude=named, guess=False)[0, :3, 0].values
        assert np.flatnonzero(np.isnan(values)).tolist() == expected


def test_each_date_loses_its_own_clouds(client):
    dims, classes = ("time", "y", "x"), np.stack([columns([4, 9]), columns([4, 4, 8])])
    arrays = {f"B{n}": (dims, np.stack([CUBE[..., n], CUBE[..., 0] + n])) for n in (1, 2)}
    data = xr.Dataset(arrays | {"SCL": (dims, classes)}).chunk()
    array = data.to_dataarray("band").transpose("time", "band", "y", "x")
    clouds = {"exclude_clouds": True}
    for source, options in ((data, clouds), (array, clouds), (data, {"exclude": data.SCL})):
        assert lost(source, time=1, **options) == [2]
        gaps = np.isnan(open_cube(source, time="stack", **options).values[0])
        assert np.argwhere(gaps).tolist() == [[1, 0], [1, 1], [2, 2], [2, 3]]
    labels = segment(array, "out", time="stack", client=client, **clouds).labels
    assert np.flatnonzero(np.asarray(labels)[0] == 0).tolist() == [1, 2]


def test_a_faulty_column_of_wavelengths_is_not_replaced_by_another(tmp_path):
    (tmp_path / "w.csv").write_text("wavelength,fwhm\n490,10.5\nNA,10.6\n665,10.7\n")
    with pytest.raises(InputError, match="no clear column"):
        open_cube(CUBE, band_centers="w.csv")


def test_meanings():
    assert all(map(is_spoilt, ["no_data", "NODATA", "cloud_shadows", "cloud_high_probability"]))
    kept = [
        "no_cloud",
        "cloud_confidence_low",
        "probably_clear",
        "cast_shadows",
        "snow",
        "not_fill",
    ]
    assert not any(map(is_spoilt, kept))


def test_a_layer_among_the_bands_or_coarser_without_a_georeference():
    values, names = np.dstack([CUBE, columns([4, 9])]), ["B2", "B3", "B4", "SCL"]
    with_scl_band("a.tif", CUBE, values[..., 3])
    array = xr.DataArray(values, {"band": names}, ("y", "x", "band"))
    for source in ("a.tif", array, array.chunk()):
        assert lost(source, exclude_clouds=True) == lost(source, exclude="scl") == [1]
        assert open_cube(source, exclude_clouds=True).shape == CUBE.shape
    assert lost(CUBE, exclude=array.sel(band="SCL")) == lost(CUBE, exclude="a.tif") == [1]
    assert lost(CUBE, exclude=array.sel(band="SCL")[:2, :6], window="1:,1:") == [1, 2]


def gaps_of(source, **options):
    """For each band, the columns that it lacks."""
    return [np.flatnonzero(band).tolist() for band in np.isnan(open_cube(source, **options)[0].T)]


def dated(*codes):
    """Two bands and a scene classification, at as many dates as `codes`."""
    dims, count = ("time", "y", "x"), len(codes)
    arrays = {f"B{n}": (dims, np.stack([CUBE[..., n]] * count)) for n in (1, 2)}
    place = {"y": 35.0 - 10 * np.arange(4), "x": 5.0 + 10 * np.arange(12)}
    return xr.Dataset(arrays | {"SCL": (dims, np.stack(list(map(columns, codes))))}, place)


def test_dates_are_paired_however_the_bands_come():
    data, by_date = dated([4, 9], [4, 4, 8]), [[1], [1], [2], [2]]
    array = data.to_dataarray("band", "values")
    array.assign_coords(band=np.array(list(data), str)).to_netcdf("array.nc")
    assert gaps_of("array.nc", time="stack", exclude_clouds=True) == by_date
    assert gaps_of(data, time="Stack", exclude_clouds=True) == by_date
    assert gaps_of([data.B1, data.B2], time="stack", exclude=data.SCL) == [[1], [2]] * 2
    longer = dated(*[[4]] * 4)  # the layer's two dates are not these four
    assert gaps_of(longer, time="stack", exclude=data.SCL) == [[1, 2]] * 8


@pytest.mark.parametrize("attrs", [{}, {"flag_values": [4, 9], "flag_meanings": "clear cloud"}])
@pytest.mark.parametrize("name, dtype", [("SCL", bool), ("SCL", "u1"), (None, bool)])
def test_a_mask_made_from_a_layer_is_a_plain_mask(name, dtype, attrs):
    data = dated([4, 9], [4, 4, 9])
    mask = (data.SCL == 9).astype(dtype).rename(name).assign_attrs(attrs)
    assert gaps_of(data, time="stack", exclude=mask) == [[1], [1], [2], [2]]
    assert lost(data, time=1, exclude=mask) == lost(data, time=1, exclude=mask[1]) == [2]


@pytest.mark.parametrize("options", OWN)
@pytest.mark.parametrize("names", [None, ["B2", "B3", "B4"]])
def test_a_quality_band_in_a_stack_is_its_own_parts_and_no_measurement(names, options):
    first = with_scl_band("a.tif", CUBE, columns([4, 9]))
    second, heights = writers.geotiff("b.tif", CUBE), writers.geotiff("heights.tif", CUBE[..., 0])
    writers.geotiff("b_SCL.tif", columns([4, 4, 9]))
    if names:
        with rasterio.open(second, "r+") as file:
            file.descriptions = names
    third = with_scl_band("c.tif", CUBE, columns([4, 4, 9]))
    for other in (second, third):
        assert gaps_of([first, other], **options) == [[1]] * 3 + [[2]] * 3
    assert gaps_of([heights, first], **options) == [[1]] * 4
    assert gaps_of([first, second, heights], **options) == [[1, 2]] * 7


@pytest.mark.parametrize(
    "name, layer",
    [
        ("x_SCL_20m.tif", columns([4, 9])),
        ("x_udm2_clip.tif", np.array([[bands(8, 0), bands(8, 5), *[bands(8, 0)] * 10]] * 4, "u1")),
    ],
)
def test_a_layers_file_among_the_inputs_is_no_measurement(name, layer):
    files = [writers.geotiff("x_SR.tif", CUBE), writers.geotiff(name, layer)]
    assert gaps_of(files, exclude_clouds=True) == gaps_of(files, exclude=name) == [[1]] * 3


def test_what_parts_exclude_is_a_setting_and_no_change_of_input():
    files = [with_scl_band(f"{n}.tif", CUBE, columns([4] * n + [9])) for n in (1, 2)]
    plain, cleared = (open_input(files, {"exclude_clouds": on}) for on in (False, True))
    assert fingerprint(plain) == fingerprint(cleared)
    assert reading_settings(cleared)["exclude"] and not reading_settings(plain)["exclude"]


def test_in_a_mosaic_another_part_fills_a_cloud():
    shifted = writers.NORTH_UP * rasterio.Affine.translation(6, 0)
    for name, grid, cloud in (("a", writers.NORTH_UP, [2, 8]), ("b", shifted, [10])):
        writers.geotiff(f"{name}_SR.tif", CUBE, grid)
        writers.geotiff(f"{name}_SCL.tif", columns(np.where(bands(12, *cloud), 9, 4)), grid)
        with_scl_band(f"{name}.tif", CUBE, columns(np.where(bands(12, *cloud), 9, 4)), grid)
    for options in OWN:
        assert lost(["a_SR.tif", "b_SR.tif"], **options) == [2, 16]
        assert lost(["a.tif", "b.tif"], **options) == [2, 16]
    bare = writers.geotiff("c_SR.tif", CUBE, shifted)
    with pytest.raises(InputError, match=r"no SCL in or beside \S*c_SR"):
        open_cube(["a_SR.tif", bare], exclude="SCL")


@pytest.mark.parametrize("options", OWN)
def test_a_stack_loses_the_clouds_of_every_date(options):
    for date, cloud in (("a", [4, 9]), ("b", [4, 4, 9])):
        writers.geotiff(f"{date}_SR.tif", CUBE)
        writers.geotiff(f"{date}_SCL.tif", columns(cloud))
        with_scl_band(f"{date}.tif", CUBE, columns(cloud))
    assert lost(["a_SR.tif", "b_SR.tif"], **options) == [1, 2]
    assert lost(["a.tif", "b.tif"], **options) == [1, 2]
    assert lost(["a_SR.tif", writers.geotiff("heights.tif", CUBE[..., 0])], exclude="SCL") == [1]


@pytest.mark.parametrize("options", OWN)
@pytest.mark.parametrize(
    "scene, own, other",
    [
        ("site_wet", "site_wet_SCL", "site_SCL"),
        ("site_wet", "site_wet_SCL", "site_QA_PIXEL"),
        ("S2_2021", "SCL_2021", "SCL_2020"),
    ],
)
def test_a_scene_takes_its_own_layer_before_a_neighbours(scene, own, other, options):
    writers.geotiff(f"{own}.tif", columns([4, 9]))
    writers.geotiff(f"{other}.tif", columns([4, 4, 9]))
    assert lost(writers.geotiff(f"{scene}.tif", CUBE), **options) == [1]


def test_matching_brightness_leaves_a_quality_band_as_it_is():
    values = np.random.default_rng(0).integers(500, 3000, (40, 60, 3))
    lines = []
    for left, gain, code in ((0, 1, 4), (20, 1.2, 5)):
        codes = np.full((40, 40), code)
        codes[:, 37 if left else 2] = 8
        place = writers.NORTH_UP * rasterio.Affine.translation(left, 0)
        lines.append(with_scl_band(f"{left}.tif", gain * values[:, left : left + 40], codes, place))
    assert "is matched" in " ".join(info(lines)["notes"])
    assert lost(lines, exclude_clouds=True) == [2, 57]


def test_prisma_cloud_mask():
    with h5py.File("p.he5", "w") as file:
        fields = file.create_group("HDFEOS/SWATHS/PRS_L1_HCO/Data Fields")
        fields["VNIR_Cube"], fields["Cloud_Mask"] = CUBE.transpose(0, 2, 1), columns([0, 1, 10])
        fields["LandCover_Mask"] = columns([3])
        file.attrs.update(List_Cw_Vnir=[500, 600, 700], ScaleFactor_Vnir=100, Offset_Vnir=0)
    assert lost("p.he5", exclude_clouds=True) == lost("p.he5", exclude="p.he5") == [1]


def test_segment_with_flags_in_memory(scene, client):
    cube, truth = scene
    flags = xr.DataArray(np.where(truth == 2, 9, 4), dims=("y", "x"), name="SCL")
    labels = segment(cube, "out", exclude=flags, client=client).labels
    assert ((labels > 0) == (truth != 2)).all()


@pytest.mark.parametrize(
    "folder, scene, layer, left",
    [
        ("landsat_qa_pixel", "*MTL.txt", "*QA_PIXEL.TIF", 48),
        ("sentinel2_scl", "*.SAFE", "**/*SCL*", 192),
        ("sentinel2_scl", "**/R10m", "**/*SCL*", 192),
        ("planet_udm2", "*SR.tif", "*udm2.tif", 48),
        ("emit_l2a", "*RFL.nc", "*MASK.nc", None),
        ("tanager_ortho", "*.h5", "*.h5", None),
    ],
)
def test_shared_products(folder, scene, layer, left):
    (scene,), (layer,) = (shared(f"products/{folder}").glob(name) for name in (scene, layer))
    named, found = open_cube(scene, exclude=layer), open_cube(scene, exclude_clouds=True)
    np.testing.assert_array_equal(named, found)
    assert left in (None, np.isfinite(found.values).all(axis=2).sum())


@pytest.mark.parametrize(
    "text",
    [
        "490\n560\n665\n",
        "0.49 0.56 0.665",
        "band,center (nm),fwhm\n1,490,120\n2,560,135\n3,665,130\n",
        "Band;Mitte\nB2;490,0\nB3;560,0\nB4;665,0\n",
        "1 490 10.5\n2 560 10.5\n3 665 10.5\n",
        "ENVI\nbands = 3\nwavelength = {490,\n 560, 665}\n",
    ],
)
def test_band_centers_from_a_file(tmp_path, text):
    (tmp_path / "w.txt").write_text(text)
    assert open_cube(CUBE, band_centers="w.txt").wavelength.values.tolist() == [490, 560, 665]


def test_band_centers_come_before_the_selection(cli):
    for given in ("490, 560,665", np.array([490, 560, 665])):
        assert open_cube(CUBE, band_centers=given, wavelengths="500-600").band.values.tolist() == [
            1
        ]
    assert cli("info", writers.geotiff("a.tif", CUBE), "--band-centers", "490,560").refused(
        "3 bands"
    )
    for bad in ("1,2,3", "490,x,665", [490, np.nan, 665], [-490, 560, 665], ["a", "b", "c"]):
        with pytest.raises(InputError, match="band_centers must"):
            open_cube(CUBE, band_centers=bad)


def test_apply_warns_that_an_exclusion_does_not_carry_over(scene, cli):
    clouds = np.zeros(scene[0].shape[:2], np.uint8)
    clouds[:5, :5] = 1
    np.save("clouds.npy", clouds)
    exclude = ("--exclude", "clouds.npy")
    cli("segment", "cube.npy", "out", "--no-tile-labels", *exclude)
    assert "--exclude-clouds" in cli("apply", "out", "cube.npy", "cloudy").err
    clear = cli("apply", "out", "cube.npy", "clear", *exclude)
    assert clear.status == 0 and "--exclude-clouds" not in clear.err
