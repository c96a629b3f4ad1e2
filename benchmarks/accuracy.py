"""The scene-wide map's accuracy, seams, confidence and estimate of K.

Usage: python benchmarks/accuracy.py [real] [seams] [left-out] [mirrored] [held-out] [large]
       [stripes] [situations] [variations] [gaps] [shade]
"""

import sys
from dataclasses import replace
from itertools import product
from unittest import mock

import generated
import numpy as np
from common import SCENES, SHARED, class_count, kmeans, load, mirrored, print_table
from scipy import ndimage

from dlss_dask import SceneDLSS, open_cube
from dlss_dask.evaluation.metrics import accuracy, align_labels
from dlss_dask.scene.clustering import partition
from dlss_dask.scene.clustering.node_graph import GraphWeights
from dlss_dask.scene.clustering.painting import Painter
from dlss_dask.scene.in_memory import MemoryWorkStore
from dlss_dask.scene.preprocessing.survey import load_statistics
from dlss_dask.scene.reduction.node_tasks import load_nodes
from dlss_dask.tiling import Grid

SETTINGS = list(product((0.22, 0.27, 0.32), (0.2, 0.3), (1, 1.5, 2)))
"""The spatial kernel's width, the least blending, and the power of sparse nodes' weights."""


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
        (name, *seams(cube, class_count(truth)))
        for name in SCENES[:12]
        for cube, truth in [load(name)]
    )
    print_table(["Scene", "Seams", "Tiles of 64"], rows)


def real():
    deciles = []

    def rows():
        figures = []
        for name in SCENES:
            cube, truth = load(name)
            count, scores, chosen = class_count(truth), [], []
            for turned, known in rotations(cube, truth):
                fitted = SceneDLSS(count).fit(turned)
                seen = (known > 0) & (fitted.labels_ > 0)
                right = (align_labels(fitted.labels_, known) == known)[seen]
                tenth = np.minimum(fitted.confidence_[seen] * 10, 9).astype(int)
                deciles.append([np.bincount(tenth, w, 10) / right.size for w in (right, None)])
                scores.append(right.mean())
                auto = SceneDLSS().fit(turned)
                chosen.append((auto.n_clusters_, accuracy(auto.labels_, known).oa))
            peer = accuracy(kmeans(cube, count), truth).oa
            counts, auto_scores = zip(*chosen, strict=True)
            near = np.mean(np.abs(np.subtract(counts, count)) <= 1)
            figures.append([peer, np.mean(scores), np.std(scores), np.mean(auto_scores), near])
            yield name, count, *figures[-1][:4], " ".join(map(str, counts))
        for label, part in (("mean", figures), ("first five", figures[:5])):
            *means, near = np.mean(part, axis=0)
            yield label, "", *means, f"{near * len(part):.1f} within 1"

    print_table(["Scene", "K", "K-means", "`labels`", "SD", "With `auto`", "Its K"], rows())
    right, share = np.mean(deciles, axis=0)
    shown = np.flatnonzero(share > 0.005)
    print_table(
        ["`confidence`", *(f"{tenth / 10}–{(tenth + 1) / 10}" for tenth in shown)],
        [("Share of pixels", *share[shown]), ("Right", *right[shown] / share[shown])],
    )


def scores_by_setting(cube, truth):
    """The OA with each of the `SETTINGS`."""
    work, scores = MemoryWorkStore(cube.astype(np.float32), (64, 64)), []
    work.reduce()
    nodes, mnf, weights = load_nodes(work), load_statistics(work)[1], GraphWeights.for_classes
    for width, least, power in SETTINGS:

        def changed(*args, width=width):
            return replace(weights(*args), spatial_width=width)

        with (
            mock.patch.object(GraphWeights, "for_classes", changed),
            mock.patch.multiple(partition, _STRENGTHS=(least, 1), _SPARSE_POWER=power),
        ):
            found = partition.partition(nodes, mnf, class_count(truth))[0]
        painter = Painter.of(nodes, found.classes, found.certainty)
        labels = painter.paint(work.arrays["features"], work.arrays["node_map"])[0]
        scores.append(accuracy(labels, truth).oa)
    return scores


def left_out():
    """Each scene with the setting that is best on all the others."""
    scores = np.array(
        [np.mean([scores_by_setting(*one) for one in rotations(*load(n))], axis=0) for n in SCENES]
    )
    own = scores[np.arange(len(scores)), (scores.sum(axis=0) - scores).argmax(axis=1)]
    print_table(["Scene", "Left out"], [*zip(SCENES, own, strict=True), ("mean", own.mean())])
    rows = [(*one, column.mean()) for one, column in zip(SETTINGS, scores.T, strict=True)]
    print_table(["Width", "Least blending", "Sparse power", "Mean"], rows)


