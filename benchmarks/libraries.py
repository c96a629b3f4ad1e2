"""Teaching from spectral libraries and other images: python benchmarks/libraries.py"""

import csv
import logging
import shutil
import tempfile
from pathlib import Path

import numpy as np
from active import table
from common import SHARED, load, print_table
from scipy.spatial.distance import cdist
from sklearn.ensemble import RandomForestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import dlss_dask

BERLIN = np.array(["", "roof", "pavement", "low vegetation", "tree", "soil"])
SCENES = ["indian_pines", "salinas_a", "jasper_ridge", "muufl_crop", "houston", "urban_crop"]


def names_in(taught):
    names = dict(zip(taught.taught_class.values, taught.taught_class_name.values, strict=True))
    return np.vectorize(lambda value: names.get(value, ""))(taught.taught_labels.values)


def forget(store):
    shutil.rmtree(store / "_answers", ignore_errors=True)


def berlin(folder):
    (cube, truth), store = load("berlin_enmap"), folder / "berlin"
    library = SHARED / "libraries" / "berlin" / "library_berlin.sli"
    spectra = np.fromfile(library).reshape(-1, cube.shape[2])
    with open(library.with_suffix(".csv"), encoding="utf-8") as file:
        labels = np.array([row["level_3"] for row in csv.DictReader(file)])
    pixels, expected = cube[truth > 0], BERLIN[truth[truth > 0]]

    random = np.random.default_rng(0)
    (one, other), share = (
        random.integers(len(labels), size=(2, 4000)),
        random.uniform(0.5, 1, (4000, 1)),
    )
    mixed = random.uniform(0.7, 1.1, (4000, 1)) * (
        share * spectra[one] + (1 - share) * spectra[other]
    )
    forest = RandomForestClassifier(random_state=0).fit(spectra, labels)
    svm = make_pipeline(StandardScaler(), SVC(C=100)).fit(mixed, labels[one])
    rows = [
        (
            "Nearest spectral angle",
            (labels[cdist(pixels, spectra, "cosine").argmin(1)] == expected).mean(),
            "",
        ),
        ("Random forest", forest.score(pixels, expected), ""),
        ("SVM on 4,000 synthetic mixtures", svm.score(pixels, expected), ""),
    ]

    centres = np.load(SHARED / "scenes" / "berlin_enmap" / "wavelengths.npy")
    dlss_dask.segment(cube, store, tile_labels=False, band_centers=centres)

    def taught(with_library, rounds):
        forget(store)
        scored = truth > 0

        def oracle(*pixel):
            scored[pixel] = False
            return BERLIN[truth[pixel]]

        if with_library:
            result = dlss_dask.teach(store, library, field="level_3")
        if rounds:
            result = dlss_dask.teach(store, oracle, count=5, rounds=rounds, mask=truth > 0)
        return (names_in(result) == BERLIN[truth])[scored].mean()

    rows.append(("`teach`", taught(True, 0), ""))
    rows += [(f"with {n}·K answers", taught(True, n), taught(False, n)) for n in (1, 5)]
    print_table(["Method", "OA", "The answers alone"], rows)


def class_means(name, folder):
    """The scenes have no wavelengths, so their bands are spread evenly over 400 to 2,400 nm."""
    (cube, truth), store = load(name), folder / name
    centres, fine = np.linspace(400, 2400, cube.shape[2]).round(1), np.arange(400, 2401)
    dlss_dask.segment(cube, store, tile_labels=False, band_centers=centres)
    values = np.unique(truth[truth > 0])
    means = np.array([cube[truth == value].mean(axis=0, dtype=float) for value in values])

    def taught(bands, spectra):
        forget(store)
        with open(folder / "means.csv", "w", newline="", encoding="utf-8") as file:
            rows = ([value, *own] for value, own in zip(values, spectra, strict=True))
            csv.writer(file).writerows([["class", *bands], *rows])
        found = dlss_dask.teach(store, folder / "means.csv").taught_labels.values
        return (found == truth)[truth > 0].mean()

    angle = values[cdist(cube[truth > 0], means, "cosine").argmin(axis=1)] == truth[truth > 0]
    resampled = [0.37e-3 * np.interp(fine, centres, mean) for mean in means]
    return taught(centres, means), taught(fine / 1000, resampled), angle.mean()


def several_images(name, folder):
    """Each image shows two classes, in fields filled with their pixels. The last shows them all."""
    cube, truth = load(name)
    values, random = np.argsort(-np.bincount(truth[truth > 0]))[:6], np.random.default_rng(0)
    values = values[np.isin(values, truth[truth > 0])]

    def image(shown):
        rows, cols = np.indices((48, 60))
        layout = np.take(shown, (rows // 16 * 2 + cols // 15) % len(shown))
        pixels = np.zeros((*layout.shape, cube.shape[2]), np.float32)
        for value in shown:
            pixels[layout == value] = random.choice(cube[truth == value], (layout == value).sum())
        return pixels, layout

    def taught(shown, store):
        pixels, layout = image(shown)
        dlss_dask.segment(pixels, store, tile_labels=False)
        dlss_dask.teach(store, layout * (random.random(layout.shape) < 0.02))
        return store

    first, *others = (
        taught(values[n : n + 2], folder / f"{name}-{n}") for n in range(0, values.size, 2)
    )
    for other in others:
        dlss_dask.teach(first, other)
    pixels, layout = image(values)
    stores = (first, taught(values, folder / f"{name}-whole"))
    applied = (dlss_dask.apply(store, pixels, f"{store}-applied") for store in stores)
    return [(result.taught_labels.values == layout).mean() for result in applied]


if __name__ == "__main__":
    logging.disable()
    with tempfile.TemporaryDirectory() as temporary:
        berlin(folder := Path(temporary))
        header = ["Means in its bands", "At 1 nm, in other units", "Spectral angle"]
        header += ["Two classes an image", "All in one image"]
        table(header, ((n, *class_means(n, folder), *several_images(n, folder)) for n in SCENES))
