"""Stacks, mosaics and folders."""

import pickle
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.merge import merge
from rasterio.warp import reproject

from dlss_dask import convert, open_cube
from dlss_dask.engine import phase_runner
from dlss_dask.errors import InputError
from dlss_dask.readers.identity import fingerprint
from dlss_dask.readers.stacks_and_mosaics import with_nodata
from dlss_dask.tiling import Grid
from tests.readers.grids import grid, noise, opened, values_of, write
from tests.scenes import fields


def warped(path, cube):
    """GDAL's nearest neighbour on the cube's grid."""
    with rasterio.open(path) as file:
        out = np.full((file.count, *cube.shape), np.nan)
        place = rasterio.Affine(*cube.georeference.transform)
        source = rasterio.band(file, file.indexes)
        reproject(source, out, dst_transform=place, dst_crs=file.crs, dst_nodata=np.nan)
    return out.transpose(1, 2, 0)


def in_blocks(cube):
    out = np.empty((*cube.shape, cube.bands.size), cube.float_type)
    for block in Grid.of_tiles(cube.shape, (7, 11)):
        out[block.slices] = cube.read(block)
    return out


def test_a_stack_keeps_order_and_each_files_meaning(tmp_path):
    coarse, fine = noise((8, 10, 2), 1, "int16"), noise((24, 30, 1), 2, "float32")
    coarse[0, 0, 1], fine[9, 9], fine[10, 10] = -1, -3.4e38, -1
    a = write(tmp_path / "a.tif", coarse, grid(size=30), nm=(900, 950), scale=0.5, nodata=-1)
    b = write(tmp_path / "b.tif", fine, nm=(500,), nodata=-3.4e38)
    cube = opened([a, b])
    fine[9, 9] = np.nan
    enlarged = warped(a, cube)
    enlarged[enlarged == -1] = np.nan
    assert_array_equal(in_blocks(cube), np.dstack([enlarged / 2, fine]))
    assert cube.wavelengths.tolist() == [900, 950, 500]
    assert "resampled" in " ".join(cube.notes)


def test_zero_is_nodata_only_in_the_whole_stack(tmp_path):
    values = noise((9, 9, 3))
    values[0], values[4, 4, 1:] = 0, 0
    files = [write(tmp_path / f"{b}.tif", values[..., b], nodata=0) for b in range(3)]
    read = values_of(files)
    assert np.isnan(read[0]).all()
    assert_array_equal(read[1:], values[1:])


def test_bad_bands_keep_their_places(tmp_path):
    files = [write(tmp_path / f"{n}.tif", noise((6, 6, 3), n)) for n in range(2)]
    with rasterio.open(files[0], "r+") as file:
        file.update_tags(2, bbl=0)
    assert opened(files).bands.tolist() == [0, 2, 3, 4, 5]
    assert_array_equal(values_of(files), np.dstack([values_of(file) for file in files]))


def test_a_band_file_that_is_marked_bad_is_left_out(tmp_path):
    values = noise((6, 6, 3))
    files = [write(tmp_path / f"{band}.tif", values[..., band]) for band in range(3)]
    with rasterio.open(files[1], "r+") as file:
        file.update_tags(1, bbl=0)
    assert_array_equal(values_of(files), values[..., ::2])


def test_tiles_give_rasterios_mosaic(tmp_path):
    files = []
    for n, corner in enumerate([(0, 0), (14, 5), (-9, 30)]):
        values = noise((20, 20, 3), n)
        values[:, -3:] = 9999
        files.append(write(tmp_path / f"{n}.tif", values, grid(*corner), nodata=9999))
    expected, transform = merge(files, masked=True)
    cube = opened(files)
    assert cube.georeference.transform == tuple(transform)[:6]
    assert_array_equal(in_blocks(cube), expected.astype(float).filled(np.nan).transpose(1, 2, 0))


