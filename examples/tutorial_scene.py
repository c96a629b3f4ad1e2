"""Indian Pines as the files that docs/tutorial.md uses. Needs the demo extra.

    python examples/tutorial_scene.py            writes scene.zip, truth.img and next.tif
    python examples/tutorial_scene.py SHEET.csv  fills in a sheet's labels from the published truth

The scene is by Baumgardner, Biehl and Landgrebe, Purdue University, CC BY 3.0.
"""

import csv
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import rasterio
from tensorly.datasets import load_indian_pines

NAMES = [
    "Unclassified", "Alfalfa", "Corn-notill", "Corn-mintill", "Corn", "Grass-pasture",
    "Grass-trees", "Grass-pasture-mowed", "Hay-windrowed", "Oats", "Soybean-notill",
    "Soybean-mintill", "Soybean-clean", "Wheat", "Woods", "Buildings-Grass-Trees-Drives",
    "Stone-Steel-Towers",
]  # fmt: skip
HEADER = "ENVI\nsamples = 145\nlines = 145\ninterleave = bip\nbyte order = 0\n"

scene = load_indian_pines()
cube, (truth, wavelengths) = np.asarray(scene["tensor"], "<u2"), scene["ticks"]


def write_files():
    if taken := [
        n for n in ("scene.zip", "truth.img", "truth.hdr", "next.tif") if Path(n).exists()
    ]:
        sys.exit(f"{taken[0]} exists already. Run this in an empty folder.")
    bands = f"wavelength units = Nanometers\nwavelength = {{{', '.join(map(str, wavelengths))}}}\n"
    with zipfile.ZipFile("scene.zip", "w") as archive:
        archive.writestr("scene.img", cube.tobytes())
        archive.writestr("scene.hdr", f"{HEADER}bands = 200\ndata type = 12\n{bands}")

    classes = f"file type = ENVI Classification\nclass names = {{{', '.join(NAMES)}}}\n"
    np.asarray(truth, np.uint8).tofile("truth.img")
    Path("truth.hdr").write_text(f"{HEADER}bands = 1\ndata type = 1\nclasses = 17\n{classes}")

    # There is no second flight, so the same one in dimmer light stands in for it.
    warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
    with rasterio.open("next.tif", "w", "GTiff", 145, 145, 200, dtype="uint16") as file:
        file.write((0.8 * cube).astype(np.uint16).transpose(2, 0, 1))
        file.descriptions = [f"{wavelength} nm" for wavelength in wavelengths]


def fill_in(sheet):
    with open(sheet, newline="", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    for row in rows:
        value = truth[int(row["row"]), int(row["col"])]
        row["label"] = row["label"] or (NAMES[value] if value else "")
    with open(sheet, "w", newline="", encoding="utf-8") as file:
        table = csv.DictWriter(file, rows[0])
        table.writeheader()
        table.writerows(rows)


if len(sys.argv) > 1:
    fill_in(sys.argv[1])
else:
    write_files()
