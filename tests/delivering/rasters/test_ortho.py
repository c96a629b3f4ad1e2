"""`export --ortho`, checked against positions that are computed here."""

import json
import logging
import shutil

import h5py
import numpy as np
import pytest
import rasterio
import xarray as xr
from PIL import Image
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.rpc import RPC
from rasterio.warp import transform

import dlss_dask
from dlss_dask.delivering.rasters import orthorectification
from dlss_dask.delivering.rasters.map_grids import ortho_layout
from dlss_dask.delivering.rasters.orthorectification import fit_control_points
from dlss_dask.errors import InputError
from dlss_dask.store.result import Result
from dlss_dask.tiling import Window
from tests.scenes import fields, shared

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

SHAPE = (30, 36)
CUBE, _ = fields(SHAPE, classes=3, bands=6, size=(7, 9))
WINDOW = "5:27,8:33"
UTM = rasterio.Affine.translation(5e5, 4e6) @ rasterio.Affine.rotation(25)
UTM = UTM @ rasterio.Affine.scale(30, -30)


def degrees(west=10.0):
    """From pixels to longitude and latitude: turned, and square on the ground at 60° north."""
    turned = rasterio.Affine.scale(2e-3, 1e-3) @ rasterio.Affine.rotation(25)
    return rasterio.Affine.translation(west, 60) @ turned @ rasterio.Affine.scale(1, -1)


def apply(affine, cols, rows):
    a, b, c, d, e, f = affine[:6]
    return a * cols + b * rows + c, d * cols + e * rows + f


def centres(affine, shape=SHAPE):
    rows, cols = np.indices(shape) + 0.5
    return apply(affine, cols, rows)


def segmented(source, tmp_path, **options):
    return dlss_dask.segment(source, tmp_path / "s.zarr", classes=3, **options)


def check_placed(result, path, affine, corner=(0, 0), unplaced=None, epsg=4326):
    """Each cell shows the pixel that it lies in, and the whole swath is there."""
    with rasterio.open(dlss_dask.export(result, path, ortho=True)) as file:
        found, (x, y) = file.read(1), centres(file.transform, file.shape)
        assert file.crs.to_epsg() == epsg and file.nodata == 0 and file.colormap(1)
        cell = abs(file.transform.determinant)
    labels = result.labels.values * (True if unplaced is None else ~unplaced)
    cols, rows = apply(~affine, x, y)
    at = np.array([rows - corner[0], cols - corner[1]])
    clear = (np.abs(at - at.round()) > 0.05).all(axis=0)
    rows, cols = np.floor(at).astype(int) + 100
    assert np.array_equal(found[clear], np.pad(labels, 100)[rows, cols][clear])
    area = np.count_nonzero(labels) * abs(affine.determinant)
    assert np.count_nonzero(found) * cell == pytest.approx(area, rel=0.03)


def pictured(path, shape):
    """The map's own pixels in an exported PNG, where they are enlarged and beside a legend."""
    with Image.open(path) as image:
        height, width = map(int, image.text["Map"].split("x"))
        zoom = height // shape[0]
        assert (height, width) == (zoom * shape[0], zoom * shape[1])
        return np.array(image)[:height:zoom, :width:zoom]


def write_tiff(path, values=CUBE, **profile):
    height, width, count = values.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, count, dtype=values.dtype, **profile
    ) as f:
        f.write(values.transpose(2, 0, 1))
    return path


def write_envi(path, values, extra=""):
    values.astype("<f8").tofile(path)
    path.with_suffix(".hdr").write_text(
        "ENVI\nlines = {}\nsamples = {}\nbands = {}\n".format(*values.shape)
        + f"data type = 5\ninterleave = bip\nbyte order = 0\n{extra}\n"
    )
    return path


def swath(affine):
    lon, lat = centres(affine)
    coords = {"lon": (("y", "x"), (lon + 180) % 360 - 180), "lat": (("x", "y"), lat.T)}
    return xr.DataArray(CUBE, coords, ("y", "x", "band"))


