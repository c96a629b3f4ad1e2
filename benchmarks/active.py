"""The learner on the real scenes, through `teach` with an oracle, which asks as `ask` does.

Usage: python benchmarks/active.py [queries] [labels] [lines] [unknown] [paper]
"""

import logging
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import FIRST_TWELVE, SHARED, class_count, load, mirrored, print_table
from scipy import ndimage
from sklearn.ensemble import RandomForestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import dlss_dask

PEERS = (RandomForestClassifier(random_state=0), make_pipeline(StandardScaler(), SVC(C=100)))


class Trial:
    """A segmented scene. Scores leave out the pixels that were given or asked about."""

    def __init__(self, store, cube, truth):
        self.store, self.cube = store, cube
        self.truth = truth * (dlss_dask.segment(cube, store, tile_labels=False).labels.values > 0)
        self.forget()

    def forget(self):
        shutil.rmtree(self.store / "_answers", ignore_errors=True)
        self.given = np.zeros_like(self.truth)
        return self

    def teach(self, pixels, wrong=0.0):
        random, classes = np.random.default_rng(np.count_nonzero(self.given)), np.unique(self.truth)
        for pixel in pixels:
            others = classes[(classes > 0) & (classes != self.truth[pixel])]
            slip = random.random() < wrong
            self.given[pixel] = random.choice(others) if slip else self.truth[pixel]
        self.result = dlss_dask.teach(self.store, {p: self.given[p] for p in pixels})
        return self

    def rounds(self, count, *, masked=True):
        mask = self.truth > 0 if masked else None

        def oracle(*pixel):
            self.given[pixel] = self.truth[pixel]
            return self.given[pixel]

        size = class_count(self.truth)
        self.result = dlss_dask.teach(self.store, oracle, count=size, rounds=count, mask=mask)
        return self

    @property
    def scored(self):
        return (self.truth > 0) & (self.given == 0)

    @property
    def right(self):
        return (self.result.taught_labels.values == self.truth)[self.scored]

    def peer_maps(self):
        """What a random forest and an SVM on the same pixels' spectra say of the scored pixels."""
        known = self.given > 0
        fitted = (peer.fit(self.cube[known], self.given[known]) for peer in PEERS)
        return [peer.predict(self.cube[self.scored]) for peer in fitted]

    def peers(self):
        return [(found == self.truth[self.scored]).mean() for found in self.peer_maps()]

    def at_borders(self):
        """Our OA and the forest's within two pixels of another class, if the truth is full."""
        if (self.truth > 0).mean() < FULL_TRUTH:
            return [np.nan] * 2
        lowest = ndimage.minimum_filter(np.where(self.truth > 0, self.truth, self.truth.max()), 5)
        near = (ndimage.maximum_filter(self.truth, 5) != lowest)[self.scored]
        forest = self.peer_maps()[0] == self.truth[self.scored]
        return [self.right[near].mean(), forest[near].mean()]

    def reliability(self):
        """The share of pixels that are right, and of all pixels, in five ranges of confidence."""
        ranges = np.digitize(self.result.taught_confidence.values[self.scored], EDGES[1:-1])
        return [np.bincount(ranges, w, len(EDGES) - 1) / ranges.size for w in (self.right, None)]


FULL_TRUTH = 0.8  # of the pixels
EDGES = (0, 0.5, 0.7, 0.85, 0.95, 1)


def table(header, rows):
    """With a last row of means."""

    def with_means():
        seen = []
        for row in rows:
            seen.append(row[1:])
            yield row
        yield "mean", *np.nanmean(seen, axis=0)

    print_table(["Scene", *header], with_means())


def queries(folder):
    reliability, borders = {"5·K": [], "20·K": []}, {}

    def row(name):
        trial = Trial(folder / name, *load(name))
        figures = []
        for budget, rounds in (("5·K", 5), ("20·K", 15)):
            figures.append(trial.rounds(rounds).right.mean())
            reliability[budget].append(trial.reliability())
            borders.setdefault(name, []).extend(trial.at_borders())
        figures += trial.peers()
        asked = [tuple(pixel) for pixel in np.argwhere(trial.given).tolist()]
        figures.append(trial.forget().teach(asked, wrong=0.05).right.mean())
        unmasked = trial.forget().rounds(5, masked=False)
        return name, *figures, unmasked.right.mean() if unmasked.given.any() else np.nan

    table(
        ["5·K", "20·K", "Forest", "SVM", "20·K, 5% wrong", "5·K, no mask"], map(row, FIRST_TWELVE)
    )
    print_table(
        ["`taught_confidence`", *map("{}–{}".format, EDGES, EDGES[1:])],
        [(f"Right at {n}", *np.divide(*np.sum(own, axis=0))) for n, own in reliability.items()],
    )
    for name in ("urban_crop", "muufl_panels"):
        trial = Trial(folder / name, *load(name))
        borders[name] = [*trial.rounds(5).at_borders(), *trial.rounds(15).at_borders()]
    rows = [(name, *own) for name, own in borders.items() if np.isfinite(own).all()]
    table(["At borders, 5·K", "Forest", "20·K", "Forest"], rows)
    large = Trial(folder / "mirrored", *mirrored(*load("indian_pines"), 580))
    print(f"\nIndian Pines mirrored to 580×580, 5·K: {large.rounds(5).right.mean():.3f}")


