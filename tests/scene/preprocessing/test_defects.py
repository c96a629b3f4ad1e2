"""Faulty detector lines are repaired and noted, and ground is left alone."""

import logging

import numpy as np
import pytest

from dlss_dask import SceneDLSS, open_cube, segment
from dlss_dask.evaluation.metrics import accuracy, align_labels
from dlss_dask.scene import in_memory, steps
from dlss_dask.scene.preprocessing.defects import defect_notes
from dlss_dask.scene.preprocessing.repair import repaired
from dlss_dask.scene.preprocessing.survey_options import SurveyOptions
from dlss_dask.tiling import Window
from tests.scenes import SCENES, class_count, fields, real_scene, shared

both_ways = pytest.mark.parametrize("turned", [False, True], ids=["columns", "rows"])


def surveyed(cube, tile=32, repair=True):
    work = in_memory.MemoryWorkStore(cube, (tile, tile))
    work.run(steps.survey_phases("X", SurveyOptions(repair)))
    return work


def mended(cube, turned=False):
    """(pixels, notes), with the scene transposed in between if `turned`."""
    given = np.ascontiguousarray(cube.swapaxes(0, int(turned)), np.float32)
    work = surveyed(given)
    fixed = repaired(work, Window(0, 0, *given.shape[:2]), given)
    return fixed.swapaxes(0, int(turned)), defect_notes(work)


def ground(bands=12, shape=(64, 70)):
    return fields(shape, bands=bands)[0].astype(np.float32)


def noise(shape, size, seed=1):
    return np.random.default_rng(seed).normal(0, size, shape).astype(np.float32)


FAULTS = {
    "zero": (np.s_[:, 20, 3], lambda own: 0),
    "zero in all bands": (np.s_[:, 20], lambda own: 0),
    "zero at the scene's edge": (np.s_[:, 0, 3], lambda own: 0),
    "three across a tile's edge": (np.s_[:, 30:33, 2:6], lambda own: 0),
    "stuck at a likely value": (np.s_[:, 20, 3], lambda own: 3000),
    "missing": (np.s_[:, 20:22, 3], lambda own: np.nan),
    "saturated in all bands": (np.s_[:, 20:22], lambda own: 65535),
    "hot": (np.s_[:, 20, 3], lambda own: own + 2000),
    "three hot": (np.s_[:, 20:23, :4], lambda own: own * 2),
    "hot in all bands": (np.s_[:, 25], lambda own: own * 2),
    "noisy": (np.s_[:, 20, 3], lambda own: own + noise(own.shape, 5000)),
}


@both_ways
@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_line_is_filled_and_nothing_else_changes(fault, turned):
    clean, (at, spoil) = ground(), FAULTS[fault]
    clean[:9, :40] = np.nan
    cube, touched = clean.copy(), np.zeros(clean.shape, bool)
    cube[at], touched[at] = spoil(cube[at]), True
    cube[:9, :40] = np.nan
    fixed, notes = mended(cube, turned)
    assert len(notes) == 1 and ("row" if turned else "column") in notes[0]
    assert np.array_equal(fixed[~touched], clean[~touched], equal_nan=True)
    assert np.array_equal(np.isnan(fixed), np.isnan(clean))
    assert np.nanmean(np.abs(fixed - clean)[at]) < 40  # the noise is 25


@pytest.mark.parametrize("bands", [1, 3])
def test_dead_lines_that_cross_in_a_scene_of_few_bands(bands):
    clean = ground(bands)
    cube = clean.copy()
    cube[:, 20, 0] = cube[45, :, 0] = 0
    fixed, notes = mended(cube)
    assert len(notes) == 2 and np.abs(fixed - clean).max() < 150


@both_ways
@pytest.mark.parametrize("bands", [3, 12])
@pytest.mark.parametrize("kind", ["gain", "offset", "shared gain"])
def test_stripes_are_evened_out_and_a_road_among_them_stays(kind, bands, turned):
    clean = ground(bands)
    clean[:, 40] = np.linspace(900, 5200, bands) + noise((64, bands), 25)
    clean[:20, :10] = np.nan
    error = noise((70, 1 if kind == "shared gain" else bands), 0.03)
    cube = clean + 3000 * error if kind == "offset" else clean * (1 + error)
    fixed, notes = mended(cube, turned)
    assert len(notes) == 1 and "stripes" in notes[0]
    assert np.array_equal(fixed[:, 40], cube[:, 40])  # nothing shows the road's own stripe
    left, given = (np.nanstd(np.delete(x - clean, 40, axis=1)) for x in (fixed, cube))
    assert left < 0.5 * given


