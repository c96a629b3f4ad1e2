"""Whole runs on generated scenes of 200 bands: time, memory, workers and a round of answers.

Usage: python benchmarks/scale.py [million] [ten-million] [ceiling] [plan]
The ten-million scene needs 6 GB of temporary disk.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import generated
import numpy as np
import psutil
import xarray as xr
import zarr
from common import fit_seconds, fit_timer, load, print_machine, print_table, seconds

import dlss_dask
from dlss_dask.engine.executors import ExecutorChoice
from dlss_dask.engine.task_runner import Call, TaskRunner
from dlss_dask.engine.workspace import Workspace
from dlss_dask.evaluation.metrics import accuracy
from dlss_dask.store.group import Store
from dlss_dask.tiling import Grid, Layout

CLASSES = [2, 6, 8, 11, 13, 14]
BILLION = (40_000, 25_000, 200)
SEGMENT = """
import json, sys, time, dlss_dask
segment = dlss_dask.segment
marks = {"open": time.monotonic()}
segment(sys.argv[1], sys.argv[2], classes=6, workers=int(sys.argv[3]),
                  progress=lambda step: marks.setdefault(step.phase, time.monotonic()))
print(json.dumps(marks | {"end": time.monotonic()}))
"""
TEACH = """
import sys, numpy as np, dlss_dask
dlss_dask.teach(sys.argv[1], np.load(sys.argv[2]))
"""


def write_scene(path, side):
    """Fields of Indian Pines spectra, with noise so that no spectrum repeats. Returns the truth."""
    pools = generated.class_pools(*load("indian_pines"), CLASSES)
    truth, rng = generated.field_layout((side, side), len(pools), 0), np.random.default_rng(0)
    array = zarr.create_array(path, shape=(side, side, 200), chunks=(256, 256, 200), dtype="u2")
    for window in Grid.of_tiles((side, side), (256, 256)):
        block = generated.filled(truth[window.slices], pools, rng)
        array[window.slices] = block + rng.integers(0, 30, block.shape, np.uint16)
    return truth


def measured(*arguments):
    """Run Python. Returns seconds, the largest process's peak MiB, and what it printed."""
    started, peak = time.perf_counter(), 0
    with psutil.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.PIPE) as run:
        while run.poll() is None:
            with suppress(psutil.Error, OSError, IndexError):
                for process in (run, *run.children(recursive=True)):
                    status = Path(f"/proc/{process.pid}/status").read_text()
                    peak = max(peak, int(status.split("VmHWM:")[1].split()[0]))
            time.sleep(0.25)
        assert run.returncode == 0
        return time.perf_counter() - started, peak // 1024, run.stdout.read()


def segment(scene, truth, workers):
    """Times the call, from opening the input and starting the cluster to opening the result."""
    store = scene.with_name(f"{scene.stem}-{workers}.out")
    shutil.rmtree(store, ignore_errors=True)
    psutil.cpu_times_percent()
    _, peak, printed = measured("-c", SEGMENT, scene, store, workers)
    stolen = getattr(psutil.cpu_times_percent(), "steal", 0)
    marks, result = json.loads(printed), xr.open_zarr(store)
    spent = marks["end"] - marks["open"]
    phases = zip(marks, np.diff(list(marks.values())), strict=False)
    times = ", ".join(f"{name} {s:.1f}" for name, s in phases)
    blocks = len(Layout.of(result.layout).blocks)
    print(f"{truth.size:,} pixels in {blocks} blocks, {workers}: {times}")
    print(f"  The virtual machine's host withheld {stolen:.0f}% of the cores' time")
    floor = float(result.tile_seconds.sum()) / workers
    oa = accuracy(result.labels.values, truth).oa
    return store, [f"segment, {workers} worker(s)", truth.size, spent, peak, oa, spent / floor]


def answer_rounds(store, truth):
    """The seconds that `teach` and `ask` take in a second round of 16."""
    for _ in range(2):
        answers = {pixel: truth[pixel] for pixel in dlss_dask.ask(store, count=16)}
        spent = seconds(lambda: (dlss_dask.teach(store, answers), dlss_dask.ask(store, count=16)))  # noqa: B023
    return spent


