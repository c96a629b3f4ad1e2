"""The reading options: what they select, and text that is no selection."""

import random

import numpy as np
import pytest

from dlss_dask import InputError, info, open_cube, plan, segment
from tests import writers

TEXTS = {
    "bands": "0-3,5, 7-11",
    "wavelengths": "400-1340.5,1450-1800",
    "window": "3:40,:25",
    "axes": "y,x,band",
    "time": "2020-01-01",
    "tile": "16x24",
}
PIECES = [*"-,:.x e+_\n\0٣²", "", "9" * 30, "9" * 5000, "1e999", "nan", "inf", "-1", "0.5", "::"]


@pytest.mark.parametrize("option", TEXTS)
def test_mangled_text_gives_a_result_or_an_input_error(scene, option):
    import xarray as xr

    cube = xr.DataArray(
        scene[0], {"wavelength": ("band", np.linspace(400, 2400, 12))}, ("y", "x", "band")
    )
    if option == "time":
        cube = cube.expand_dims(time=np.array(["2020-01-01", "2021-01-01"], "datetime64[ns]"))
    draw, outcomes = random.Random(option), set()
    for _ in range(150):
        text = list(TEXTS[option])
        for _ in range(draw.randrange(3)):
            at = draw.randrange(len(text))
            text[at : at + draw.randrange(2)] = [draw.choice(PIECES)]
        given = {option: "".join(text), "guess": False}
        try:
            outcomes.add(
                bool(
                    plan(cube[:, :1], **given)
                    if option == "tile"
                    else open_cube(cube, **given).size
                )
            )
        except InputError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


def test_exclude_is_the_opposite_of_mask(cli, scene, client):
    cube, truth = scene
    clouds = writers.geotiff("clouds.tif", np.uint8(truth == 2) * 8, nodata=0)
    assert cli("segment", writers.geotiff("a.tif", cube), "out", "--exclude", clouds).status == 0
    assert cli("segment", "a.tif", "out").refused("exclude was")
    assert cli("export", "out", clouds).refused("its input")
    both = segment(cube, "both", mask=truth != 1, exclude=truth == 2, window="4:,:", client=client)
    assert ((both.labels > 0) == (truth > 2)[4:]).all()
    found = info("a.tif", exclude=clouds)
    assert found["nodata_share"] == pytest.approx((truth == 2).mean())
    with pytest.raises(InputError, match="scene's grid"):
        open_cube("a.tif", exclude=truth[1:])


def test_a_nodata_of_0_removes_only_pixels_that_are_0_in_all_bands(scene):
    cube = scene[0]
    cube[0, 0], cube[1, 1, :11] = 0, 0
    for bands in (None, "0-3"):
        found = open_cube(cube, nodata=0, bands=bands).isnull()
        assert found[0, 0].all() and found.sum() == found.sizes["band"]


def test_time_needs_a_time_axis(cli, scene):
    assert cli("info", writers.geotiff("a.tif", scene[0]), "--time", 0).refused("no time axis")