def _both(cube, truth):
    """The OA of K-means and of `labels`."""
    count, cube = class_count(truth), np.asarray(cube, np.float32)
    maps = kmeans(cube, count), SceneDLSS(count).fit_predict(cube)
    return [accuracy(labels, truth).oa for labels in maps]


def situations():
    """Scenes with a drift, unlike units or noisy bands."""
    files = [
        "second_date/salami_day6/cube.npy",
        *(
            f"situations/{name}/scene.tif"
            for name in ("sea", "tray", "noisy_bands", "unlike_units")
        ),
        "situations/unlike_units/scaled.tif",
    ]

    def rows():
        for file in (SHARED / name for name in files):
            truth = generated.with_sampled_backdrop(np.load(file.with_name("truth.npy")))
            yield f"{file.parent.name}/{file.name}", *_both(open_cube(file).values, truth)

    print_table(["Scene", "K-means", "`labels`"], rows())


def variations():
    """Each kind of trouble on six scenes, with seeds that played no part in the defaults."""
    names = [
        "pavia_u_crop",
        "urban_crop",
        "muufl_panels",
        "jasper_ridge",
        "chiapas_etm",
        "amazon_tm",
    ]
    scenes = [(cube[..., :: cube.shape[2] // 24 + 1], truth) for cube, truth in map(load, names)]
    kinds = ["island", "tray", "uneven_light", "haze", "elevation", "noise_bands"]

    def rows():
        yield "none", *np.mean([_both(*scene) for scene in scenes], axis=0)
        for number, kind in enumerate(kinds):
            make, rng = getattr(generated, kind), np.random.default_rng(100 + number)
            yield kind, *np.mean([_both(*make(*scene, rng)) for scene in scenes], axis=0)

    print_table(["Trouble", "K-means", "`labels`"], rows())


def _situation(name):
    folder = SHARED / "situations" / name
    return open_cube(folder / "scene.tif").values, np.load(folder / "truth.npy")


def _oa(cube, truth, **options):
    return accuracy(SceneDLSS(class_count(truth), **options).fit_predict(cube), truth).oa


def _smooth_field(shape, rng):
    field = ndimage.gaussian_filter(rng.normal(size=shape), 6)
    return (field - field.mean()) / field.std()


def gaps():
    """Up to twelve groups of bands each get clouds of their own, or single values go missing."""
    rng = np.random.default_rng(200)

    def cloudy(cube, share):
        cube = cube.astype(np.float32)
        for date in np.array_split(cube, min(12, cube.shape[2]), axis=2):
            field = _smooth_field(cube.shape[:2], rng)
            date[field < np.quantile(field, share)] = np.nan
        return cube

    def rows():
        yield "cloud_gaps", "", _oa(*_situation("cloud_gaps"), fill_gaps=True), "", ""
        for name in ("salinas_a", "jasper_ridge", "muufl_crop", "amazon_tm", "chiapas_etm"):
            cube, truth = load(name)
            speckled = np.where(rng.random(cube.shape) < 0.3, np.nan, cube)
            cubes = cube, cloudy(cube, 0.15), cloudy(cube, 0.5), speckled
            yield name, *(_oa(one, truth, fill_gaps=True) for one in cubes)

    print_table(["Scene", "Clean", "15% cloud", "50% cloud", "30% of values"], rows())


def shade():
    """Light that varies smoothly by a factor of 1.4 to either side, with and without the option."""
    rng = np.random.default_rng(201)

    def both(cube, truth):
        return _oa(cube, truth), _oa(cube, truth, normalize="brightness")

    def rows():
        for name in ("terrain", "round_objects", "cloud_shadow"):
            yield name, "", "", *both(*_situation(name))
        for name in ("salinas_a", "jasper_ridge", "muufl_crop", "pavia_u_crop", "gewata"):
            cube, truth = load(name)
            light = 1.4 ** _smooth_field(truth.shape, rng)
            yield name, *both(cube, truth), *both(cube * light[..., None], truth)

    print_table(["Scene", "Even light", "Normalized", "Shaded", "Normalized"], rows())


def grown():
    """The scenes under 25,000 pixels, as they are and mirrored to 580 × 580."""

    def oa(cube, truth):
        fit = SceneDLSS(class_count(truth)).fit_predict
        return np.mean(
            [accuracy(fit(turned), known).oa for turned, known in rotations(cube, truth)]
        )

    scenes = ((name, *load(name)) for name in SCENES[:12])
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
        "situations": situations,
        "variations": variations,
        "gaps": gaps,
        "shade": shade,
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
