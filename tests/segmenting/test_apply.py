"""Carrying a store's classes to another scene."""

import re
import shutil

import numpy as np
import pytest
import xarray as xr

from dlss_dask import (
    InputError,
    SceneDLSS,
    apply,
    ask,
    export,
    legend,
    report,
    score,
    segment,
    teach,
)
from dlss_dask.scene.transfer.band_resampling import Bands, match_bands, tell_bands_apart
from tests.scenes import fields, real_scene, shared

WAVELENGTHS = np.linspace(400, 990, 60)
CUBE, TRUTH = fields((96, 60), bands=60)
NAMES = np.array(["", "wheat", "water", "wood", "70"])
OLD, NEW = np.s_[:48], np.s_[48:]


def with_wavelengths(cube, wavelengths=WAVELENGTHS):
    coords = {"wavelength": ("band", wavelengths, {"units": "nm"})}
    return xr.DataArray(cube, dims=("y", "x", "band"), coords=coords)


def names_of(result):
    names = dict(zip(result.taught_class.values, result.taught_class_name.values, strict=True))
    return np.vectorize(names.get)(result.taught_labels.values)


@pytest.fixture(scope="module")
def taught(tmp_path_factory):
    path = tmp_path_factory.mktemp("apply") / "taught"
    segment(with_wavelengths(CUBE[OLD]), path, classes=4, tile_labels=False)
    teach(path, lambda *at: NAMES[TRUTH[at]], count=4, rounds=3)
    legend(path, color={"water": "navy"})
    return path


@pytest.mark.parametrize("light", [1, 1.15, 1e-4])
def test_the_legend_is_carried_whatever_the_light(taught, tmp_path, light):
    old = xr.open_zarr(taught)
    new = apply(taught, with_wavelengths(CUBE[NEW] * light), tmp_path / "new")
    assert (names_of(new) == NAMES[TRUTH[NEW]]).mean() > 0.99
    assert new.taught_class_color.equals(old.taught_class_color)
    assert new.attrs["applied"]["gain"] == pytest.approx(light, rel=0.02)
    assert new.attrs["applied"]["novel_share"] < 0.01
    assert np.abs(new.class_spectrum / light / old.class_spectrum - 1).max() < 0.02


def test_black_pixels_do_not_count_for_the_light(taught, tmp_path):
    cube = 1.15 * CUBE[NEW]
    cube[6:-6, 6:-6] = 0
    new, lit = apply(taught, cube, tmp_path / "new"), cube.any(axis=2)
    assert new.attrs["applied"]["gain"] == pytest.approx(1.15, rel=0.02)
    assert (names_of(new) == NAMES[TRUTH[NEW]])[lit].mean() > 0.9


def test_a_store_of_the_other_command_is_refused_as_that(taught, cli, scene):
    np.save("new.npy", CUBE[NEW])
    assert re.search(r"novel share +0\.\d%", cli("apply", str(taught), "new.npy", "new").out)
    assert cli("segment", "new.npy", "new", "--no-tile-labels").refused("made by `apply`")
    shutil.copytree(taught, "other")
    assert cli("apply", str(taught), "new.npy", "other").refused("made by `segment`")


@pytest.mark.parametrize("wanted", [np.arange(425, 990, 50.0), np.arange(603, 1200, 5.0)[::-1]])
def test_other_bands_are_resampled(taught, tmp_path, wanted):
    smooth = np.apply_along_axis(lambda s: np.interp(wanted, WAVELENGTHS, s), 2, CUBE[NEW])
    new = apply(taught, with_wavelengths(0.8 * smooth, wanted), tmp_path / "new")
    assert (names_of(new) == NAMES[TRUTH[NEW]]).mean() > 0.97
    report(new, tmp_path / "report.html")
    again = apply(new, with_wavelengths(CUBE[NEW]), tmp_path / "again")
    assert (names_of(again) == NAMES[TRUTH[NEW]]).mean() > 0.97


def test_what_cannot_be_matched_is_refused_before_a_store_is_made(taught, tmp_path):
    for scene, message in (
        (with_wavelengths(CUBE, WAVELENGTHS + 1000), "covers 400 to 990 nm, the new 1400 to 1990"),
        (CUBE[..., :30], "60 bands and the new one 30"),
    ):
        with pytest.raises(InputError, match=message):
            apply(taught, scene, tmp_path / "new")
    with pytest.raises(InputError, match="overlaps"):
        apply(taught, CUBE, taught, overwrite=True)
    assert not (tmp_path / "new").exists()


def test_a_stack_of_dates_keeps_its_dates_apart(tmp_path):
    (cube, truth), stack = fields((96, 60), bands=12), np.tile([490.0, 560, 665, 840], 3)
    old = segment(with_wavelengths(cube[OLD], stack), tmp_path / "old", tile_labels=False)
    teach(old, lambda *at: truth[at], count=4, rounds=3)
    later = cube[NEW].astype(float)
    later[..., 1] = np.nan
    new = apply(old, with_wavelengths(later, stack + 2), tmp_path / "new")
    assert (new.taught_labels == truth[NEW]).mean() > 0.99
    for other in (stack[:4], stack[:8], np.sort(stack)):
        with pytest.raises(InputError, match="stack of dates"):
            apply(old, with_wavelengths(later[..., : other.size], other), tmp_path / "other")