def table_for(affine, grid):
    cols, rows = np.floor(apply(~affine, *centres(grid, (70, 70)))).astype(np.int32) + 1
    return cols * (cols > 0), rows * (rows > 0)  # some point past the scene's end


def write_emit(path, cut=0):
    grid = rasterio.Affine(2e-3, 0, 9.99, 0, -1e-3, 60.03)
    with h5py.File(path, "w") as file:
        file["reflectance"] = CUBE[cut:]
        file["location/glt_x"], file["location/glt_y"] = table_for(degrees(), grid)
        file["location/lon"], file["location/lat"] = np.array(centres(degrees()))[:, cut:]
        file.attrs.update(geotransform=grid.to_gdal(), spatial_ref=CRS.from_epsg(4326).to_wkt())
    return path


def test_emit_goes_through_its_table(tmp_path, cli):
    source = shared("products/emit_l2a/EMIT_L2A_RFL.nc")
    labels = segmented(source, tmp_path, tile=16, bands="0-5").labels.values
    assert cli("export", tmp_path / "s.zarr", tmp_path / "m.tif", "--ortho").status == 0
    with h5py.File(source) as emit, rasterio.open(tmp_path / "m.tif") as file:
        x, y = emit["location/glt_x"][...], emit["location/glt_y"][...]
        assert np.array_equal(file.read(1), np.pad(labels, (1, 0))[y, x])
        assert file.crs.to_epsg() == 4326
        assert np.allclose(file.transform.to_gdal(), emit.attrs["geotransform"], 0, 1e-12)


def test_a_raster_on_a_map_grid_is_no_layer_for_a_swath_of_its_shape(tmp_path):
    source = shared("products/emit_l2a/EMIT_L2A_RFL.nc")
    result = segmented(source, tmp_path, window="0:20,0:20", bands="0-5")
    placed = dlss_dask.export(result, tmp_path / "placed.tif", ortho=True)
    assert dlss_dask.open_cube(placed).shape == (20, 20, 1)
    with pytest.raises(InputError, match="sensor geometry"):
        dlss_dask.score(result, placed)
    with pytest.raises(InputError, match="sensor geometry"):
        dlss_dask.open_cube(source, window="0:20,0:20", mask=placed)
    own = dlss_dask.export(result, tmp_path / "own.tif")
    assert dlss_dask.score(result, own)["labels"]["oa"] == 1


def test_a_real_table_agrees_with_the_real_positions(tmp_path):
    (source,) = shared("formats/netcdf_emit_obs").glob("*.nc")
    result = segmented(source, tmp_path, window="100:130,60:96")
    assert result.attrs["geolocation"]["by"] == "a lookup table"
    layout = ortho_layout(Result.open(result, "segment"))
    found = layout.sources(Window(0, 0, *layout.shape))
    rows, cols = found[:, found[0] >= 0]
    with h5py.File(source) as emit:
        given = [emit[f"location/{name}"][...][rows + 100, cols + 60] for name in ("lon", "lat")]
    cells = layout.georeference.centre(*np.nonzero(found[0] >= 0))
    assert rows.size > 1000 and np.allclose(cells, given, 0, 1.2 * 5.42e-4)


