"""The scene-wide map's accuracy, seams, confidence and estimate of K.

Usage: python benchmarks/accuracy.py [real] [held-out] [large]
"""

import sys

import generated
import numpy as np
from common import SCENES, class_count, kmeans, load, print_table

from dlss_dask import DLSS, SceneDLSS
from dlss_dask.evaluation.metrics import accuracy, aligned
from dlss_dask.tiling import Grid


def seam_counts(labels, tile):
    """Label changes across tile borders, and the mean of those two pixels to either side."""
    across = beside = 0
    tiles = Grid.of_tiles(labels.shape, (tile, tile))
    for image, count in zip((labels, labels.T), tiles.counts, strict=True):
        changes = (image[1:] != image[:-1]).sum(axis=1)
        last = np.arange(1, count) * tile - 1
        across += changes[last].sum()
        beside += (changes[last - 2].sum() + changes[last + 2].sum()) / 2
    return np.array([across, beside])


def confident_error(fitted, truth):
    """The error rate of the more confident half of the labelled pixels."""
    wrong = (aligned(fitted.labels_, truth) != truth)[truth > 0]
    order = np.argsort(-fitted.confidence_[truth > 0], kind="stable")
    return wrong[order[: order.size // 2]].mean()


def twelve_runs(cube, truth):
    """Over four rotations and three tile sizes: OA, its spread, seams, the confident error."""
    scores, errors, seams = [], [], np.zeros((2, 2))
    for turn in range(4):
        turned, turned_truth = np.rot90(cube, turn), np.rot90(truth, turn)
        untiled = SceneDLSS(class_count(truth), tile=512).fit_predict(turned)
        for tile in (32, 48, 64):
            fitted = SceneDLSS(class_count(truth), tile=tile).fit(turned)
            scores.append(accuracy(fitted.labels_, turned_truth).oa)
            errors.append(confident_error(fitted, turned_truth))
            seams += [seam_counts(labels, tile) for labels in (fitted.labels_, untiled)]
    return np.mean(scores), np.std(scores), *(seams[:, 0] / seams[:, 1]), np.mean(errors)


def real():
    def rows():
        figures = []
        for name in SCENES:
            cube, truth = load(name)
            count = class_count(truth)
            rivals = (kmeans(cube, count), DLSS(count).fit_predict(cube))
            figures.append([*(accuracy(r, truth).oa for r in rivals), *twelve_runs(cube, truth)])
            yield name, count, *figures[-1], SceneDLSS().fit(cube).n_clusters_
        yield "mean", "", *np.mean(figures, axis=0), ""

    header = ["Scene", "K", "K-means", "DLSS", "`labels`", "SD", "Seams", "Seams, untiled"]
    header += ["Confident error", "auto"]
    print_table(header, rows())


def held_out():
    """Scenes that played no part in choosing the defaults."""
    pines, salinas, jasper = (load(name) for name in SCENES[:3])
    pavia = generated.class_pools(*load("pavia_u_crop"))
    mixed = generated.class_pools(*jasper) + generated.class_pools(
        pines[0][..., :198], pines[1], [2, 14]
    )
    scenes = {
        "mixtures of Jasper Ridge spectra": generated.mixtures(
            generated.class_pools(*jasper), 120, 7
        ),
        "mixtures of Pavia spectra": generated.mixtures(pavia, 100, 8),
        "town of Jasper Ridge and Indian Pines spectra": generated.town(mixed, 150, 9),
        "town of Salinas spectra": generated.town(generated.class_pools(*salinas), 250, 10),
        "fields of Indian Pines spectra": generated.fields(
            generated.class_pools(*pines, [2, 6, 8, 11, 13, 14]), 200, 11
        ),
    }
    rows = (
        (name, *(accuracy(m, truth).oa for m in (kmeans(cube, k), SceneDLSS(k).fit_predict(cube))))
        for name, (cube, truth) in scenes.items()
        for k in [class_count(truth)]
    )
    print_table(["Generated scene", "K-means", "`labels`"], rows)


def large():
    """Fields of Salinas spectra at two sizes, with Jasper Ridge's road on 0.1% of the pixels."""
    cube, truth = load("salinas_a")
    pools = generated.class_pools(cube[..., :198], truth)
    road = generated.class_pools(*load("jasper_ridge"))[3].astype(cube.dtype)

    def rows():
        for side in (256, 1024):
            layout = generated.field_layout((side, side), len(pools), 0)
            patch = np.s_[100 : 100 + side // 32, 150 : 150 + side // 32]
            layout[patch] = len(pools) + 1
            scene = generated.filled(layout, [*pools, road], np.random.default_rng(0))
            labels = SceneDLSS(len(pools) + 1).fit_predict(scene)
            found, rare = labels == np.bincount(labels[patch].ravel()).argmax(), layout > len(pools)
            overlap = (found & rare).sum() / (found | rare).sum()
            yield f"{side}×{side}", accuracy(labels, layout).oa, overlap

    print_table(["Scene", "OA", "Rare class: intersection over union"], rows())


if __name__ == "__main__":
    parts = {"real": real, "held-out": held_out, "large": large}
    for part in sys.argv[1:] or parts:
        parts[part]()