def half_of_the_polygons(truth):
    """Every other connected patch of each class."""
    patches = []
    for value in np.unique(truth[truth > 0]):
        numbers, count = ndimage.label(truth == value)
        chosen = np.random.default_rng(0).permutation(count)[: (count + 1) // 2] + 1
        patches.append(np.isin(numbers, chosen) * value)
    return np.sum(patches, axis=0).astype(truth.dtype)


def labels(folder):
    def row(name):
        trial = Trial(folder / name, *load(name))
        known = np.random.default_rng(0).permutation(np.argwhere(trial.truth))
        trial.teach([tuple(pixel) for pixel in known[: min(1000, len(known) // 2)].tolist()])
        figures = [trial.right.mean(), *trial.peers()]
        trial.forget().given = half_of_the_polygons(trial.truth)
        if not trial.scored.any():  # each class is one patch
            return name, *figures, *[np.nan] * 3
        trial.result = dlss_dask.teach(trial.store, trial.given)
        return name, *figures, trial.right.mean(), *trial.peers()

    header = ["1,000 random", "Forest", "SVM", "Half the polygons", "Forest", "SVM"]
    table(header, map(row, FIRST_TWELVE))


def lines(folder):
    """`thin_lines`, and its layout filled with the four largest classes of other scenes."""
    source = SHARED / "situations" / "thin_lines"
    truth, given = (np.load(source / f"{name}.npy") for name in ("truth", "training"))

    def row(name):
        cube = dlss_dask.open_cube(source / "scene.tif").values
        if name != source.name:
            spectra, known = load(name)
            known = known * np.isfinite(spectra).all(axis=2)
            largest = np.argsort(-np.bincount(known[known > 0]))[:4]
            cube, random = np.zeros((*truth.shape, spectra.shape[2])), np.random.default_rng(1)
            for value, taken in zip(np.unique(truth), largest, strict=True):
                cube[truth == value] = random.choice(
                    spectra[known == taken], (truth == value).sum()
                )
        trial = Trial(folder / name, cube, truth)
        trial.given, river = given, truth[given == 0] == truth.max()
        maps = [
            dlss_dask.teach(trial.store, given, context=context).taught_labels.values[given == 0]
            for context in (True, False)
        ]
        found = (one == truth.max() for one in (*maps, trial.peer_maps()[0]))
        return name, *((one & river).sum() / (one | river).sum() for one in found)

    names = [source.name, "aber_s2", "nc_landsat", "muufl_crop", "chiapas_etm", "salinas_a"]
    names += ["urban_crop", "muufl_panels", "slovenia_s2", "berlin_enmap"]
    table(["Rivers' IoU", "`--no-context`", "Forest"], map(row, names))


def unknown(folder):
    """Water is left out of 5·K answers, and pixels with a confidence under 0.6 are dropped."""
    water = {"jasper_ridge": 2, "amazon_tm": 4, "aber_s2": 4, "chiapas_etm": 2}
    water |= {"nc_landsat": 6, "berlin_hymap": 6, "potsdam": 6}

    def figures(name, turn):
        trial = Trial(folder / f"{name}-{turn}", *(np.rot90(part, turn) for part in load(name)))
        truth = trial.truth
        trial.truth = truth * (truth != water[name])
        kept = trial.rounds(5).result.taught_confidence.values >= 0.6
        trial.truth, novel = truth, trial.result.attrs["novel_share"]
        taught = trial.forget().rounds(5).result.attrs["novel_share"]
        land = (truth > 0) & (truth != water[name])
        return 1 - kept[truth == water[name]].mean(), kept[land].mean(), novel, taught

    rows = ((name, *np.mean([figures(name, turn) for turn in range(4)], axis=0)) for name in water)
    table(["Water dropped", "The rest kept", "Novel", "Novel, with water taught"], rows)


def paper(folder):
    scenes = {
        "crop": [part[:50, :25] for part in load("indian_pines")],
        "salinas_a": load("salinas_a"),
    }
    curves = {
        n: dlss_dask.curves(c, folder / f"{n}-curves", t)["oa"] for n, (c, t) in scenes.items()
    }
    picture = Path(__file__).parents[1] / "docs/curves-salinas_a.png"
    shutil.copy(folder / "salinas_a-curves/curves.png", picture)
    print("Salinas A, the scene-wide strategy:", curves["salinas_a"]["scene"])
    rows = []
    for name in ("crop", "salinas_a"):
        count, own = class_count(scenes[name][1]), curves[name]
        for strategy in (s for s in own if s.startswith("Algorithm")):
            rows.append(
                [name, strategy, *(own[strategy][count + extra] for extra in (0, 3, 4 * count))]
            )
        print(name, {s: curve for s, curve in own.items() if s.startswith("EPF")})
    print_table(["Scene", "Strategy", "L = 0", "L = 3", "L = 4·K"], rows)


if __name__ == "__main__":
    logging.disable()
    parts = {
        "queries": queries,
        "labels": labels,
        "lines": lines,
        "unknown": unknown,
        "paper": paper,
    }
    for part in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as temporary:
            parts[part](Path(temporary))
