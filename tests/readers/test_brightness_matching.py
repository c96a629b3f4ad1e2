"""The parts of a mosaic are matched in brightness from their overlaps."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dlss_dask import convert, score, segment
from dlss_dask.errors import InputError
from dlss_dask.readers.brightness_matching import is_matched, unmatched
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.identity import fingerprint, reading_settings
from dlss_dask.store.manifest import MANIFEST
from tests.readers.grids import grid, opened, values_of, write
from tests.scenes import fields, real_scene, shared

SPANS = ((0, 55), (45, 100), (90, 145))
TILT = np.linspace(0.97, 1.03, 20)


@pytest.fixture(scope="module")
def scene():
    return real_scene("indian_pines")[0][:96, :, 5:105:5].astype("float32")


def lines(folder, scene, gains=(1, 1.1, 0.9), spans=SPANS, spoil=None, **profile):
    """Files of the scene's columns, each with its own noise. `spoil` changes the second."""
    rng, files = np.random.default_rng(0), []
    for n, (gain, (left, right)) in enumerate(zip(gains, spans, strict=True)):
        values = scene[:, left:right] * np.float32(gain)
        values = (values + rng.normal(0, 10, values.shape)).astype(scene.dtype)
        values = spoil(values) if spoil and n == 1 else values
        files.append(write(folder / f"line{n}.tif", values, grid(left), **profile))
    return files


def notes(cube):
    return " ".join(cube.notes)


def misfit(cube, scene, cols=np.s_[55:90]):
    """The typical relative error of the worst band, in columns that only the second line has."""
    return np.nanmedian(np.abs(cube.read(cube.whole) / scene - 1)[:, cols], axis=(0, 1)).max()


def clouded(values, rows=55):
    values[:rows, :10] = values[:rows, -10:] = np.random.default_rng(1).normal(
        9000, 300, (rows, 10, 1)
    )
    return values


def shadowed(values):
    values[:30, :10] *= np.linspace(0.6, 0.3, 20, dtype="float32")
    return values


def holed(values):
    values[::2, :8] = values[:, :10, 3] = np.nan
    return values


@pytest.mark.parametrize("spoil", [None, clouded, shadowed, holed, lambda values: values + 300])
def test_lines_are_matched_to_the_middle_one(tmp_path, scene, spoil):
    cube = opened(lines(tmp_path, scene, (1, 1.1 * TILT, 0.9), spoil=spoil))
    assert misfit(cube, scene) < (0.025 if spoil is holed else 0.008)
    assert "matched to line0.tif" in notes(cube)


def test_a_misplaced_line_is_matched_or_left_alone(tmp_path, scene):
    for gain in (1, 1.1):
        files = lines(tmp_path, scene, (1, gain, 1), spoil=lambda v: np.roll(v, (2, 1), (0, 1)))
        cube = opened(files)
        assert is_matched(cube) == (gain != 1)
        assert misfit(cube, np.roll(scene, (2, 1), (0, 1))) < 0.008


@pytest.mark.parametrize("spoil", [None, clouded])
def test_parts_that_agree_are_left_exactly(tmp_path, scene, spoil):
    files = lines(tmp_path, scene.astype("int16"), (1, 1, 1), spoil=spoil)
    cube, plain = opened(files), opened(files, guess=False)
    assert cube.raster.dtype == "int16"
    assert (fingerprint(cube), reading_settings(cube)) == (
        fingerprint(plain),
        reading_settings(plain),
    )
    assert_array_equal(cube.read(cube.whole), plain.read(plain.whole))
    assert "Brightness" not in notes(cube)


def test_only_the_odd_part_changes_and_integers_do_not_overflow(tmp_path, scene):
    counts = (scene / scene.max() * 300).round()
    files = [
        write(tmp_path / f"{n}.tif", (counts[:, a:b] * g).clip(1, 255).astype("uint8"), grid(a))
        for n, ((a, b), g) in enumerate(zip(SPANS, (1, 1, 0.7), strict=True))
    ]
    read = values_of(files)
    assert_array_equal(read[:, :100], values_of(files, guess=False)[:, :100])
    assert_allclose(read[:, 100:], counts[:, 100:], rtol=0.02, atol=2)


def test_dark_dead_and_unlike_bands(tmp_path, scene):
    scene, rng = scene.copy(), np.random.default_rng(2)
    scene[..., :2], scene[..., 2] = 0, rng.normal(500, 100, scene.shape[:2])
    gain = np.where(np.arange(20) == 2, 1, 1.2)  # the third is a height
    read = values_of(lines(tmp_path, scene, (1, gain, 1), spoil=lambda v: v * (np.arange(20) > 0)))
    assert not read[:, 55:90, 0].any()
    assert 7 < read[:, 55:90, 1].std() < 11
    assert np.abs(read - scene)[..., 2:].mean() < 10


