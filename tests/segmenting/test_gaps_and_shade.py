"""`fill_gaps` and `normalize` in stores: what is remembered, shown and refused."""

import json
from collections import Counter
from functools import partial

import numpy as np
import pytest
import rasterio
import xarray as xr

from dlss_dask import InputError, SceneDLSS, apply, segment, teach
from dlss_dask.delivering.class_statistics import class_spectra
from dlss_dask.delivering.figures.preview import Preview
from dlss_dask.evaluation.metrics import accuracy
from dlss_dask.readers.cube import Cube
from dlss_dask.segmenting import sizing
from dlss_dask.store.result import Result
from dlss_dask.workbench.rendering.map_tiles import Composite
from tests.scene.preprocessing.test_gap_filling import cloudy
from tests.scene.preprocessing.test_spectral_shapes import shaded
from tests.scenes import fields

CUBE, TRUTH = fields()
BOTH = {"classes": 4, "tile": 16, "fill_gaps": True, "normalize": "brightness"}
ANSWERS = np.where(np.random.default_rng(0).random(TRUTH.shape) < 0.02, TRUTH, 0)


def troubled(seed):
    """Shaded, with no pixel whole, a corner of nodata, and a patch that has only one band."""
    cube = cloudy(shaded(CUBE, seed), share=0.1, seed=seed)
    np.put_along_axis(cube, np.random.default_rng(seed).integers(12, size=(48, 60, 1)), np.nan, 2)
    cube[:4, :4] = cube[20:24, 22:26] = np.nan
    cube[20:24, 22:26, 0] = CUBE[20:24, 22:26, 0]
    return cube


@pytest.fixture(scope="module")
def taught(tmp_path_factory):
    store = tmp_path_factory.mktemp("both") / "store"
    segment(troubled(0), store, **BOTH)
    return store, teach(store, ANSWERS).load()


def test_every_map_covers_the_pixels_that_have_a_band_and_doubts_those_with_few(taught):
    result, some = taught[1], np.isfinite(troubled(0)).any(axis=2)
    for name in ("labels", "tile_labels", "taught_labels"):
        np.testing.assert_array_equal(result[name] > 0, some)
    assert accuracy(result.labels.values, TRUTH * some).oa > 0.95
    assert np.mean(result.taught_labels == TRUTH) > 0.95
    for name in ("confidence", "taught_confidence"):
        assert result[name][20:24, 22:26].median() < 0.7 * result[name].median()


def test_blocks_change_nothing(taught, tmp_path, monkeypatch):
    monkeypatch.setattr(sizing, "_FEWEST_BLOCKS", 1)
    whole = segment(troubled(0), tmp_path / "s", **BOTH)
    fitted = SceneDLSS(4, tile=16, fill_gaps=True, normalize="brightness").fit(troubled(0))
    assert whole.attrs["layout"] != taught[1].attrs["layout"]
    for name in ("labels", "confidence", "tile_labels"):
        np.testing.assert_array_equal(whole[name], taught[1][name])
    np.testing.assert_array_equal(whole.confidence, fitted.confidence_)


def test_workers_change_nothing(taught, tmp_path, client):
    result = segment(troubled(0), tmp_path / "s", client=client, **BOTH)
    for name in ("labels", "confidence", "tile_labels"):
        np.testing.assert_array_equal(result[name], taught[1][name])


def test_the_options_cost_no_further_reading(tmp_path, monkeypatch):
    windows, read = [], Cube.read
    monkeypatch.setattr(Cube, "read", lambda *given: windows.append(given[1]) or read(*given))
    cube, counts = cloudy(CUBE, share=0.05), []
    for options in ({"classes": 4, "tile": 16}, BOTH):
        segment(cube, tmp_path / str(len(counts)), tile_labels=False, **options)
        counts.append(Counter(windows))
        windows.clear()
    assert counts[0] == counts[1] and counts[0]


@pytest.mark.parametrize("option", ["fill_gaps", "normalize"])
def test_either_option_makes_a_format_that_version_0_2_refuses(tmp_path, option):
    def formats():
        files = (tmp_path / "s" / name for name in (".zattrs", "_work/manifest.json"))
        return {json.loads(file.read_text())["dlss_dask_format"] for file in files}

    run = partial(segment, CUBE, tmp_path / "s", classes=4, tile_labels=False)
    run(**{option: BOTH[option]})
    teach(tmp_path / "s", ANSWERS)
    assert formats() == {3}
    run(overwrite=True)
    assert formats() == {2}


