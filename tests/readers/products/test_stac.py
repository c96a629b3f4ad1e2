"""STAC items as providers write them, and the arrays that stackstac and odc-stac make of them."""

import json
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import odc.stac
import pystac
import pytest
import rasterio
import stackstac
from rasterio import Affine

import dlss_dask
from dlss_dask import InputError
from dlss_dask.inputs.opening import open_input
from dlss_dask.readers.detect import read_any
from dlss_dask.readers.identity import fingerprint
from dlss_dask.readers.request import Request
from tests import writers

COG = "image/tiff; application=geotiff; profile=cloud-optimized"
X, Y, SIDE = 499_980, 5_500_020, 24
BANDS = {
    "B01": ("coastal", 0.443, 60),
    "B11": ("swir16", 1.61, 20),
    "B02": ("blue", 0.49, 10),
    "B04": ("red", 0.665, 10),
    "B03": ("green", 0.56, 10),
}
COUNTS = {"B01": 1500, "B02": 2000, "B03": 2500, "B04": 3000, "B11": 4000, "SCL": 4}
REFLECTANCE = [0.1, 0.15, 0.2, 0.3]
GAINS = {"nodata": 0, "scale": 1e-4, "offset": -0.1}


def grid(metres):
    return Affine(metres, 0, X, 0, -metres, Y)


def asset(band, metres, name=None, **fields):
    side = SIDE * 10 // metres
    values = np.full((side, side), COUNTS[band], "u2")
    name = writers.geotiff(name or f"{band}_{metres}m.tif", values, grid(metres), "EPSG:32632")
    place = {"proj:shape": [side, side], "proj:transform": list(grid(metres))[:6]}
    return {"href": f"./{name}", "type": COG, "roles": ["data"], "gsd": metres, **place, **fields}


def item(assets, name="S2B_32UNA_20230601_0_L2A", **properties):
    return {
        "type": "Feature",
        "id": name,
        "geometry": None,
        "links": [],
        "assets": assets,
        "properties": {"datetime": "2023-06-01T10:00:00Z", "proj:epsg": 32632, **properties},
        "stac_version": "1.0.0",
        "stac_extensions": ["https://stac-extensions.github.io/projection/v1.1.0/schema.json"],
    }


def saved(content, name="item.json"):
    Path(name).write_text(json.dumps(content))
    return name


def eo(band):
    return {"name": band, "common_name": BANDS[band][0], "center_wavelength": BANDS[band][1]}


def extras():
    colours = [eo(band) for band in ("B04", "B03", "B02")]
    return {
        "visual": {"href": "absent.tif", "type": COG, "roles": ["data"], "eo:bands": colours},
        "thumbnail": {"href": "absent.jpg", "type": "image/jpeg", "roles": ["thumbnail"]},
        "AOT": {"href": "absent.tif", "type": COG, "roles": ["data", "reflectance"]},
        "SCL": asset("SCL", 20),
    }


def earth_search(**properties):
    assets = {}
    for band, (name, _, metres) in BANDS.items():
        described = {"eo:bands": [eo(band)], "raster:bands": [dict(GAINS)]}
        assets[f"{name}-jp2"] = {"href": "absent.jp2", "type": "image/jp2", **described}
        assets[name] = asset(band, metres, **described)
    return item(assets | extras(), **properties)


def planetary_computer(baseline="05.09"):
    assets = {band: asset(band, own[2], **{"eo:bands": [eo(band)]}) for band, own in BANDS.items()}
    return item(assets | extras(), **{"s2:processing_baseline": baseline})


def cdse():
    gains, assets = {"nodata": 0, "raster:scale": 1e-4, "raster:offset": -0.1}, {}
    for band, (name, centre, finest) in BANDS.items():
        bands = [{"name": band, "eo:common_name": name, "eo:center_wavelength": centre}]
        for metres in {60, 20, finest}:
            assets[f"{band}_{metres}m"] = asset(band, metres, bands=bands, **gains)
    assets |= {f"SCL_{metres}m": asset("SCL", metres) for metres in (60, 20)}
    return item(assets) | {"stac_version": "1.1.0"}


def spectrum(source, **options):
    cube = open_input(source, options)
    return cube.read(cube.whole)[-1, -1]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def web(tmp_path):
    """The folder's port on this machine, and each request's host, path and credentials."""
    seen = []

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            seen.append((self.headers["Host"], self.path, self.headers["Authorization"]))

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server.server_port, seen
        server.shutdown()


