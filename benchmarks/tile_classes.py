"""OA of `tile_labels` under each rule for K: python benchmarks/tile_classes.py [TILE ...]

Tiles are matched one by one and weighted by labelled pixels, as `score` does.
"""

import sys
import time
from dataclasses import replace

import numpy as np
from common import FIRST_TWELVE, SHARED, class_count, load, print_machine, print_table, seconds
from scipy.io import loadmat

from dlss_dask.diffusion.basins import CLASS_PENALTY, count_by_basins
from dlss_dask.diffusion.method import cluster, dlss
from dlss_dask.diffusion.settings import Settings
from dlss_dask.diffusion.spectra import as_numbers, band_ranges, live_bands
from dlss_dask.evaluation.metrics import accuracy
from dlss_dask.scene.preprocessing.survey import live_part
from dlss_dask.tiling import Grid

PENALTIES = sorted({0.05, 0.07, 0.1, 0.14, 0.2, 0.25, 0.3, 0.4, CLASS_PENALTY})
RULES = ["True K", "Paper's rule", "`auto`", "`auto`, left out"]


def mat_v5():
    """Salinas A without its water bands, as its source gives it."""
    folder = SHARED / "formats" / "mat_v5"
    files = (loadmat(folder / f"SalinasA_{part}.mat") for part in ("corrected", "gt"))
    return tuple(next(file[name] for name in file if name[0] != "_") for file in files)


def measure_tile(pixels, truth):
    """Labelled pixels, true K, seconds of DLSS and of the rule, and OA under each rule."""
    settings, started = Settings(), time.perf_counter()
    paper = dlss(pixels, settings)
    whole, geometry, tree = time.perf_counter() - started, paper.geometry, paper.tree
    truth = truth[geometry.spectra.valid]

    def oa(count):
        given = replace(settings, n_clusters=count)
        same = given.eigenvectors == settings.eigenvectors
        return accuracy(
            (cluster(geometry, given) if same else dlss(pixels, given)).labels, truth
        ).oa

    counts = [class_count(truth), paper.modes.size]
    counts += [count_by_basins(geometry, tree, penalty) for penalty in PENALTIES]
    scores = {count: oa(count) for count in set(counts)}
    rule = seconds(lambda: count_by_basins(geometry, tree))
    return np.count_nonzero(truth), counts[0], whole, rule, *(scores[count] for count in counts)


def measure_scene(cube, truth, tile):
    """A row of `measure_tile` for each tile with a valid, labelled pixel."""
    cube = as_numbers(cube)
    live = live_bands(*band_ranges(cube.reshape(-1, cube.shape[2])))
    truth = truth * np.isfinite(cube[..., live]).all(axis=2)
    windows = (window.slices for window in Grid.of_tiles(truth.shape, (tile, tile)))
    return np.array(
        [measure_tile(live_part(cube[at], live), truth[at]) for at in windows if truth[at].any()]
    )


def mean_oa(tiles, least_classes):
    kept = tiles[tiles[:, 1] >= least_classes]
    return kept[:, 0] @ kept[:, 4:] / (kept[:, 0].sum() or np.nan)


def report(tile):
    *scenes, mat = (measure_scene(*pair, tile) for pair in (*map(load, FIRST_TWELVE), mat_v5()))
    every, mixed = (np.array([mean_oa(tiles, least) for tiles in scenes]) for least in (1, 2))
    # Each scene gets the penalty that is best on the others.
    chosen = 2 + np.argmax(every[:, 2:].sum(axis=0) - every[:, 2:], axis=1)
    shown = [0, 1, 2 + PENALTIES.index(CLASS_PENALTY)]
    by_rule = [
        np.column_stack([oa[:, shown], oa[np.arange(len(oa)), chosen]]) for oa in (every, mixed)
    ]
    rows = [(name, *row) for name, row in zip(FIRST_TWELVE, by_rule[0], strict=True)]
    rows.append(("mean", *by_rule[0].mean(axis=0)))
    rows.append(("mean, tiles with two or more classes", *np.nanmean(by_rule[1], axis=0)))
    rows.append(("mat_v5", *mean_oa(mat, 1)[shown], ""))
    print_table([f"Scene, tile {tile}", *RULES], rows)
    print_table(["Penalty", *map(str, PENALTIES)], [("mean", *every[:, 2:].mean(axis=0))])
    whole, rule = np.concatenate(scenes)[:, 2:4].T
    print(f"\nThe rule adds {np.median(rule / whole):.1%} to the median tile's time.")


if __name__ == "__main__":
    print_machine()
    for size in sys.argv[1:] or [64]:
        report(int(size))
