"""The scene-wide map's accuracy, seams, confidence and estimate of K.

Usage: python benchmarks/accuracy.py [real] [seams] [left-out] [mirrored] [held-out] [large]
       [stripes]
"""

import sys
from dataclasses import replace
from itertools import product
from unittest import mock

import generated
import numpy as np
from common import SCENES, class_count, kmeans, load, mirrored, print_table

from dlss_dask import SceneDLSS
from dlss_dask.evaluation.metrics import accuracy, align_labels
from dlss_dask.scene.clustering.blending import Blend
from dlss_dask.scene.clustering.node_graph import GraphWeights
from dlss_dask.scene.clustering.painting import Painter
from dlss_dask.scene.clustering.partition import InitialClustering
from dlss_dask.scene.in_memory import MemoryWorkStore
from dlss_dask.scene.preprocessing.survey import load_statistics
from dlss_dask.scene.reduction.node_tasks import load_nodes
from dlss_dask.tiling import Grid

WIDTHS = (0.22, 0.27, 0.32)
BLENDS = [
    Blend(unexplained=(start, start + 0.08), features=features, sparse_power=power)
    for start, features, power in product((0.42, 0.55), (0.15, 0.3), (0, 1.5))
]


def rotations(cube, truth):
    return [(np.rot90(cube, turn), np.rot90(truth, turn)) for turn in range(4)]


def border_changes(labels, tile):
    """How often labels change across the borders of tiles of this size."""
    counts = Grid.of_tiles(labels.shape, (tile, tile)).counts
    return sum(
        (image[1:] != image[:-1])[np.arange(1, count) * tile - 1].sum()
        for image, count in zip((labels, labels.T), counts, strict=True)
    )


def seams(cube, count):
    """Changes across tile borders, over those on the same lines of an untiled map.

    Gives that for all tile sizes together, and for the default alone.
    """
    changes = []
    for turned, _ in rotations(cube[:384, :384], cube[..., 0]):
        untiled = SceneDLSS(count, tile=512).fit_predict(turned)
        for tile in (32, 48, 64):
            tiled = SceneDLSS(count, tile=tile).fit_predict(turned)
            changes.append([border_changes(labels, tile) for labels in (tiled, untiled)])
    sums = (np.sum(own, axis=0) for own in (changes, changes[2::3]))
    return [tiled / untiled if untiled else "" for tiled, untiled in sums]


def seam_table():
    rows = (
        (name, *seams(cube, class_count(truth))) for name in SCENES for cube, truth in [load(name)]
    )
    print_table(["Scene", "Seams", "Tiles of 64"], rows)


def real():
    deciles = []

    def rows():
        figures = []
        for name in SCENES:
            cube, truth = load(name)
            count, scores = class_count(truth), []
            for turned, known in rotations(cube, truth):
                fitted = SceneDLSS(count).fit(turned)
                seen = (known > 0) & (fitted.labels_ > 0)
                right = (align_labels(fitted.labels_, known) == known)[seen]
                tenth = np.minimum(fitted.confidence_[seen] * 10, 9).astype(int)
                deciles.append([np.bincount(tenth, w, 10) / right.size for w in (right, None)])
                scores.append(right.mean())
            peer = accuracy(kmeans(cube, count), truth).oa
            figures.append([peer, np.mean(scores), np.std(scores)])
            yield name, count, *figures[-1], SceneDLSS().fit(cube).n_clusters_
        yield "mean", "", *np.mean(figures, axis=0), ""
        yield "first five", "", *np.mean(figures[:5], axis=0), ""

    print_table(["Scene", "K", "K-means", "`labels`", "SD", "auto"], rows())
    right, share = np.mean(deciles, axis=0)
    shown = np.flatnonzero(share > 0.005)
    print_table(
        ["`confidence`", *(f"{tenth / 10}–{(tenth + 1) / 10}" for tenth in shown)],
        [("Share of pixels", *share[shown]), ("Right", *right[shown] / share[shown])],
    )


def scores_by_setting(cube, truth):
    """The OA with each width and blend."""
    work, recipe, scores = (
        MemoryWorkStore(cube.astype(np.float32), (64, 64)),
        GraphWeights.for_classes,
        [],
    )
    work.reduce()
    nodes, projection = load_nodes(work), load_statistics(work)[1]
    for width in WIDTHS:

        def changed(*args, width=width):
            return replace(recipe(*args), spatial_width=width)

        with mock.patch.object(GraphWeights, "for_classes", changed):
            proposal = InitialClustering.of(nodes, projection, class_count(truth))
        for found in map(proposal.with_blending, BLENDS):
            painter = Painter.of(nodes, found.classes, found.certainty)
            labels = painter.paint(work.arrays["features"], work.arrays["node_map"])[0]
            scores.append(accuracy(labels, truth).oa)
    return scores


def left_out():
    """Each scene with the setting that is best on the other eleven."""
    scores = np.array(
        [np.mean([scores_by_setting(*one) for one in rotations(*load(n))], axis=0) for n in SCENES]
    )
    own = scores[np.arange(len(scores)), (scores.sum(axis=0) - scores).argmax(axis=1)]
    print_table(["Scene", "Left out"], [*zip(SCENES, own, strict=True), ("mean", own.mean())])
    settings = product(WIDTHS, BLENDS)
    print_table(
        ["Width", "Blending from", "Features", "Sparse power", "Mean", "First five"],
        [
            (w, b.unexplained[0], b.features, b.sparse_power, column.mean(), column[:5].mean())
            for (w, b), column in zip(settings, scores.T, strict=True)
        ],
    )


def grown():
    """The scenes under 25,000 pixels, as they are and mirrored to 580 × 580."""

    def oa(cube, truth):
        fit = SceneDLSS(class_count(truth)).fit_predict
        return np.mean(
            [accuracy(fit(turned), known).oa for turned, known in rotations(cube, truth)]
        )

    scenes = ((name, *load(name)) for name in SCENES)
    rows = ((n, oa(c, t), oa(*mirrored(c, t, 580))) for n, c, t in scenes if t.size < 25_000)
    print_table(["Scene", "As it is", "Mirrored"], rows)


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


def stripes():
    """Each column of each band gets a gain of its own."""

    def rows():
        for name in ("salinas_a", "jasper_ridge", "muufl_crop", "berlin_hymap"):
            (cube, truth), cells = load(name), []
            for share in (0, 0.03, 0.1):
                gains = np.random.default_rng(0).normal(1, share, cube.shape[1:])
                fitted = SceneDLSS(class_count(truth)).fit(cube * gains)
                found = any("stripes" in note for note in fitted.notes_)
                cells.append(f"{accuracy(fitted.labels_, truth).oa:.2f}" + ", evened out" * found)
            yield name, *cells

    print_table(["Scene", "Clean", "3% stripes", "10% stripes"], rows())


if __name__ == "__main__":
    parts = {
        "real": real,
        "seams": seam_table,
        "left-out": left_out,
        "mirrored": grown,
        "held-out": held_out,
        "large": large,
        "stripes": stripes,
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