def test_dates_from_twin_satellites_are_a_stack_too():
    a, b = [492.4, 559.8, 664.6, 832.8], [492.1, 559.0, 664.9, 832.9]
    for dates in ((a + b, b + a), (a + b + a, b + b + a)):
        source, target = (Bands(np.arange(len(one)), len(one), np.array(one)) for one in dates)
        np.testing.assert_array_equal(match_bands(source, target).order, source.numbers)


@pytest.mark.parametrize(
    "wavelengths",
    [
        [550.0],
        [443.0, 482, 561, 655, 865, 1609, 2201, 590, 1373, 10895, 12005],  # Landsat 8
        np.r_[420:1000:6.5, 900:2450:10],  # two detectors that overlap
        np.arange(400, 900, 0.3).round(),
        1e7 / np.arange(400, 5000, 2),
        np.random.default_rng(0).permutation(WAVELENGTHS),
    ],
)
def test_the_bands_of_one_date_are_no_stack(wavelengths):
    assert tell_bands_apart(np.array(wavelengths))


def test_every_second_band_covers_the_whole_range():
    every, second = (
        Bands(np.arange(60), 60, WAVELENGTHS),
        Bands(np.arange(30), 30, WAVELENGTHS[::2]),
    )
    assert match_bands(every, second).share == match_bands(second, every).share == 1


def test_a_broad_band_is_the_mean_of_the_narrow_ones_within_it():
    narrow, broad = np.arange(400.0, 1000, 10), np.array([480.0, 560, 660, 830, 1650])
    match = match_bands(Bands(np.arange(60), 60, narrow), Bands(np.arange(5), 5, broad))
    np.testing.assert_allclose(narrow @ match.source, broad @ match.target)
    assert (match.source > 0).sum(axis=0).min() >= 5 and match.source.shape == (60, 4)


def test_a_new_material_is_marked_and_can_be_taught_without_the_old_store(taught, cli, scene):
    shutil.copytree(taught, "old")
    cube, strange = CUBE[NEW].copy(), np.zeros((48, 60), bool)
    strange[10:30, 20:45] = True
    cube[strange] = np.random.default_rng(0).normal(np.linspace(1000, 5000, 60), 25, (500, 60))
    np.save("new.npy", cube)
    done = cli("apply", "old", "new.npy", "new", "--json")
    assert done.data["novel_share"] == pytest.approx(strange.mean(), abs=0.04)
    assert "unlike anything taught" in done.err
    assert cli("apply", "old", "new.npy", "new", "--json").data == done.data
    legend("old", rename={"wood": "forest"})
    assert cli("apply", "old", "new.npy", "new").refused("taught store", "--overwrite")
    shutil.rmtree("old")
    export("new", "novelty.tif", map="novelty")
    expected = np.where(strange, "roof", NAMES[TRUTH[NEW]])
    assert any(strange[pixel] for pixel in ask("new", count=2))
    result = teach("new", lambda *at: expected[at], count=3, rounds=2)
    assert (names_of(result) == expected).mean() > 0.98
    assert result.attrs["applied"]["novel_share"] < 0.03
    legend("new", rename={"wood": "wheat"}, delete="water")
    assert set(names_of(teach("new")).ravel()) == {"wheat", "70", "roof"}


def test_clusters_are_carried_as_the_estimator_predicts_them(tmp_path, client):
    cube = real_scene("indian_pines")[0][:60, :100, ::4]
    fitted = SceneDLSS(5, tile=20).fit(cube[:, :60])
    np.testing.assert_array_equal(fitted.predict(cube[:, :60]), fitted.labels_)
    old = segment(cube[:, :60], tmp_path / "old", classes=5, tile=20, tile_labels=False)
    new = apply(old, cube[:, 60:], tmp_path / "new", client=client)
    np.testing.assert_array_equal(new.labels, fitted.predict(cube[:, 60:]))
    np.testing.assert_array_equal(new.taught_labels, new.labels)
    assert new.taught_class_name.values.tolist() == old.class_name.values.tolist()
    with pytest.raises(InputError, match="expecting 50"):
        fitted.predict(cube[..., :9])


@pytest.mark.slow
def test_salami_on_another_day(tmp_path):
    cube, truth = real_scene("salami")
    segment(cube, tmp_path / "old", tile_labels=False)
    teach(tmp_path / "old", lambda *at: truth[at], count=2, rounds=5, mask=truth > 0)
    later = shared("second_date/salami_day6")
    new = apply(tmp_path / "old", later / "cube.npy", tmp_path / "new")
    assert score(new, later / "truth.npy")["taught_labels"]["oa"] >= 0.95


def test_the_batch_of_apply_is_not_withdrawn_in_vain(taught, cli, scene):
    np.save("new.npy", CUBE[NEW])
    apply(taught, "new.npy", "new")
    for batch in ("last", "1", "apply"):
        assert cli("teach", "new", "--withdraw", batch).refused("from `apply`", "--overwrite")
    with pytest.raises(InputError, match="from `apply`"):
        teach("new", {(0, 0): "roof"}, withdraw="last")
    assert [batch["withdrawn"] for batch in legend("new")["batches"]] == [False]
    teach("new", {(0, 0): "roof"})
    assert "roof" not in teach("new", withdraw="last").taught_class_name.values
    teach("new", {(0, 0): "road"})
    again = segment("new.npy", "new", classes=4, tile_labels=False, overwrite=True)
    assert again.taught_class_name.values.tolist() == ["road"]
