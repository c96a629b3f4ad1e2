"""Map every GeoTIFF in a folder with one store's classes, and tabulate their pixels.

Usage: python map_a_folder.py TAUGHT.zarr SCENES MAPS

Running it again does only what is missing.
"""

import csv
import sys
from pathlib import Path

import dlss_dask

if __name__ == "__main__":
    taught, scenes, maps = map(Path, sys.argv[1:])
    maps.mkdir(exist_ok=True)
    table = csv.writer(sys.stdout)
    table.writerow(["scene", "novel share", "class value", "pixels"])
    for scene in sorted(scenes.glob("*.tif")):
        result = dlss_dask.apply(taught, scene, maps / f"{scene.stem}.zarr")
        dlss_dask.export(result, maps / f"{scene.stem}-classes.tif")
        novel = round(result.attrs["applied"]["novel_share"], 3)
        for value, pixels in result["taught_class_pixels"].to_series().items():
            table.writerow([scene.name, novel, value, pixels])