@pytest.mark.parametrize(
    "grids",
    [
        (grid(), grid(10.3, 4.6)),
        (grid(size=10.7), grid(10.1, 4.2)),
        (grid(turn=31), grid(9.1, 2.3, 10.3, -12)),
    ],
)
def test_lines_off_the_grid_are_resampled_as_gdal_does(tmp_path, grids):
    files = [
        write(tmp_path / f"{n}.tif", noise((30, 18, 3), n), place, scale=n + 1, nodata=1)
        for n, place in enumerate(grids)
    ]
    cube = opened(files)
    first, second = (warped(file, cube) for file in files)
    assert_array_equal(in_blocks(cube), np.where(np.isnan(first), 2 * second, first))


def test_a_pixel_comes_whole_from_one_part(tmp_path):
    one, two = noise((10, 10, 4), 1, "float32"), noise((10, 10, 4), 2, "float32")
    one[..., 3] = two[..., 3] = one[2, 7, 0] = np.nan
    read = values_of([write(tmp_path / "a.tif", one), write(tmp_path / "b.tif", two, grid(5))])
    assert_array_equal(read[2, 7], two[2, 2])
    assert_array_equal(read[3, 7], one[3, 7])


def test_fill_does_not_cover_the_next_line(tmp_path):
    scene = fields()[0]
    left = scene[:, :40].copy()
    left[:, 30:] = -9999
    files = [write(tmp_path / "a.tif", left), write(tmp_path / "b.tif", scene[:, 25:], grid(25))]
    told = with_nodata(opened(files, guess=False), (-9999.0,))
    assert_array_equal(told.read(told.whole), scene)
    assert_array_equal(values_of(files), scene)


def test_bands_and_tiles_together(tmp_path):
    scene = noise((10, 20, 2))
    files = [
        write(tmp_path / f"t{col}_B{b + 1}.tif", scene[:, col : col + 10, b], grid(col))
        for b in range(2)
        for col in (0, 10)
    ]
    assert_array_equal(values_of(files), scene)
    assert_array_equal(values_of(tmp_path), scene)
    with pytest.raises(InputError, match="differ in bands"):
        opened([files[0], files[3]])


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ({"crs": "EPSG:32611"}, "differ in CRS: EPSG:32610 and EPSG:32611"),
        ({"transform": grid(5), "nm": (500, 640)}, "wavelengths differ"),
        ({"transform": grid(5), "values": noise((8, 8, 3))}, "2 and 3 bands"),
        ({"transform": grid(9000, 9000)}, "too far apart"),
    ],
)
def test_what_cannot_be_joined_is_refused(tmp_path, other, cause):
    first = write(tmp_path / "a.tif", noise((8, 8, 2)), nm=(500, 600))
    second = write(tmp_path / "b.tif", **{"values": noise((8, 8, 2))} | other)
    with pytest.raises(InputError, match=cause):
        opened([first, second])


def test_repeats_and_unplaced_shapes_are_refused(tmp_path):
    data = write(tmp_path / "a.img", noise((8, 8, 2)), driver="ENVI")
    with pytest.raises(InputError, match="given twice"):
        opened([data, tmp_path / "a.hdr"])
    np.save(tmp_path / "b.npy", noise((9, 8, 2)))
    with pytest.raises(InputError, match=r"b\.npy has no georeference"):
        opened([data, tmp_path / "b.npy"])


def test_the_fingerprint_covers_parts_order_and_reading(tmp_path):
    a, b = (write(tmp_path / f"{n}.tif", noise((8, 8, 2), n), grid(4 * n)) for n in range(2))
    prints = [fingerprint(opened([a, b])), fingerprint(opened([b, a]))]
    assert fingerprint(opened([a, b])) == prints[0]
    prints.append(fingerprint(with_nodata(opened([a, b]), (11.0,))))
    write(b, noise((8, 8, 2), 5), grid(4))
    assert len({*prints, fingerprint(opened([a, b]))}) == 4


