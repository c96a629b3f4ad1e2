"""Words for a blank and Unicode forms, in new labels and in the logs of earlier versions."""

import json
from pathlib import Path

import pandas as pd
import pytest

from dlss_dask import apply, legend, score, teach
from tests.writers import geotiff

pytestmark = pytest.mark.usefixtures("placed_store")
WIDE = "\uff57ater"


def classes(store="out"):
    return {one["name"]: (one["value"], one["answers"]) for one in legend(store)["classes"]}


def sheet(*labels, row=1):
    lines = (f"{row},{col},{label}" for col, label in enumerate(labels))
    Path("plots.csv").write_text("\n".join(["row,col,label", *lines]), "utf-8")
    return "plots.csv"


def test_words_for_a_blank_are_skips(cli):
    blanks = ["NA", "NaN", "nan", "NULL", "<Null>", "<NA>", r"\N", "(blank)", "#VALUE!", "\u200b"]
    said = cli("teach", "out", sheet("water", "Na", "None", *blanks)).err
    assert "9 label(s) such as NA, NaN" in said and "None in" in said
    teach("out", [(5, 5, pd.NA), (6, 6, pd.NaT)])
    teach("out", lambda row, col: "NULL", count=1)
    assert list(classes()) == ["water", "Na", "None"]
    assert score("out", "plots.csv")["labels"]["pixels"] == 3


def test_a_blank_in_a_legend_file_is_no_name_or_colour():
    teach("out", {(1, 1): 1, (1, 20): 2})
    Path("legend.csv").write_text("value,name,color\n1,water,NA\n2,NA,red\n")
    legend("out", "legend.csv")
    assert list(classes()) == ["water", "2"]


def test_unicode_forms_are_one_class():
    teach("out", sheet("water", WIDE, "wa\u200bter", "\ufb01eld", "field", "for\xeat"))
    teach("out", {(2, 2): WIDE.upper()})
    legend("out", color={"field": "red"})
    assert classes() == {"water": (1, 4), "\ufb01eld": (2, 2), "for\xeat": (3, 1)}
    truth = sheet(WIDE, "water", "field", row=3)
    assert score("out", truth)["taught_labels"]["matching"]["only_in_truth"] == []


def test_a_raster_s_names_meet_the_map_s_in_any_form(placed_store):
    teach("out", {(1, 1): "for\xeat", (1, 20): "water"})
    geotiff("truth.tif", (placed_store * (placed_store < 3)).astype("uint8"))
    names = "".join(f"<Category>{name}</Category>" for name in ("", "fore\u0302t", WIDE))
    band = f'<PAMRasterBand band="1"><CategoryNames>{names}</CategoryNames></PAMRasterBand>'
    Path("truth.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>", "utf-8")
    found = score("out", "truth.tif")["taught_labels"]
    assert (found["oa"], found["matched"]) == (1, False)


@pytest.mark.parametrize("version", ["0.1", "0.2"])
def test_the_classes_of_earlier_versions_replay_and_stay_usable(version, cli):
    names = ["NA", "water", WIDE, "?" if version == "0.1" else "NULL"]
    Path("out/_answers").mkdir(exist_ok=True)
    for number, name in enumerate(names, 1):
        entry = {"time": "2026-01-01T00:00:00+00:00", "shape": [48, 60], "georeference": None}
        entry["answers"] = [[10 * number, 10 * number, name]]
        if version == "0.2":
            entry |= {"dlss_dask_format": 2, "source": "", "classes": {name: name.casefold()}}
            entry |= {"values": {}, "areas": [], "legend": [], "withdraw": []}
        Path(f"out/_answers/{number:08d}-0123456789ab.json").write_text(json.dumps(entry))
    assert classes() == {name: (value, 1) for value, name in enumerate(names, 1)}
    assert "the store's class NA" in cli("teach", "out", sheet(*names, "NaN")).err
    assert classes() == {name: (value, 2) for value, name in enumerate(names, 1)}
    apply("out", "cube.npy", "next")
    assert list(classes("next")) == names
    legend("out", rename={"NA": "sodium", WIDE: "lake", names[3]: "other"})
    assert classes() == {"sodium": (1, 2), "water": (2, 2), "lake": (3, 2), "other": (4, 2)}
