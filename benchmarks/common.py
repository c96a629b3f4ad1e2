"""What the benchmarks share: the real scenes, the peer, timing and tables."""

import os
import platform
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

SHARED = Path(os.environ.get("DLSS_DASK_DATA", Path(__file__).parents[2] / "shared"))
SCENES = [
    "indian_pines", "salinas_a", "jasper_ridge", "pavia_u_crop", "muufl_crop", "salami",
    "berlin_hymap", "slovenia_s2", "amazon_tm", "chiapas_etm", "nc_landsat", "aber_s2",
    "houston", "potsdam", "urban_crop", "berlin_enmap", "muufl_panels", "cave_superballs", "gewata",
]  # fmt: skip
FIRST_TWELVE = SCENES[:12]
_FIT_TIMER = """
import sys, time
import numpy as np
from dlss_dask import DLSS
clock = getattr(time, sys.argv[2])
for line in sys.stdin:
    tile, started = np.load(sys.argv[1]), clock()
    for _ in range(int(line)):
        DLSS(6).fit(tile)
    print(clock() - started, flush=True)
"""


def load(name):
    """(cube, truth) of a real scene in $DLSS_DASK_DATA/scenes. Indian Pines comes from tensorly."""
    if name == "indian_pines":
        from dlss_dask.experiments.demo import indian_pines_files

        return tuple(map(np.load, indian_pines_files()))
    return tuple(np.load(SHARED / "scenes" / name / f"{part}.npy") for part in ("cube", "truth"))


def class_count(truth):
    return np.unique(truth[truth > 0]).size


def scaled_table(cube):
    """Pixels as rows, each band divided by its L2 norm."""
    table = cube.reshape(-1, cube.shape[2]).astype(np.float32)
    return table / np.maximum(np.linalg.norm(table, axis=0), 1e-30)


def kmeans(cube, count):
    """K-means as the paper runs it, on the valid pixels. It is fitted on at most 50,000."""
    from sklearn.cluster import KMeans

    valid = np.isfinite(cube).all(axis=2)
    table, labels = scaled_table(cube[valid][None]), np.zeros(valid.shape, int)
    sample = np.sort(np.random.default_rng(0).permutation(len(table))[:50_000])
    fitted = KMeans(count, n_init=10, max_iter=100, random_state=0).fit(table[sample])
    labels[valid] = fitted.predict(table) + 1
    return labels


def mirrored(cube, truth, side):
    """A scene reflected to `side` × `side`, with fresh noise of 2% of each band's deviation."""
    pad = [(0, side - size) for size in truth.shape]
    large = np.pad(cube.astype(np.float32), [*pad, (0, 0)], "symmetric")
    noise = np.random.default_rng(0).standard_normal(large.shape, np.float32)
    return large + noise * (0.02 * large[:200].std(axis=(0, 1))), np.pad(truth, pad, "symmetric")


def seconds(function, repeats=1):
    """The shortest wall time of several calls."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return min(times)


def fit_timer(tile_file, clock, **options):
    """A process that times DLSS on a .npy file. With `cwd`, it runs the version in that folder."""
    words = [sys.executable, "-c", _FIT_TIMER, tile_file, clock]
    return subprocess.Popen(
        words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, **options
    )


def fit_seconds(timers, fits=1):
    """The mean seconds that timers take for so many fits each, all at once."""
    for timer in timers:
        print(fits, file=timer.stdin, flush=True)
    return np.mean([float(timer.stdout.readline()) for timer in timers])


def print_table(header, rows):
    """A Markdown table, printed row by row as the rows are computed."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        cells = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)


def print_machine():
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