def test_a_window_of_a_table_in_every_format_without_the_input(tmp_path, caplog):
    result = segmented(write_emit(tmp_path / "e.nc"), tmp_path, window=WINDOW)
    (tmp_path / "e.nc").unlink()
    assert result.attrs["geolocation"]["by"] == "a lookup table"
    for name in ("m.tif", "m.img"):
        check_placed(result, tmp_path / name, degrees(), (5, 8))
    with rasterio.open(tmp_path / "m.tif") as file:
        shown = file.read(1) > 0
    assert shown[[0, -1]].any(axis=1).all()
    for name in ("labels", "tile_labels", "confidence"):
        picture = dlss_dask.export(result, tmp_path / "m.png", map=name, ortho=True)
        assert np.array_equal(pictured(picture, shown.shape)[..., 3] > 0, shown)
    for name in ("c.tif", "c.img"):
        path = dlss_dask.export(result, tmp_path / name, map="confidence", ortho=True)
        with rasterio.open(path) as file:
            assert np.array_equal(file.read_masks(1) > 0, shown)
    with caplog.at_level(logging.INFO, "dlss_dask"):
        plain = dlss_dask.export(result, tmp_path / "m.tif")
    with rasterio.open(plain) as file:
        assert (file.shape, file.crs) == ((22, 25), None) and "--ortho" in caplog.text


def test_a_table_of_another_cut_gives_way_to_the_positions(tmp_path):
    result = segmented(write_emit(tmp_path / "e.nc", cut=10), tmp_path)
    check_placed(result, tmp_path / "m.tif", degrees(), (10, 0))


@pytest.mark.parametrize("west", [179.97, 179.9])
def test_coordinates_and_the_antimeridian(west, tmp_path, monkeypatch):
    monkeypatch.setattr(orthorectification, "_BLOCK", (8, 8))
    result = segmented(swath(degrees(west)), tmp_path, window=WINDOW)
    check_placed(result, tmp_path / "m.tif", degrees(west), (5, 8))


def test_packed_positions_with_holes_and_strays(tmp_path):
    lon, lat = (np.round(v / 1e-6).astype(np.int32) for v in centres(degrees()))
    unplaced = np.zeros(SHAPE, bool)
    unplaced[10:14, 10:20] = unplaced[20] = True
    lon[unplaced] = -999
    lon[:2], lat[:2], lat[25, 25] = 0, 0, 20_000_000
    unplaced[:2] = unplaced[25, 25] = True
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["S/Data Fields/radiance"] = CUBE
        for name, values in (("Longitude", lon), ("Latitude", lat)):
            file[f"Other/{name}"] = values // 2
            made = file.create_dataset(f"S/Geolocation Fields/{name}", data=values)
            made.attrs.update(scale_factor=1e-6, _FillValue=-999)
    result = segmented(tmp_path / "a.h5", tmp_path)
    check_placed(result, tmp_path / "m.tif", degrees(), unplaced=unplaced)


def sources_of(positions, crs):
    grid = orthorectification.OrthoGrid(
        lambda at: positions[:, *at.slices].copy(), positions.shape[1:], crs
    )
    return grid.sources(Window(0, 0, *grid.shape)), grid.georeference


def test_dropped_lines_stay_a_gap_and_jitter_leaves_none():
    rows, cols = np.indices(SHAPE) + 0.5
    found, _ = sources_of(np.array([cols, -rows - 4 * (rows > 12)]), None)
    assert found[0, :, 3].tolist() == [*range(12), *[-1] * 4, *range(12, 30)]
    roll, pitch = np.random.default_rng(0).uniform(-0.45, 0.45, (2, SHAPE[0], 1))
    found, _ = sources_of(np.array([cols + roll, pitch - rows]), None)
    assert (found[:, 3:-3, 3:-3] >= 0).all()


def test_a_swath_over_the_pole():
    x, y = centres(rasterio.Affine(1000, 0, -18e3, 0, -1000, 15e3))
    lonlat = np.reshape(transform("EPSG:3413", "EPSG:4326", x.ravel(), y.ravel()), (2, *SHAPE))
    found, place = sources_of(lonlat, "EPSG:4326")
    assert np.array_equal(found, np.indices(SHAPE)) and place.describe()["crs"] == "EPSG:3413"