@both_ways
@pytest.mark.parametrize("bands", [3, 12, 60])
@pytest.mark.parametrize("kind", ["road", "painted road", "mixed road", "edge", "gap"])
def test_ground_and_nodata_are_no_defect(kind, bands, turned):
    cube = ground(bands)
    other = np.linspace(900, 5200, bands, dtype=np.float32) + noise((64, 70, bands), 25)
    if kind == "edge":
        cube[:, 40:] = other[:, 40:]
    else:
        lines = {"road": other[:, 40], "painted road": other[0, 0], "gap": np.nan}
        cube[:, 40] = lines.get(kind, (cube[:, 40] + other[:, 40]) / 2)
    fixed, notes = mended(cube, turned)
    assert not notes and np.array_equal(fixed, cube, equal_nan=True)


@pytest.mark.parametrize("name", SCENES)
def test_clean_real_scenes_need_no_repair(name):
    assert not defect_notes(surveyed(real_scene(name)[0].astype(np.float32)))


def test_blocks_do_not_matter_in_a_scene_of_several_stretches(monkeypatch):
    cube = ground(4, (40, 1100)) * (1 + noise((1100, 4), 0.03))
    cube[:, 511:513, 1] = cube[:, 1099, 2] = 0
    whole, notes = mended(cube)
    assert "columns 511-512 in band 1 " in notes[0] and "column 1099 in band 2 " in notes[1]
    monkeypatch.setattr(in_memory, "_TILES_IN_BLOCK", (1, 3))
    work = surveyed(cube)
    for block in work.layout.blocks:
        assert np.array_equal(repaired(work, block, cube[block.slices]), whole[block.slices])


def test_no_repair_if_turned_off_or_surveyed_by_release_1():
    cube, whole = ground(), Window(0, 0, 64, 70)
    cube[:, 20, 3] = 0
    old = surveyed(cube)
    del old.load("statistics")["repaired"]
    for work in (old, surveyed(cube, repair=False)):
        assert repaired(work, whole, cube) is cube and not defect_notes(work)


def test_segment_repairs_as_the_estimator_does_and_uses_the_inputs_numbers(tmp_path, caplog):
    clean, truth = fields((64, 70))
    cube = clean.copy()
    cube[:, 20, 5] = 0
    with caplog.at_level(logging.INFO, "dlss_dask"):
        found = segment(
            cube, tmp_path / "out", classes=4, tile=32, bands="2-11", window="0:64,4:70"
        )
    note = "Filled dead or hot column 20 in band 5 from the columns alongside."
    assert found.attrs["repairs"] == [note] and note in caplog.messages
    labels = found["labels"].values
    assert np.array_equal(labels, SceneDLSS(4, tile=32).fit(cube[:, 4:, 2:]).labels_)
    assert overall(labels, truth[:, 4:]) > 0.99
    means = [clean[:, 4:, 2:][labels == number].mean(axis=0) for number in (1, 2, 3, 4)]
    assert np.allclose(found["class_spectrum"], means, atol=2)
    tiles = found["tile_labels"].values
    assert np.mean(tiles[:, 16] == tiles[:, 17]) > 0.9


def overall(labels, truth):
    return accuracy(align_labels(labels, truth), truth).oa


@both_ways
@pytest.mark.parametrize(
    ("name", "least"), [("dead_columns/dead.tif", 0.95), ("sensor_faults/stripes.tif", 0.94)]
)
def test_accuracy_on_the_shared_files(name, least, turned):
    path = shared(f"products/{name}")
    cube = open_cube(path).transpose(..., "band").values.swapaxes(0, int(turned))
    truth = np.load(path.parent / "truth.npy").swapaxes(0, int(turned))
    assert mended(cube)[1]
    assert overall(SceneDLSS(class_count(truth)).fit(cube).labels_, truth) >= least


def test_the_slow_drift_of_stripes_merges_no_fields():
    cube, truth = real_scene("salinas_a")
    striped = cube * (1 + noise(cube.shape[1:], 0.03))
    assert overall(SceneDLSS(6).fit(striped).labels_, truth) >= 0.94


def test_fields_along_the_stripes_keep_their_difference():
    spectra = 3000 + 600 * np.sin(np.arange(60) / np.array([[9], [14]]))
    clean = spectra[np.arange(70) // 35] + noise((64, 70, 60), 20)
    fixed, notes = mended(clean * (1 + noise((70, 60), 0.03)))
    before, after = (x[:, :35].mean((0, 1)) - x[:, 35:].mean((0, 1)) for x in (clean, fixed))
    assert "stripes" in notes[0] and np.std(after - before) < 0.1 * np.std(before)