def test_held_parts_are_staged_for_workers(tmp_path, client, monkeypatch):
    scene = fields((96, 120), bands=24)[0]
    whole = write(tmp_path / "whole.tif", scene)
    array = open_cube(whole)
    parts = [
        array[:, :50, :10].compute(),
        array[:, :50, 10:] + 0,
        write(tmp_path / "right.tif", scene[:, 40:], grid(40)),
    ]
    seen, staged_cube = SimpleNamespace(), phase_runner.staged_cube

    def watched(*arguments):
        seen.cube = staged_cube(*arguments)
        return seen.cube

    monkeypatch.setattr(phase_runner, "staged_cube", watched)
    convert(parts, tmp_path / "a.zarr", client=client)
    assert_array_equal(values_of(tmp_path / "a.zarr"), scene)
    assert len(pickle.dumps(seen.cube)) < 20_000


def test_a_folder_of_band_files_is_in_natural_order(tmp_path):
    scene = noise((8, 8, 4))
    for b, name in enumerate(["B2", "B8", "B8A", "B10"]):
        write(tmp_path / "in" / f"cloud_forest_{name}.tif", scene[..., b])
    write(tmp_path / "in" / "cloud_forest_QA.tif", scene[..., 0])
    (tmp_path / "in" / "LICENSE").write_text("Free to use.")
    convert(tmp_path / "in", tmp_path / "in" / "out.zarr", bands="0-1", workers=1)
    assert_array_equal(values_of(tmp_path / "in"), scene)
    shutil.rmtree(tmp_path / "in" / "out.zarr")
    assert_array_equal(values_of(shutil.make_archive(tmp_path / "z", "zip", tmp_path, "in")), scene)
    (tmp_path / "in" / "cloud_forest_B3.tif").write_bytes(b"II*\0")
    with pytest.raises(InputError, match=r"B3\.tif"):
        opened(tmp_path / "in")


def test_a_folder_gives_its_one_scene_or_lists_them(tmp_path):
    with pytest.raises(InputError, match="no scene"):
        opened(tmp_path)
    scene = noise((8, 8, 5))
    write(tmp_path / "line", scene, driver="ENVI")
    write(tmp_path / "line_obs", scene[..., :3], driver="ENVI")
    write(tmp_path / "rgb.png", scene[..., :3].astype("uint8"), driver="PNG")
    write(tmp_path / "dem.tif", scene[..., 0])
    assert_allclose(values_of(tmp_path), scene)
    assert "dem.tif" in opened(tmp_path).notes[-1]
    write(tmp_path / "other.tif", scene)
    with pytest.raises(InputError, match=r"more than one scene.*other\.tif \(8×8×5\)"):
        opened(tmp_path)


def test_a_time_step_is_chosen_in_each_of_several_inputs():
    values = noise((3, 6, 5, 4))
    parts = [xr.DataArray(half, dims=("time", "y", "x", "band")) for half in np.split(values, 2, 3)]
    assert_array_equal(open_cube(parts, time=1), values[1])
    with pytest.raises(InputError, match="no time axis"):
        open_cube([part[0] for part in parts], time=1)


def test_nodata_reaches_the_mosaics_in_a_stack(tmp_path):
    scene = noise((6, 15, 4), dtype="int16")
    for name, bands in (("a", scene[..., :2]), ("b", scene[..., 2:])):
        left = bands[:, :10].copy()
        left[:, 7:] = -9999
        write(tmp_path / name / "1.tif", left)
        write(tmp_path / name / "2.tif", bands[:, 5:], grid(5))
    assert_array_equal(
        values_of([tmp_path / "a", tmp_path / "b"], nodata=-9999, guess=False), scene
    )


def test_nodata_replaces_every_fill_value():
    values = np.arange(1, 7, dtype="int16").reshape(2, 3)
    fills = {"a": {"_FillValue": 1, "missing_value": 2}, "b": {"_FillValue": 3, "missing_value": 4}}
    both = xr.Dataset({name: (("y", "x"), values, attrs) for name, attrs in fills.items()})
    expected = np.dstack([np.where(values == 6, np.nan, values)] * 2)
    assert_array_equal(values_of(both, variable="a,b", nodata=6, guess=False), expected)
    parts = [both[name].expand_dims("band") for name in fills]
    assert_array_equal(values_of(parts, nodata=6, guess=False), expected)
