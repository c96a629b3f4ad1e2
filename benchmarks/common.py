"""What the benchmarks share: the real scenes, the peer, timing and tables."""

import os
import platform
import time
from pathlib import Path

import numpy as np

SHARED = Path(os.environ.get("DLSS_DASK_DATA", Path(__file__).parents[2] / "shared"))
SCENES = ["indian_pines", "salinas_a", "jasper_ridge", "pavia_u_crop", "muufl_crop"]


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
    """K-means as the paper runs it."""
    from sklearn.cluster import KMeans

    fitted = KMeans(count, n_init=10, max_iter=100, random_state=0).fit(scaled_table(cube))
    return fitted.labels_.reshape(cube.shape[:2]) + 1


def seconds(function, repeats=1):
    """The shortest wall time of several calls."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return min(times)


def print_table(header, rows):
    """A Markdown table, printed row by row as the rows are computed."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        cells = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)


def print_machine():
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