@pytest.mark.parametrize("provider", [earth_search, planetary_computer, cdse])
def test_sentinel_2_is_one_cube_from_every_provider(provider):
    cube = read_any(saved(provider()), Request())
    np.testing.assert_allclose(cube.read(cube.whole), np.tile(REFLECTANCE, (24, 24, 1)), 1e-5)
    assert cube.wavelengths.tolist() == [490, 560, 665, 1610]
    assert cube.stored_band_names == ("B02", "B03", "B04", "B11")
    assert cube.georeference.transform == grid(10)[:6]
    assert [(q.name, q.source.name) for q in cube.quality_layers] == [("SCL", "SCL_20m.tif")]


def test_an_offset_is_applied_only_where_the_counts_have_one():
    applied = earth_search(**{"earthsearch:boa_offset_applied": True})
    for content in (applied, planetary_computer("02.12")):
        np.testing.assert_allclose(spectrum(content), np.add(REFLECTANCE, 0.1), 1e-5)


def test_a_scale_in_both_item_and_file_is_applied_once():
    content = earth_search()
    del content["assets"]["green"]["raster:bands"]
    for band in ("B02", "B03"):
        with rasterio.open(f"{band}_10m.tif", "r+") as file:
            file.scales, file.offsets = [1e-4], [-0.1]
    np.testing.assert_allclose(spectrum(content), REFLECTANCE, 1e-5)


@pytest.mark.parametrize("name", ["S2B_32UNA_20230601_0_L2A", "another sensor"])
def test_the_fill_of_a_coarse_band_is_not_blended(name):
    content, values = earth_search() | {"id": name}, np.full((12, 12), 4000, "u2")
    values[:3] = 0
    writers.geotiff("B11_20m.tif", values, grid(20), "EPSG:32632")
    band = dlss_dask.open_cube(content).values[..., -1]
    assert np.isnan(band[:6]).all()
    np.testing.assert_allclose(band[6:], 0.3, 1e-5)


def test_landsat_from_usgs_states_no_gains():
    name, assets = "LC08_L2SP_044033_20210329_20210424_02_T1", {}
    for key, layer, centre in (
        ("lwir11", "ST_B10", 10.9),
        ("red", "SR_B4", 0.65),
        ("blue", "SR_B2", 0.48),
    ):
        bands = {"eo:bands": [{"common_name": key, "center_wavelength": centre}]}
        assets[key] = asset("B11", 30, f"{name}_{layer}.TIF", **bands)
    assets["qa_pixel"] = asset("SCL", 30, roles=["cloud", "cloud-shadow"])
    cube = read_any(item(assets, f"{name}_SR"), Request())
    np.testing.assert_allclose(cube.read(cube.whole)[0, 0], [4000 * 2.75e-5 - 0.2] * 2, 1e-5)
    assert [layer.name for layer in cube.quality_layers] == ["qa_pixel"]


def test_assets_without_metadata_are_ordered_by_their_numbers():
    keys = {"B11": "B11", "Fmask": "SCL", "VZA": "B01", "B8A": "B04", "B02": "B02"}
    content = item({key: asset(band, 30) for key, band in keys.items()}, "HLS.S30.T32UNA")
    assert spectrum(content).tolist() == [2000, 3000, 4000]


@pytest.mark.parametrize("where", ["asset", "item"])
def test_an_asset_of_several_bands_without_a_grid_of_its_own(where):
    values = np.tile(np.array([10, 20, 30], "i2"), (4, 4, 1))
    values[0, 0, 1] = -1
    with pytest.warns(rasterio.errors.NotGeoreferencedWarning):
        writers.geotiff("my scene.tif", values, None, None)
    bands = {"bands": [{"eo:center_wavelength": n / 2, "raster:scale": n} for n in (1, 2, 3)]}
    image = {"href": "my%20scene.tif", "nodata": -1, "proj:transform": list(grid(5))}
    content = (
        item({"image": image | bands}, "a")
        if where == "asset"
        else item({"image": image}, "a", **bands)
    )
    cube = open_input(saved(content), {})
    np.testing.assert_array_equal(cube.read(cube.whole)[0, :2], [[10, np.nan, 90], [10, 40, 90]])
    assert cube.wavelengths.tolist() == [500, 1000, 1500]
    assert cube.georeference.describe()["crs"] == "EPSG:32632"


def test_variable_chooses_assets():
    np.testing.assert_allclose(spectrum(earth_search(), variable="red,coastal"), [0.2, 0.05], 1e-5)
    with pytest.raises(InputError, match=r"no asset named 'nir'.*swir16"):
        spectrum(earth_search(), variable="red,nir")


