"""Teach on the left half of each scene, and apply to the right: python benchmarks/applying.py"""

import logging
import shutil
import tempfile
from pathlib import Path

import numpy as np
from active import Trial, table
from common import FIRST_TWELVE, SHARED, load
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import roc_auc_score

import dlss_dask

LEFT_OUT = 4  # the largest classes, each in turn


def row(name, folder):
    cube, truth = load(name)
    left, right = np.s_[:, : truth.shape[1] // 2], np.s_[:, truth.shape[1] // 2 :]
    trial = Trial(folder / name, cube[left], truth[left]).rounds(5)
    given, known = trial.given.copy(), truth[right]
    scored = np.isin(known, given[given > 0]) & np.isfinite(cube[right]).all(axis=2)
    forest = RandomForestClassifier(random_state=0).fit(cube[left][given > 0], given[given > 0])

    def applied(light=1.0):
        shutil.rmtree(folder / "new", ignore_errors=True)
        return dlss_dask.apply(trial.store, cube[right] * np.float32(light), folder / "new").load()

    figures, aucs = [], []
    for light in (1.0, 1.15):
        result = applied(light)
        figures.append((result.taught_labels.values == known)[scored].mean())
        figures.append(forest.score(cube[right][scored] * light, known[scored]))
    figures.append((result.novelty.values[scored] > 0.5).mean())
    values, counts = np.unique(known[scored], return_counts=True)
    for value in values[np.argsort(-counts)][:LEFT_OUT]:
        trial.forget()
        dlss_dask.teach(trial.store, given * (given != value))
        aucs.append(roc_auc_score(known[scored] == value, applied().novelty.values[scored]))
    return name, *figures, np.mean(aucs)


def second_date(folder):
    trial = Trial(folder / "day 1", *load("salami")).rounds(5)
    later = SHARED / "second_date" / "salami_day6"
    result = dlss_dask.apply(trial.store, later / "cube.npy", folder / "day 6")
    oa = dlss_dask.score(result, later / "truth.npy")["taught_labels"]["oa"]
    print(f"\nSalami on day 6: OA {oa:.3f}, {result.attrs['applied']['novel_share']:.1%} novel")


if __name__ == "__main__":
    logging.disable()
    with tempfile.TemporaryDirectory() as temporary:
        header = [
            "`apply`",
            "Forest",
            "`apply`, × 1.15",
            "Forest, × 1.15",
            "Taught, yet novel",
            "AUC",
        ]
        table(header, (row(name, Path(temporary)) for name in FIRST_TWELVE))
        second_date(Path(temporary))
