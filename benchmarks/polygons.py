"""Time and peak memory of exporting 10 million pixels as polygons, from clean maps to pure noise.

Usage: python benchmarks/polygons.py
It needs 2 GB of temporary disk. Each export runs in a process of its own.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyogrio
from common import print_machine, print_table
from rasterio.crs import CRS

import dlss_dask
from dlss_dask.store.group import Store
from dlss_dask.store.manifest import mark_complete, read_attributes

SIDE, CLASSES = 3163, 6
EXPORT = """
import re, sys, dlss_dask
dlss_dask.export(sys.argv[1], sys.argv[2], min_pixels=int(sys.argv[3]))
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def speckled(base, share):
    rng = np.random.default_rng(0)
    specks = rng.integers(1, CLASSES + 1, base.shape, np.uint8)
    return np.where(rng.random(base.shape) < share, specks, base).astype(np.uint8)


def put_map(path, labels):
    """Give a small store a large map, which is all that an export reads."""
    store = Store.at(path)
    store.create("labels", ("y", "x"), labels.shape, (512, 512), labels.dtype, {}, labels)
    attrs = read_attributes(store)
    attrs["parameters"]["window"] = [0, 0, SIDE, SIDE]
    attrs["layout"] = {"scene": [SIDE, SIDE], "tile": [64, 64], "block": [512, 512]}
    crs = CRS.from_epsg(32633).to_wkt()
    attrs["georeference"] = {"crs": crs, "transform": [3, 0, 4e5, 0, -3, 5e6]}
    mark_complete(store, attrs, ())


def rows(folder):
    store, path = folder / "store", folder / "map.gpkg"
    dlss_dask.segment(np.random.default_rng(0).random((40, 40, 8)), store, classes=CLASSES)
    y, x = np.ogrid[:SIDE, :SIDE]
    fields = (2 * (y // 70) + x // 90) % CLASSES + 1
    for name, base, share, least in (
        ("Fields, 2% noise", fields, 0.02, 1),
        ("One class, 35% noise", np.ones_like(fields), 0.35, 1),
        ("Pure noise", fields, 1, 10),
        ("Pure noise", fields, 1, 1),
    ):
        put_map(store, speckled(base, share))
        started = time.perf_counter()
        peak = subprocess.check_output([sys.executable, "-c", EXPORT, store, path, str(least)])
        taken, count = time.perf_counter() - started, pyogrio.read_info(path, layer=0)["features"]
        yield name, least, f"{count:,}", round(taken), int(peak) // 1024, path.stat().st_size >> 20
        path.unlink()


if __name__ == "__main__":
    print_machine()
    with tempfile.TemporaryDirectory() as folder:
        header = ["Map", "--min-pixels", "Polygons", "Seconds", "Peak MiB", "File MiB"]
        print_table(header, rows(Path(folder)))