def test_order_bands_and_window_do_not_change_the_gains(tmp_path, scene):
    files = lines(tmp_path, scene, scale=0.5)
    read = values_of(files)
    alone = np.r_[0:45, 55:90, 100:145]
    assert_allclose(read[:, alone], scene[:, alone] / 2, atol=40)
    assert_array_equal(values_of(files[::-1])[:, alone], read[:, alone])
    assert_array_equal(values_of(files, bands="3-5", window="0:9,60:80"), read[:9, 60:80, 3:6])


def test_a_block_of_tiles_outvotes_one_false_overlap(tmp_path, scene):
    rng, files = np.random.default_rng(3), []
    for row in (0, 28, 56):
        for col in (0, 35, 70, 105):
            values = scene[row : row + 40, col : col + 44] * rng.uniform(0.8, 1.25)
            if (row, col) == (28, 35):
                values[10:30, :9] *= 0.6  # a shadow on most of one overlap
            files.append(write(tmp_path / f"{row}_{col}.tif", values.astype("f4"), grid(col, row)))
    ratios = values_of(files) / scene
    assert_allclose(ratios, ratios[0, 0, 0], rtol=0.01)


def test_parts_without_shared_ground_get_a_note(tmp_path, scene):
    cube = opened(lines(tmp_path, scene, spans=((0, 55), (45, 100), (100, 145))))
    assert "not matched between line2.tif and the other parts" in notes(cube)
    cube = opened(lines(tmp_path, scene, spoil=lambda values: clouded(values, 96)))
    assert not is_matched(cube)
    assert "not matched across the seams" in notes(cube)


@pytest.mark.parametrize("across", [True, False])
def test_a_chain_is_matched_unless_each_line_has_a_bright_side(tmp_path, scene, across):
    files = []
    for n, left in enumerate(range(0, 120, 15)):
        gain = np.linspace(0.9, 1.1, 24)[:, None] if across else 1.1**n
        values = (scene[:, left : left + 24] * gain).astype("f4")
        files.append(write(tmp_path / f"{n}.tif", values, grid(left)))
    cube = opened(files)
    assert (is_matched(cube), "BRDF" in notes(cube)) == (not across, across)


def test_mosaics_in_a_stack_and_given_nodata(tmp_path, scene):
    def filled(values):
        values[:70, :10] = 1234
        return values

    for name, bands in (("a", scene[..., :8]), ("b", scene[..., 8:])):
        lines(tmp_path / name, bands.astype("int16"), spoil=filled)
    cube = opened([tmp_path / "a", tmp_path / "b"], nodata=1234)
    assert misfit(cube, scene) < 0.008
    assert misfit(unmatched(cube), scene) > 0.09


def test_a_bounded_sample_is_read_once(tmp_path, monkeypatch):
    tall = fields((6000, 145), bands=20)[0]
    files, read, rows = lines(tmp_path, tall), Cube.read, []

    def counting(cube, window, stored=None):
        rows.extend([window.height] * (stored is None and window.width <= 10))
        return read(cube, window, stored)

    monkeypatch.setattr(Cube, "read", counting)
    cube = opened(files)
    assert 0 < sum(rows) < 0.03 * 3 * len(tall)
    copy = pickle.loads(pickle.dumps(cube))
    assert misfit(copy, tall) < 0.008


def test_reruns_never_mix_matched_and_unmatched_work(tmp_path, scene, caplog):
    files, store = lines(tmp_path, scene), tmp_path / "out.zarr"
    before = convert(files, store, guess=False, workers=1).cube.values
    with pytest.raises(InputError, match="is now matched"):
        convert(files, store, workers=1)

    manifest = json.loads((store / MANIFEST).read_text())
    del manifest["input_matched"]  # as version 0.2 wrote it
    (store / MANIFEST).write_text(json.dumps(manifest))
    assert_array_equal(convert(files, store, workers=1).cube, before)
    assert "Pass --overwrite to match them" in caplog.text

    assert_array_equal(convert(files, store, workers=1, overwrite=True).cube, values_of(files))
    with pytest.raises(InputError, match="was matched"):
        convert(files, store, guess=False, workers=1)


@pytest.mark.slow
def test_the_shared_flight_lines_are_mapped(tmp_path):
    folder = shared("situations/flight_lines")
    files = sorted(folder.glob("*.tif"))
    offsets = np.abs([piece.correction[1] for piece in opened(files).raster.pieces[1:]])
    assert not offsets[offsets < 1e-9].any()  # round-off would make each machine's run another
    segment(files, tmp_path / "out.zarr", classes=6, workers=1)
    assert score(tmp_path / "out.zarr", truth=folder / "truth.npy")["labels"]["oa"] >= 0.95