def test_control_points_are_carried_or_applied(tmp_path):
    corners = [(0, 0), (0, 36), (30, 0), (30, 36)]
    points = [GroundControlPoint(r, c, *apply(UTM, c, r)) for r, c in corners]
    source = write_tiff(tmp_path / "a.tif", gcps=points, crs="EPSG:32610")
    result = segmented(source, tmp_path, window=WINDOW)
    check_placed(result, tmp_path / "m.tif", UTM, (5, 8), epsg=32610)
    for name in ("p.tif", "p.img"):
        with rasterio.open(dlss_dask.export(result, tmp_path / name)) as file:
            carried, crs = file.gcps
        assert [(p.row + 5, p.col + 8) for p in carried] == corners
        found = transform(crs or "EPSG:4326", "EPSG:32610", [carried[0].x], [carried[0].y])
        assert np.ravel(found) == pytest.approx([5e5, 4e6], abs=0.01)


@pytest.mark.parametrize("count", [3, 5])
def test_bent_control_points_are_met(count):
    rows, cols = np.mgrid[:count, :count].reshape(2, -1) * 100.0
    places = np.array([cols + rows**2 / 500, -rows]).T
    model = fit_control_points(np.column_stack([rows, cols, places]), None)
    assert np.allclose(model(np.array([rows, cols]).T), places, atol=1e-6)


def test_envi_geo_points(tmp_path):
    affine, corners = degrees(179.97), [(0.5, 0.5), (35.5, 0.5), (0.5, 29.5)]
    places = [(c + 1, r + 1, *apply(affine, c, r)) for c, r in corners]
    listed = ", ".join(f"{c}, {r}, {y}, {(x + 180) % 360 - 180}" for c, r, x, y in places)
    source = write_envi(tmp_path / "a.img", CUBE, f"geo points = {{{listed}}}")
    check_placed(segmented(source, tmp_path), tmp_path / "m.tif", affine)


def test_rpcs(tmp_path):
    inverse, one = ~degrees(), [1.0] + [0.0] * 19
    col, row = apply(inverse, 10, 60)
    rpcs = RPC(
        *(0, 100, 60, 1, one, [0, inverse.d, inverse.e] + [0] * 17, row - 0.5, 1),
        *(10, 1, one, [0, inverse.a, inverse.b] + [0] * 17, col - 0.5, 1),
    )
    result = segmented(write_tiff(tmp_path / "a.tif", rpcs=rpcs), tmp_path, window=WINDOW)
    check_placed(result, tmp_path / "m.tif", degrees(), (5, 8))
    with rasterio.open(dlss_dask.export(result, tmp_path / "p.tif")) as file:
        assert file.rpcs.line_off == pytest.approx(row - 5.5)


@pytest.mark.parametrize(("convention", "shift"), [("TOP_LEFT_CORNER", 0), ("PIXEL_CENTER", 0.5)])
def test_gdal_geolocation_arrays(convention, shift, tmp_path):
    rows, cols = (np.indices((10, 12)) + shift) * 3
    write_tiff(tmp_path / "xy.tif", np.dstack(apply(UTM, cols, rows)))
    with rasterio.open(write_tiff(tmp_path / "a.tif"), "r+") as file:
        tags = {"X_DATASET": "xy.tif", "Y_DATASET": "xy.tif", "X_BAND": 1, "Y_BAND": 2}
        tags |= {"PIXEL_STEP": 3, "LINE_STEP": 3, "GEOREFERENCING_CONVENTION": convention}
        file.update_tags(ns="GEOLOCATION", SRS="EPSG:32610", **tags)
    check_placed(segmented(tmp_path / "a.tif", tmp_path), tmp_path / "m.tif", UTM, epsg=32610)
    (tmp_path / "xy.tif").unlink()
    with pytest.raises(InputError, match=r"xy\.tif is not a file"):
        dlss_dask.export(segmented(tmp_path / "a.tif", tmp_path), tmp_path / "m.tif", ortho=True)


