"""`segment` as a whole process, against a practised K-means script: python benchmarks/speed.py"""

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


def write_envi(path, cube):
    np.clip(cube, -(2**15), 2**15 - 1).round().astype("<i2").transpose(0, 2, 1).tofile(path)
    path.with_suffix(".hdr").write_text(
        "ENVI\nlines = {}\nsamples = {}\nbands = {}\n".format(*cube.shape)
        + "data type = 2\ninterleave = bil\nbyte order = 0\n"
    )
    return path


def main(folder):
    cube, truth = load("indian_pines")
    small, (large, large_truth) = (
        write_envi(folder / "small.img", cube),
        mirrored(cube, truth, SIDE),
    )
    large, store = write_envi(folder / "large.img", large), folder / "out"

    def run(*words, cache=None):
        environment = os.environ | ({"NUMBA_CACHE_DIR": cache} if cache else {})
        options = {"env": environment, "check": True, "capture_output": True}
        return seconds(lambda: subprocess.run([sys.executable, *map(str, words)], **options))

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
    # They take turns, so that a change in the machine's speed meets all alike.
    found = np.median([[one() for one in runs.values()] for _ in range(ROUNDS)], axis=0)
    rows = [(name, s, s / found[0, 0], oa) for name, (s, oa) in zip(runs, found, strict=True)]
    print_table(["Run", "Seconds", "Over the script", "OA"], rows)


if __name__ == "__main__":
    print_machine()
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