def teach(store, truth):
    """With a hundred squares, which cover a tenth of the scene."""
    step, labels = len(truth) // 10, store.with_name("polygons.npy")
    rows, cols = np.ogrid[: len(truth), : len(truth)]
    np.save(labels, truth * ((rows % step < 0.31 * step) & (cols % step < 0.31 * step)))
    spent, peak, _ = measured("-c", TEACH, store, labels)
    oa = accuracy(xr.open_zarr(store).taught_labels.values, truth, match=False).oa
    return ["teach", truth.size, spent, peak, oa, ""]


def runs(folder, larger):
    dlss_dask.segment(load("indian_pines")[0], folder / "warm-up")
    truth = write_scene(scene := folder / "million.zarr", 1024)
    store, two = segment(scene, truth, 2)
    rows = [two]
    print(f"A round of teach and ask takes {answer_rounds(store, truth) / two[2]:.3f} of segment")
    print("The dry run estimates", dlss_dask.plan(scene, workers=2)["estimated_seconds"], "s")
    rows.append(small := teach(store, truth))
    if larger:
        truth = write_scene(scene := folder / "ten-million.zarr", 3238)
        # Two workers run before and after one, so that a drift in speed meets both alike.
        rows += [segment(scene, truth, workers)[1] for workers in (2, 1, 2)]
        both, one = (rows[-3][2] + rows[-1][2]) / 2, rows[-2][2]
        print(f"Ten times the pixels take {both / two[2]:.1f} times as long")
        print(f"Two workers are {one / both:.2f} times as fast as one")
        rows.append(large := teach(scene.with_name(f"{scene.stem}-2.out"), truth))
        print(f"To teach them takes {large[2] / small[2]:.1f} times as long")
    print_table(["Run", "Pixels", "Seconds", "Largest process, MiB", "OA", "Over DLSS alone"], rows)


def ceiling(folder, turns=12, fits=30):
    """What a second core gives here: DLSS in bare processes, with no files and no Dask."""
    np.save(folder / "tile.npy", load("indian_pines")[0][:64, :64])
    start = partial(fit_timer, folder / "tile.npy", "perf_counter")
    mean_seconds = partial(fit_seconds, fits=fits)
    with start() as first, start() as second:
        mean_seconds([first, second])
        alone, both = np.mean(
            [(mean_seconds([first]), mean_seconds([first, second])) for _ in range(turns)], axis=0
        )
    print(f"Two bare processes are {2 * alone / both:.2f} times as fast as one")


def plan(folder):
    scene = folder / "billion.zarr"
    zarr.create_array(scene, shape=BILLION, chunks=(256, 256, 200), dtype="u2")
    words = ["segment", scene, folder / "out", "--dry-run", "--workers=100"]
    spent, peak, printed = measured("-m", "dlss_dask", *words)
    print(f"{printed.decode()}The plan took {spent:.1f} s and {peak} MiB")

    grid = Grid.of_tiles((1, 1), (1, 1))
    space, count = Workspace(Store.at(folder), "idle", Layout(grid, grid)), 1000
    with ExecutorChoice(workers=2).connect(False, 0) as executor:
        runner = TaskRunner(executor, space, lambda _: None, threading.Event())
        idle = partial(runner.run, "idle", [""] * count, lambda _: Call(int, ()))
        print(f"An empty task costs {seconds(idle, 2) / count * 1000:.1f} ms")


if __name__ == "__main__":
    wanted = sys.argv[1:] or ["ten-million", "ceiling", "plan"]
    print_machine()
    with tempfile.TemporaryDirectory() as temporary:
        if {"million", "ten-million"} & set(wanted):
            runs(Path(temporary), "ten-million" in wanted)
        if "ceiling" in wanted:
            ceiling(Path(temporary))
        if "plan" in wanted:
            plan(Path(temporary))
