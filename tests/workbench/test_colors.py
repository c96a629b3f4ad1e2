"""The colours of new classes, and the bands of the first composite."""

import json

import numpy as np
import pytest

import dlss_dask
from dlss_dask.delivering.figures.nominal_wavelengths import nominal_wavelengths
from dlss_dask.delivering.figures.pictures import display_bands
from dlss_dask.store.palette import class_color, conventional_shades, new_class_color, rgb
from tests.workbench.fields_scene import stored

BLUE, GREEN = (conventional_shades(name)[0] for name in ("water", "forest"))


def colors(store):
    return {one.name: one.color for one in stored(store).registry}


@pytest.mark.parametrize(
    ("name", "like"),
    [
        ("Open_Water", "water"),
        ("Trees", "forest"),
        ("forest road", "road"),
        ("cloud shadow", "shadow"),
        ("grass under trees", "grass"),
        ("Built-up", "urban"),
        ("corn no-till", "crop"),
        ("burned forest", "burn"),
        ("non-forest", ""),
        ("watermelon", ""),
        ("street", "road"),
    ],
)
def test_a_name_is_read_by_its_words(name, like):
    assert conventional_shades(name) == conventional_shades(like)
    assert bool(conventional_shades(name)) == bool(like)


def test_similar_names_stay_apart():
    names = ["x", "water", "lake", "river", "deep water", "sea", "forest", "y", "pines", "oak", "z"]
    taken = {}
    for value, name in enumerate(names, 1):
        taken[value] = new_class_color(name, value, taken)
    table = np.array([rgb(color) for color in taken.values()])
    gaps = np.linalg.norm(table[:, None] - table, axis=2)
    assert gaps[np.triu_indices(len(names), 1)].min() > 40


def test_new_classes_get_conventional_colours_and_stored_ones_stay(store, tmp_path):
    (sheet := tmp_path / "a.csv").write_text("row,col,label\n6,25,forest\n19,8,x\n6,8,water\n")
    result = dlss_dask.teach(store, sheet)
    assert (colors(store)["water"], colors(store)["forest"]) == (BLUE, GREEN)
    assert {BLUE, GREEN} < set(result.taught_class_color.values.tolist())

    (batch,) = (store / "_answers").glob("*.json")
    content = json.loads(batch.read_text())
    del content["colors"]  # as earlier releases wrote it
    batch.write_text(json.dumps(content))
    old = {one.name: class_color(one.value) for one in stored(store).registry}
    dlss_dask.teach(store, {(19, 25): "snow", (32, 8): "water"})
    assert colors(store) == old | {"snow": conventional_shades("snow")[0]}


def test_a_legend_file_without_colours(store, tmp_path):
    (file := tmp_path / "a.csv").write_text(
        "value,name,color\n1,forest,\n2,water,\n3,sea,#3aa655\n"
    )
    dlss_dask.legend(store, file)
    assert colors(store) == {"forest": GREEN, "water": BLUE, "sea": class_color(3)}


@pytest.mark.parametrize(
    ("names", "file", "shown"),
    [
        ("B1 B2 B3 B4 B5 B7", "", "B5 B4 B3"),
        ("B1 B2 B3 B4 B5 B6 B7", "", "B5 B4 B3"),
        ("B1 B2 B3 B4 B5 B6 B7", "LC08_L2SP_044034.tif", "B6 B5 B4"),
        ("SR_B1 SR_B2 SR_B3 SR_B4 SR_B5 SR_B6 SR_B7 ST_B10", "", "SR_B6 SR_B5 SR_B4"),
        ("B2 B3 B4 B5 B6 B7", "", "B6 B5 B4"),
        ("b1_sr b2_sr b3_sr b4_sr b5_sr b7_sr b6_temperature Band_8", "", "b5_sr b4_sr b3_sr"),
        ("B02 B03 B04 B08", "", "B08 B04 B03"),
        ("B1 B11 B12 B2 B3 B4 B5 B6 B7 B8 B8A B9", "", "B11 B8 B4"),
        ("coastal_blue blue green red red_edge near-infrared", "", "near-infrared red green"),
        ("blue green red nir08 swir16 swir22 lwir11", "", "swir16 nir08 red"),
        ("Blue Green Red", "", "Red Green Blue"),
        ("R G B", "", "R G B"),
    ],
)
def test_the_first_composite_follows_from_band_names(names, file, shown):
    names = names.split()
    bands = display_bands(len(names), nominal_wavelengths(names, file))
    assert [names[band] for band in bands] == shown.split()


@pytest.mark.parametrize("count", [4, 6, 7, 8, 12, 200])
def test_names_that_only_count_tell_no_wavelength(count):
    assert nominal_wavelengths([f"Band {n + 1}" for n in range(count)], "utm.tif") is None
