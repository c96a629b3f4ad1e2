"""DLSS on one tile and one thread, against its Gram product and scikit-learn.

Usage: python benchmarks/tile.py [tile] [release] [largest] [sizes] [search] [start]
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
from common import fit_seconds, fit_timer, load, print_machine, print_table, scaled_table, seconds
from matplotlib.figure import Figure
from sklearn.cluster import SpectralClustering
from threadpoolctl import threadpool_limits

from dlss_dask import DLSS
from dlss_dask.diffusion.neighbors import APPROXIMATE_ABOVE, nearest_neighbors
from dlss_dask.diffusion.spectra import Spectra

PINES = load("indian_pines")[0]
ROOT, VERSION_0_1 = Path(__file__).parents[1], "720f6d7"


def pines(height, width):
    """Indian Pines. Beyond its edges it is mirrored, with fresh noise of the scene's own size."""
    cube = np.pad(PINES, [(0, max(n - 145, 0)) for n in (height, width)] + [(0, 0)], "symmetric")
    cube = cube[:height, :width].astype(np.float32)
    deviation = np.median(np.abs(np.diff(PINES.astype(np.float32), n=2, axis=2)), axis=(0, 1)).min()
    noise = np.random.default_rng(0).standard_normal(cube.shape, np.float32) * max(deviation, 10)
    noise[:145, :145] = 0
    return cube + noise


def gram(table):
    out = np.empty((256, len(table)), np.float32)
    for row in range(0, len(table), 256):
        np.matmul(table[row : row + 256], table.T, out=out[: len(table) - row])


def race(cube, rounds, peer_rounds):
    """The contenders take turns, so that a change in the machine's speed meets all alike."""
    table = scaled_table(cube)
    peer = SpectralClustering(6, affinity="nearest_neighbors", n_neighbors=100, random_state=0)
    ours, product, theirs = [], [], []
    for turn in range(rounds):
        ours.append(seconds(partial(DLSS(6).fit, cube)))
        product.append(seconds(partial(gram, table)))
        if turn < peer_rounds:
            theirs.append(seconds(partial(peer.fit, table)))
    ours, product, theirs = map(min, (ours, product, theirs))
    header = ["Pixels", "DLSS, s", "Gram, s", "SpectralClustering, s", "DLSS / Gram", "Speed-up"]
    print_table(header, [(len(table), ours, product, theirs, ours / product, theirs / ours)])


def release(rounds=20):
    """Against version 0.1, from git. Each has a process, and they take turns on one thread."""
    tiles = {"Indian Pines": pines(64, 64), "mirrored, with noise": pines(256, 256)[192:, 128:192]}
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        archive = subprocess.check_output(["git", "archive", VERSION_0_1, "dlss_dask"], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        start = partial(fit_timer, Path(folder, "tile.npy"), "process_time", env=environment)
        timers = [stack.enter_context(start(cwd=place)) for place in (folder, ROOT)]

        def rows():
            for name, cube in tiles.items():
                np.save(Path(folder, "tile.npy"), np.ascontiguousarray(cube))
                times = [[fit_seconds([timer]) for timer in timers] for _ in range(1 + rounds)]
                before, now = np.median(times[1:], axis=0)  # the first round compiles
                yield name, before, now, before / now

        print_table(["Tile", "Version 0.1, s", "Now, s", "Speed-up"], rows())


def sizes():
    rows = []
    for side in (16, 32, 64, 128, 256):
        fit = partial(DLSS(6).fit, pines(side, side))
        spent = seconds(fit, 3 if side < 200 else 1)
        tracemalloc.start()
        fit()
        rows.append((side * side, spent, tracemalloc.get_traced_memory()[1] / 2**20))
        tracemalloc.stop()
    print_table(["Pixels", "Seconds", "Peak MiB"], rows)
    pixels, *measured = zip(*rows, strict=True)
    figure = Figure((8, 3.2), dpi=100, layout="constrained")
    for axes, values, name in zip(
        figure.subplots(1, 2), measured, ("seconds", "peak MiB"), strict=True
    ):
        axes.loglog(pixels, values, "o-")
        axes.axvline(APPROXIMATE_ABOVE, color="0.4", ls="--", label="pynndescent takes over")
        axes.set(xlabel="pixels in the tile", ylabel=name)
        axes.legend(loc="lower right", framealpha=1)
    figure.savefig(ROOT / "docs" / "tile-size.png")


def search():
    """Exact search against pynndescent, for 100 neighbours."""
    warm_up = partial(nearest_neighbors, Spectra.of(pines(70, 70)).points, 100, "approximate")
    print(f"pynndescent's import and compilation: {seconds(warm_up):.0f} s")

    def rows():
        for side in (128, 256, 512):
            points, found, times = Spectra.of(pines(side, side)).points, [], []
            for how in ("exact", "approximate"):
                started = time.perf_counter()
                found.append(nearest_neighbors(points, 100, how).indices)
                times.append(time.perf_counter() - started)
            recall = np.mean(
                [np.isin(a, b).mean() for a, b in zip(*(f[::50] for f in found), strict=True)]
            )
            yield len(points), *times, recall

    print_table(["Pixels", "Exact, s", "pynndescent, s", "Recall"], rows())


def start():
    commands = (
        [sys.executable, "-c", "import numpy"],
        [Path(sys.executable).with_name("dlss-dask"), "--help"],
    )
    numpy, ours = (seconds(partial(subprocess.check_output, words), 9) for words in commands)
    print_table(["import numpy, s", "dlss-dask --help, s", "Ratio"], [(numpy, ours, ours / numpy)])


if __name__ == "__main__":
    parts = {
        "tile": lambda: race(pines(64, 64), 15, 3),
        "release": release,
        "largest": lambda: race(pines(250, 100), 2, 1),
        "sizes": sizes,
        "search": search,
        "start": start,
    }
    print_machine()
    with threadpool_limits(1):
        DLSS(6).fit(pines(64, 64))
        for part in sys.argv[1:] or parts:
            parts[part]()