def test_pystac_items_alone_and_as_a_list(tmp_path, monkeypatch):
    one = pystac.Item.from_file(tmp_path / saved(earth_search()))
    other = item({"B04": asset("B04", 10, "later.tif")}, "later")
    other = pystac.Item.from_file(tmp_path / saved(other, "later.json"))
    monkeypatch.chdir(tmp_path.parent)
    np.testing.assert_allclose(spectrum(one), REFLECTANCE, 1e-5)
    np.testing.assert_allclose(spectrum([one, other]), [*REFLECTANCE, 3000], 1e-5)


def test_what_is_not_an_item_is_refused_by_name(cli):
    catalog, items = pystac.Catalog("a", "b"), pystac.ItemCollection([earth_search()])
    collection = pystac.Collection("a", "b", pystac.Extent.from_dict(
        {"spatial": {"bbox": [[0, 0, 1, 1]]}, "temporal": {"interval": [[None, None]]}}
    ))  # fmt: skip
    for kind, thing in {
        "catalog": catalog,
        "collection": collection,
        "item collection": items,
    }.items():
        assert cli("info", saved(thing.to_dict())).refused(f"a STAC {kind},", "one of its items")
        with pytest.raises(InputError, match=f"a STAC {kind},"):
            spectrum(thing)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"href": "gone.tif"}, "red of .* is missing"),
        ({"href": None}, "not a valid STAC item"),
        ({"raster:bands": [{"scale": "much"}]}, "scale of red .* is no number"),
        ({"raster:bands": [{"scale": 0}]}, "unusable scale"),
        ({"raster:bands": [{}, {}]}, "describes 2 bands in red"),
        ({"href": "elsewhere.tif"}, "do not cover the same ground"),
    ],
)
def test_a_faulty_asset_is_refused(change, words):
    content = earth_search()
    writers.geotiff("elsewhere.tif", np.ones((24, 24), "u2"), grid(10), "EPSG:32633")
    content["assets"]["red"] |= change
    with pytest.raises(InputError, match=words):
        spectrum(content, variable="blue,red")


def test_signatures_reach_the_server_and_neither_store_nor_log(web, cli):
    port, seen = web
    content = earth_search()
    noise = np.random.default_rng(0).integers(2000, 4000, (24, 24), "u2")
    writers.geotiff("B02_10m.tif", noise, grid(10), "EPSG:32632")
    content["assets"]["red"]["href"] = f"http://127.0.0.1:{port}/B04_10m.tif?sig=SECRET1"
    url = f"http://127.0.0.1:{port}/{saved(content)}?sig=SECRET2"
    done = cli("convert", url, "out.zarr")
    assert done.status == 0 and "SECRET" not in done.out + done.err
    assert {"/B04_10m.tif?sig=SECRET1", "/B02_10m.tif?sig=SECRET2"} <= {path for _, path, _ in seen}
    stored = (file.read_bytes() for file in Path("out.zarr").rglob("*") if file.is_file())
    assert not any(b"SECRET" in content for content in stored)
    np.testing.assert_allclose(spectrum("out.zarr")[1:], REFLECTANCE[1:], 1e-5)

    before = fingerprint(open_input(url, {}))
    content["assets"]["red"]["href"] += "renewed"
    saved(content)
    assert fingerprint(open_input(url, {})) == before


def test_credentials_for_an_item_go_to_no_other_host(web):
    port, seen = web
    content, options = earth_search(), {"headers": {"Authorization": "Bearer token"}}
    content["assets"]["red"]["href"] = f"http://localhost:{port}/B04_10m.tif"
    spectrum(f"http://127.0.0.1:{port}/{saved(content)}", storage_options=options)
    sent = {(host.partition(":")[0], token) for host, _, token in seen}
    assert sent == {("127.0.0.1", "Bearer token"), ("localhost", None)}
    seen.clear()
    spectrum("item.json", storage_options=options)  # they can only be meant for its assets
    assert {token for _, _, token in seen} == {"Bearer token"}


@pytest.mark.parametrize("href", ["{}", "file://{}", "simplecache::file://{}", "local.vrt"])
def test_a_remote_item_reads_no_local_file(web, tmp_path, href):
    content, local = earth_search(), tmp_path / "B04_10m.tif"
    Path("local.vrt").write_text(
        '<VRTDataset rasterXSize="24" rasterYSize="24"><VRTRasterBand dataType="UInt16" band="1">'
        f"<SimpleSource><SourceFilename>{local}</SourceFilename></SimpleSource>"
        "</VRTRasterBand></VRTDataset>"
    )
    content["assets"]["red"]["href"] = href.format(local)
    with pytest.raises(InputError, match="asset red"):
        spectrum(f"http://127.0.0.1:{web[0]}/{saved(content)}")


