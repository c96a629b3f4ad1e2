"""DESIS scenes, and lab captures with their references."""

import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import pytest

from dlss_dask import open_cube
from dlss_dask.errors import InputError
from dlss_dask.readers.identity import fingerprint, reading_settings
from tests import writers
from tests.readers.delivered import accuracy, opened, product
from tests.scenes import fields

pytestmark = pytest.mark.usefixtures("scene")
TRUE = fields()[0] / 5000
DARK = np.random.default_rng(0).integers(90, 110, (1, 60, 12)).astype("u2")
WHITE = DARK + np.linspace(9000, 20_000, 720).reshape(1, 60, 12).astype("u2")
COUNTS = (DARK + TRUE * (WHITE - DARK)).round().astype("u2")


def assert_reflectance(source, expected=TRUE, **options):
    np.testing.assert_allclose(open_cube(source, **options), expected, atol=1e-3)


def capture(scene="capture/7", white="capture/WHITEREF_7", dark="capture/DARKREF_7"):
    Path("a/capture").mkdir(parents=True, exist_ok=True)
    lines = np.concatenate([WHITE - 5, WHITE + 5])
    for name, values in ((scene, COUNTS), (white, lines), (dark, DARK)):
        writers.envi(f"a/{name}.raw", values, "bil")
    return f"a/{scene}.hdr"


@pytest.mark.parametrize("names", [(), ("raw", "whiteReference", "darkReference")])
def test_references_are_found(names):
    path = capture(*names)
    assert_reflectance("a")
    assert_reflectance(path, TRUE[5:9, 7:30, 2:5], window="5:9,7:30", bands="2-4")
    assert_reflectance(path, COUNTS, guess=False)


def test_a_stack_of_captures_says_that_it_holds_counts():
    paths = [capture(), capture("capture/8", "capture/WHITEREF_8", "capture/DARKREF_8")]
    assert "references beside the stacked captures are not applied" in opened(paths).notes[-1]
    assert "references" not in " ".join(opened(paths, guess=False).notes)


def test_references_count_in_the_fingerprint():
    before = fingerprint(opened(path := capture()))
    writers.envi("a/capture/DARKREF_7.raw", DARK + 1, "bil")
    assert fingerprint(opened(path)) != before
    assert reading_settings(opened(COUNTS, white=WHITE)) != reading_settings(
        opened(COUNTS, white=WHITE + 1)
    )


def test_what_is_calibrated_or_a_reference_is_left_alone():
    capture("raw", "whiteReference", "darkReference")
    assert_reflectance("a/darkReference.hdr", DARK)
    assert_reflectance(writers.envi("a/result.img", TRUE.astype("f4")))
    assert_reflectance(writers.envi("a/raw_rf.img", COUNTS), COUNTS)
    with pytest.raises(InputError, match="reflectance already"):
        opened(TRUE, white=WHITE)
    with pytest.raises(InputError, match="swapped"):
        opened(COUNTS, white=DARK, dark=WHITE)
    with pytest.raises(InputError, match="59 columns"):
        opened(COUNTS, white=WHITE[:, 1:])


@pytest.mark.parametrize("wrap", [np.asarray, lambda values: da.from_array(values, (20, 25, 5))])
def test_given_lines_frames_and_spectra(wrap):
    assert_reflectance(wrap(COUNTS), white=WHITE[0], dark=DARK)
    frame = WHITE + np.arange(48, dtype="u2")[:, None, None] * 100
    np.save("frame.npy", frame)
    assert_reflectance(
        wrap(COUNTS), (COUNTS / frame)[3:, 4:], white="frame.npy", window="3:48,4:60"
    )
    assert_reflectance(wrap(COUNTS), COUNTS / WHITE[0, 0], white=WHITE[0, 0])


def test_dead_elements_give_no_infinities():
    white = WHITE.copy()
    white[0, 9, 3], white[0, 20, 4] = 0, DARK[0, 20, 4]
    assert_reflectance(COUNTS, white=white, dark=DARK)
    assert "2 elements" in " ".join(opened(COUNTS, white=white, dark=DARK).notes)


def test_the_shared_capture():
    assert product("specim_capture").product == "lab capture"
    assert accuracy("specim_capture/capture/101.hdr") >= 0.95


def test_desis_without_its_header():
    Path("d").mkdir()
    writers.geotiff("d/DESIS-HSI-L2A-DT1-SPECTRAL_IMAGE.tif", COUNTS)
    band = (
        "<band><wavelengthCenterOfBand>{}</wavelengthCenterOfBand><gainOfBand>2</gainOfBand>"
        "<offsetOfBand>1</offsetOfBand></band>"
    )
    xml = Path("d/DESIS-HSI-L2A-DT1-METADATA.xml")
    xml.write_text(f"<hsi_doc>{''.join(map(band.format, range(400, 412)))}</hsi_doc>")
    for source in ("d", xml):
        assert_reflectance(source, COUNTS * 2.0 + 1)
        assert opened(source).wavelengths[-1] == 411


@pytest.mark.parametrize("name", ["", "DESIS-SPECTRAL_IMAGE.tif", "DESIS-SPECTRAL_IMAGE.hdr"])
def test_the_shared_desis_scene(name):
    cube = product(f"desis_tiff_with_hdr/{name}")
    assert (cube.product, cube.bad_bands, set(cube.scale)) == ("DESIS", (0, 1), {0.0001})
    assert cube.wavelengths[0] == 430.769 and cube.georeference


def test_references_are_found_in_an_archive():
    capture("raw", "white_ref", "dark_ref")
    assert_reflectance(shutil.make_archive("flat", "zip", "a"))
    assert_reflectance(shutil.make_archive("nested", "tar", ".", "a"))