def test_spectra_and_pictures_stay_in_the_inputs_units(taught):
    (store, result), cube = taught, troubled(0)
    for name in ("labels", "taught_labels"):
        means = [shaded(CUBE)[result[name] == k].mean(axis=0) for k in range(1, 5)]
        np.testing.assert_allclose(
            class_spectra(Result.open(store, "segment"), name), means, rtol=0.03
        )
    preview = Preview(Result.open(store, "segment"), 100)
    shown = Composite(preview).channels(preview.features, [7, 2, 4])
    assert np.nanmax(np.abs(shown / cube[..., [7, 2, 4]] - 1)) < 0.02


def test_apply_remembers_both(taught, tmp_path):
    result = apply(taught[0], 3 * troubled(1), tmp_path / "s")
    assert np.mean(result.taught_labels == TRUTH) > 0.95
    assert np.median(result.taught_confidence.values[20:24, 22:26]) < 0.7
    assert result.attrs["dlss_dask_format"] == 3
    with pytest.raises(InputError, match="--fill-gaps"):
        apply(taught[0], troubled(1), tmp_path / "t", fill_gaps=False)


def test_apply_fills_a_scene_with_other_bands_when_asked(tmp_path):
    def located(cube, first):
        wavelengths = 400.0 + 20 * np.arange(first, first + cube.shape[2])
        coords = {"wavelength": ("band", wavelengths, {"units": "nm"})}
        return xr.DataArray(cube, dims=("y", "x", "band"), coords=coords)

    source, store = located(shaded(CUBE)[..., :10], 0), tmp_path / "s"
    labels = segment(source, store, classes=4, normalize="brightness", tile_labels=False).labels
    result = apply(store, located(troubled(2)[..., 1:], 1), tmp_path / "t", fill_gaps=True)
    assert np.mean(result.labels == labels) > 0.9
    assert result.band.size == 9 and np.isfinite(result.class_spectrum).all()


def test_a_rerun_must_give_the_same_options(taught):
    for name, value in (("fill_gaps", False), ("normalize", None)):
        with pytest.raises(InputError, match=f"{name} was"):
            segment(troubled(0), taught[0], **BOTH | {name: value})


def test_a_store_from_before_the_options_is_complete_and_keeps_its_format(tmp_path):
    segment(CUBE, tmp_path / "s", classes=4, tile_labels=False)
    manifest = tmp_path / "s/_work/manifest.json"
    attrs, phases = json.loads(manifest.read_text()), []
    del attrs["parameters"]["fill_gaps"], attrs["parameters"]["normalize"]
    manifest.write_text(json.dumps(attrs))
    result = segment(CUBE, tmp_path / "s", classes=4, tile_labels=False, progress=phases.append)
    assert [one.phase for one in phases] == ["done"] and result.attrs["dlss_dask_format"] == 2


@pytest.mark.parametrize(("nodata", "files"), [(-9999, 1), (0, 1), (0, 3)])
def test_the_command_names_the_flag_and_then_fills(cli, tmp_path, nodata, files):
    cube, names = cloudy(CUBE, share=0.15), [tmp_path / f"{n}.tif" for n in range(files)]
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 5e6)}
    stored = np.nan_to_num(cube, nan=nodata).astype(np.int16).transpose(2, 0, 1)
    for name, part in zip(names, np.split(stored, files), strict=True):
        with rasterio.open(
            name, "w", "GTiff", 60, 48, len(part), dtype="int16", nodata=nodata, **place
        ) as file:
            file.write(part)
    words = "segment", *names, tmp_path / "s", "--classes", 4, "--no-tile-labels"
    if nodata:
        assert "--fill-gaps" in cli(*words).err
    assert "Filled the gaps" in cli(*words, "--fill-gaps", "--overwrite").err
    assert accuracy(xr.open_zarr(tmp_path / "s").labels.values, TRUTH).oa > 0.98
    assert cli(*words, "--fill-gaps", "--normalize", "brightness", "--dry-run").status == 0