def test_aviris_files_beside_the_scene(tmp_path):
    source = write_envi(tmp_path / "ang_rdn_img", CUBE)
    write_envi(tmp_path / "ang_rdn_loc", np.dstack(centres(degrees())))
    check_placed(segmented(source, tmp_path), tmp_path / "m.tif", degrees())
    table = np.dstack(table_for(UTM, rasterio.Affine(30, 0, 499_800, 0, -30, 4_000_900)))
    info = "map info = {UTM, 1, 1, 499800, 4000900, 30, 30, 10, North, WGS-84}"
    write_envi(tmp_path / "ang_rdn_glt", table, info)
    with pytest.raises(InputError, match="not 30×36"):
        dlss_dask.export(segmented(source, tmp_path), tmp_path / "m.tif", ortho=True)
    table[(table > SHAPE[::-1]).any(axis=2)] = 0
    table[::2] *= -1
    write_envi(tmp_path / "ang_rdn_glt", table, info)
    check_placed(segmented(source, tmp_path), tmp_path / "m.tif", UTM, epsg=32610)


def test_the_same_segment_adds_what_a_store_lacks(tmp_path, cli):
    store, source = tmp_path / "s.zarr", swath(degrees())
    run = segmented(source, tmp_path).attrs["run"]
    for file in (store / ".zattrs", store / "_work/manifest.json"):
        attrs = json.loads(file.read_text())
        del attrs["geolocation"]
        file.write_text(json.dumps(attrs))
    assert cli("export", store, tmp_path / "m.tif", "--ortho").refused("same `segment` again")
    for _ in ("absent", "damaged"):
        shutil.rmtree(store / "_work" / run / "swath")
        result = segmented(source, tmp_path)
        assert result.attrs["run"] == run
        check_placed(result, tmp_path / "m.tif", degrees())
    assert cli("export", store, tmp_path / "m.csv", "--ortho").refused("Leave it out")


def test_a_grid_stays_and_too_few_points_are_refused(tmp_path, cli):
    store, target = tmp_path / "s.zarr", tmp_path / "m.tif"
    segmented(write_tiff(tmp_path / "a.tif", transform=UTM, crs="EPSG:32610"), tmp_path)
    assert "already" in cli("export", store, target, "--ortho").err
    points = [GroundControlPoint(n, n, n, n) for n in range(3)]
    source = write_tiff(tmp_path / "b.tif", gcps=points, crs="EPSG:32610")
    segmented(source, tmp_path, overwrite=True)
    assert cli("export", store, target, "--ortho").refused("not on one line")


def test_copies_keep_latitude_and_longitude(tmp_path):
    source = write_emit(tmp_path / "e.nc")
    opened = dlss_dask.open_cube(source, window=WINDOW)
    assert np.array_equal(opened.latitude, centres(degrees())[1][5:27, 8:33])
    result = segmented(opened, tmp_path)
    assert result.attrs["geolocation"]["by"] == "a lookup table"
    result = segmented(opened[2:], tmp_path, overwrite=True)
    check_placed(result, tmp_path / "m.tif", degrees(), (7, 8))
    dlss_dask.convert(source, tmp_path / "c.zarr", window=WINDOW)
    result = segmented(tmp_path / "c.zarr", tmp_path, overwrite=True)
    check_placed(result, tmp_path / "m.tif", degrees(), (5, 8))


def test_control_points_on_mars_are_not_put_on_the_earth(tmp_path, caplog):
    corners = [(0, 0), (0, 36), (30, 0), (30, 36)]
    points = [GroundControlPoint(r, c, 10 + c / 100, 20 - r / 100) for r, c in corners]
    source = write_tiff(tmp_path / "a.tif", gcps=points, crs="+proj=longlat +R=3396190")
    result = segmented(source, tmp_path)
    with rasterio.open(dlss_dask.export(result, tmp_path / "p.img")) as file:
        assert not file.gcps[0] and "A .tif does" in caplog.text
    with rasterio.open(dlss_dask.export(result, tmp_path / "p.tif")) as file:
        assert "3396190" in file.gcps[1].to_wkt()