def loadable(*dates):
    items = [pystac.Item.from_file(saved(earth_search(datetime=f"{d}T10:00:00Z"))) for d in dates]
    return [one.make_asset_hrefs_absolute() for one in items]


def stacked(*dates, **options):
    items = [one.to_dict() for one in loadable(*dates or ["2023-06-01"])]
    for one in items:
        one["properties"]["proj:epsg"] = 32632  # pystac renames it, and stackstac needs it
    return stackstac.stack(items, ["blue", "green", "red"], **options)


STEPS = {
    "whole": (lambda a: a, grid(10)),
    "sliced": (lambda a: a[..., 3:, 5:], grid(10) * Affine.translation(5, 3)),
    "coarsened by 2": (lambda a: a.coarsen(x=2, y=2).mean(), grid(20)),
    "coarsened by 3": (lambda a: a.coarsen(x=3, y=3).mean(), grid(30)),
    "coarsened by 4": (lambda a: a.coarsen(x=4, y=4).mean(), grid(40)),
    "every third": (lambda a: a[..., 1::3, 1::3], grid(30)),
    "south up": (lambda a: a.sortby("y"), Affine(10, 0, X, 0, 10, Y - 240)),
    "a Dataset": (lambda a: a.to_dataset("band"), grid(10)),
    "a median": (lambda a: a.median("time", keep_attrs=False), grid(10)),
}


@pytest.mark.parametrize("coordinates", ["topleft", "center"])
@pytest.mark.parametrize("step", STEPS)
def test_stackstac_lies_where_its_files_do(step, coordinates):
    change, expected = STEPS[step]
    cube = open_input(change(stacked(xy_coords=coordinates)), {}, lazy=True)
    np.testing.assert_allclose(cube.georeference.transform, expected[:6], rtol=0, atol=1e-6)
    assert cube.georeference.describe()["crs"] == "EPSG:32632"


def test_stackstac_without_coordinates_is_placed_unless_it_was_cut():
    array = stacked(xy_coords=False)
    assert open_input(array, {}, lazy=True).georeference.transform == grid(10)[:6]
    assert open_input(array[..., 2:, :], {}, lazy=True).georeference is None


@pytest.mark.parametrize("library", ["stackstac", "odc-stac"])
def test_one_date_of_a_series_is_exported_in_place(library):
    dates = "2023-06-01", "2023-06-11"
    series = stacked(*dates)
    if library == "odc-stac":
        series = odc.stac.load(loadable(*dates), ["blue", "green", "red"], chunks={})
    noise = np.random.default_rng(0).integers(2000, 4000, (24, 24), "u2")
    writers.geotiff("B02_10m.tif", noise, grid(10), "EPSG:32632")
    dlss_dask.segment(series.isel(x=slice(2, None)), "map.zarr", classes=2, time=dates[1])
    dlss_dask.export("map.zarr", "map.tif")
    with rasterio.open("map.tif") as file:
        assert (file.transform, file.crs) == (grid(10) * Affine.translation(2, 0), "EPSG:32632")


@pytest.mark.parametrize("factor", [1, 2, 3])
def test_odc_stac_has_centres(factor):
    loaded = odc.stac.load(loadable("2023-06-01"), ["blue", "green", "red"])
    coarse = loaded.coarsen(x=factor, y=factor).mean()
    for data in (coarse, coarse.to_array("band")):
        cube = open_input(data, {})
        assert cube.georeference.transform == grid(10 * factor)[:6]
        assert cube.georeference.describe()["crs"] == "EPSG:32632"


@pytest.mark.parametrize("stated, given", [(-9999, None), (None, -9999), (-9999, -9999)])
def test_the_fill_of_a_coarser_band_is_not_blended_with_data(stated, given):
    assets = {"red": asset("B04", 10), "nir": asset("B11", 20, "nir.tif")}
    coarse = np.full((SIDE // 2, SIDE // 2), 4000, "i2")
    coarse[:, 2] = -9999
    writers.geotiff("nir.tif", coarse, grid(20), "EPSG:32632", nodata=stated)
    row = dlss_dask.open_cube(item(assets, "any"), nodata=given).values[0, :, 1]
    np.testing.assert_array_equal(row, np.where(np.arange(SIDE) // 2 == 2, np.nan, 4000))
