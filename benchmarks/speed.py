"""`segment` and `teach` as whole processes, against practised K-means and random forest scripts.

Usage: python benchmarks/speed.py [segment] [teach]
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from common import load, mirrored, print_machine, print_table, seconds

from dlss_dask.evaluation.metrics import accuracy

SIDE, ROUNDS = 1015, 3
PEER = """
import sys, numpy as np
from sklearn.cluster import KMeans
side = int(sys.argv[3])
cube = np.memmap(sys.argv[1], "<i2", "r", shape=(side, 200, side))
rows, cols = np.random.default_rng(0).integers(side, size=(2, 20_000))
sample = cube[rows, :, cols].astype(np.float32)
scale = 1 / np.linalg.norm(sample, axis=0)
fitted = KMeans(16, n_init=3, random_state=0).fit(sample * scale)
strips = (cube[at : at + 64].transpose(0, 2, 1).reshape(-1, 200) for at in range(0, side, 64))
labels = np.concatenate([fitted.predict(strip * scale) for strip in strips]) + 1
np.save(sys.argv[2], labels.reshape(side, side).astype(np.uint8))
"""
FOREST = """
import sys, numpy as np
from sklearn.ensemble import RandomForestClassifier
cube = np.load(sys.argv[1], mmap_mode="r")
rows, cols, labels = np.loadtxt(sys.argv[2], int, delimiter=",", skiprows=1).T
forest = RandomForestClassifier(100, n_jobs=-1, random_state=0).fit(cube[rows, cols], labels)
strips = (cube[at : at + 128].reshape(-1, cube.shape[2]) for at in range(0, len(cube), 128))
found = np.concatenate([forest.predict(strip) for strip in strips])
np.save(sys.argv[3], found.reshape(cube.shape[:2]).astype(np.uint8))
"""


def run(*words, cache=None):
    environment = os.environ | ({"NUMBA_CACHE_DIR": cache} if cache else {})
    options = {"env": environment, "check": True, "capture_output": True}
    return seconds(lambda: subprocess.run([sys.executable, *map(str, words)], **options))


def compare(runs):
    """They take turns, so that a change in the machine's speed meets all alike."""
    found = np.median([[one() for one in runs.values()] for _ in range(ROUNDS)], axis=0)
    rows = [(name, s, s / found[0, 0], oa) for name, (s, oa) in zip(runs, found, strict=True)]
    print_table(["Run", "Seconds", "Over the script", "OA"], rows)


def write_envi(path, cube):
    np.clip(cube, -(2**15), 2**15 - 1).round().astype("<i2").transpose(0, 2, 1).tofile(path)
    path.with_suffix(".hdr").write_text(
        "ENVI\nlines = {}\nsamples = {}\nbands = {}\n".format(*cube.shape)
        + "data type = 2\ninterleave = bil\nbyte order = 0\n"
    )
    return path


def segment(folder):
    cube, truth = load("indian_pines")
    small, (large, large_truth) = (
        write_envi(folder / "small.img", cube),
        mirrored(cube, truth, SIDE),
    )
    large, store = write_envi(folder / "large.img", large), folder / "out"

    def peer():
        spent = run("-c", PEER, large, folder / "peer.npy", SIDE)
        return spent, accuracy(np.load(folder / "peer.npy"), large_truth).oa

    def ours(scene, known, *flags, cold=False):
        shutil.rmtree(store, ignore_errors=True)
        words = ["-m", "dlss_dask", "segment", scene, store, "--classes=16", *flags]
        spent = run(*words, cache=cold and tempfile.mkdtemp(dir=folder))
        return spent, accuracy(xr.open_zarr(store).labels.values, known).oa

    runs = {
        "The K-means script": peer,
        "`segment`": lambda: ours(large, large_truth),
        "with `--no-tile-labels`": lambda: ours(large, large_truth, "--no-tile-labels"),
        "`segment` on Indian Pines itself": lambda: ours(small, truth),
        "the same with nothing compiled yet": lambda: ours(small, truth, cold=True),
    }
    ours(small, truth)
    compare(runs)


def teach(folder):
    cube, truth = load("aber_s2")
    pad = [(0, size) for size in truth.shape]
    truth, scene, store = np.pad(truth, pad, "symmetric"), folder / "cube.npy", folder / "store"
    np.save(scene, np.pad(cube, [*pad, (0, 0)], "symmetric"))
    points = np.random.default_rng(0).permutation(np.argwhere(truth))[:2000]
    table, sheet = np.column_stack([points, truth[tuple(points.T)]]), folder / "points.csv"
    np.savetxt(sheet, table, "%d", ",", header="row,col,label", comments="")
    run("-m", "dlss_dask", "segment", scene, store, "--classes=4", "--no-tile-labels")

    def peer():
        spent = run("-c", FOREST, scene, sheet, folder / "peer.npy")
        return spent, (np.load(folder / "peer.npy") == truth)[truth > 0].mean()

    def ours():
        shutil.rmtree(copy := folder / "copy", ignore_errors=True)
        spent = run("-m", "dlss_dask", "teach", shutil.copytree(store, copy), sheet)
        return spent, (xr.open_zarr(copy).taught_labels.values == truth)[truth > 0].mean()

    ours()
    compare({"The forest script": peer, "`teach`": ours})


if __name__ == "__main__":
    print_machine()
    parts = {"segment": segment, "teach": teach}
    for part in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as temporary:
            parts[part](Path(temporary))
