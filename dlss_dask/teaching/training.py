"""From answers of every kind to the examples that the Gaussian process is fitted to."""

from typing import NamedTuple

import numpy as np

from dlss_dask.active.examples import (
    MAX_EXAMPLES,
    Examples,
    group_ranks,
    patch_quotas,
    stratified_order,
)
from dlss_dask.store.answers.areas import Area
from dlss_dask.store.answers.replay import Answers, AreaAnswer
from dlss_dask.store.result import Result
from dlss_dask.tables import ranges_text
from dlss_dask.teaching.descriptor_reader import DescriptorReader

_UNCOVERED_SHARE = 0.2  # small clusters without an answer are mostly shades of a taught class
CLUSTER_SAMPLE = 100
"""The pixels that stand for a named cluster."""
_CLUSTER_WEIGHT = 0.05  # of each; together they outline the cluster, and an answer still overrules
_MIN_SAMPLES = 3  # pixels of an answer, however many others there are


class TrainingSet(NamedTuple):
    """The training examples, with their places in the scene."""

    examples: Examples
    pixels: np.ndarray
    """Where each example lies; (−1, −1) for one from another scene."""
    clusters: np.ndarray
    """Its class in `labels`, or 0."""

    def with_source_examples(self, others: Examples) -> "TrainingSet":
        """With examples from another scene after its own."""
        pixels = np.concatenate([self.pixels, np.full((len(others), 2), -1)])
        clusters = np.concatenate([self.clusters, np.zeros(len(others), int)])
        return TrainingSet(Examples.concatenate([self.examples, others]), pixels, clusters)


def _area_rows(areas: list[AreaAnswer]) -> list[np.ndarray]:
    """For each area, rows of (row, col, value, weight, patch)."""
    shares = [patch_quotas(np.bincount(a.area.patches, a.area.runs[:, 2])) for a in areas]
    thinning = min(1, MAX_EXAMPLES / max(sum(counts.sum() for counts, _ in shares), 1))
    # The largest patch counts at least as a point, so that a raster of single pixels does too.
    unit = min(1, max((weights.max() for _, weights in shares), default=1))
    found = []
    for answer, (counts, total_weights) in zip(areas, shares, strict=True):
        patches, runs, random = answer.area.patches, answer.area.runs, np.random.default_rng(0)
        sizes = np.bincount(patches, runs[:, 2]).astype(int)
        counts = (thinning * counts + random.random(counts.size)).astype(int).clip(None, sizes)
        counts[sizes.argmax()] = max(counts[sizes.argmax()], min(sizes.max(), _MIN_SAMPLES))
        # One pixel from each of a patch's equal stretches.
        patch = np.repeat(np.arange(counts.size), counts)
        edges = (group_ranks(patch) + np.array([[0], [1]])) * sizes[patch] // counts[patch]
        places = (sizes.cumsum() - sizes)[patch] + random.integers(*edges)
        pixels = Area(runs[np.argsort(patches, kind="stable")]).pixels(places)
        weights = np.minimum(total_weights[patch] / (unit * counts[patch]), 1)
        found.append(np.column_stack([pixels, np.full(patch.size, answer.value), weights, patch]))
    return found


def _single_rows(pixels: np.ndarray, values: np.ndarray | int, weight: float) -> np.ndarray:
    columns = np.broadcast_arrays(values, weight, np.arange(len(pixels)))
    return np.column_stack([pixels, *columns])


def _discounted_weights(
    weights: np.ndarray, values: np.ndarray, clusters: np.ndarray, weak: np.ndarray
) -> np.ndarray:
    """A cluster's name counts for less, the more of the answers in it disagree."""
    weights = weights.copy()
    for cluster, value in np.unique(np.column_stack([clusters, values])[weak], axis=0):
        direct = weights * (~weak & (clusters == cluster))
        trust = (1 + direct[values == value].sum()) / (1 + direct.sum())
        weights[weak & (clusters == cluster) & (values == value)] *= trust**4
    return weights


def training_set(result: Result, reader: DescriptorReader, answers: Answers) -> TrainingSet:
    """All points, and a sample of each area and named cluster, where they have data."""
    points = answers.points
    parts = [_single_rows(points[:, :2], points[:, 2], 1), *_area_rows(answers.areas)]
    direct = sum(map(len, parts))
    parts += [_single_rows(a.area.pixels(), a.value, _CLUSTER_WEIGHT) for a in answers.clusters]
    table, part = np.concatenate(parts), np.repeat(np.arange(len(parts)), list(map(len, parts)))
    pixels, values = table[:, :2].astype(int), table[:, 2].astype(int)
    groups = np.unique(part << 32 | table[:, 4].astype(int), return_inverse=True)[1]

    codes = pixels[:, 0] << 32 | pixels[:, 1]
    kept = np.flatnonzero((part == 0) | ~np.isin(codes, codes[part == 0]))  # a point wins
    kept = np.sort(kept[stratified_order(values[kept], groups[kept])[:MAX_EXAMPLES]])
    clusters = reader.sample("labels", pixels[kept])
    # A name given under an earlier K yields to one that its pixels have been given since.
    named = [answer.outline.cluster for answer in answers.clusters]
    present = [one[1] for one in named if one and one[0] == result.edition]
    earlier = [False] * (len(parts) - len(named))
    earlier += [bool(one and one[0] != result.edition) for one in named]
    used = (clusters > 0) & ~(np.array(earlier)[part[kept]] & np.isin(clusters, present))
    kept, clusters = kept[used], clusters[used]

    weights = _discounted_weights(table[kept, 3], values[kept], clusters, kept >= direct)
    examples = Examples(reader.descriptors(pixels[kept]), values[kept], weights, groups[kept])
    return TrainingSet(examples, pixels[kept], clusters)


def coverage_warning(result: Result, training: TrainingSet) -> str | None:
    """What an analyst must know before using the map, if anything."""
    if np.unique(training.examples.values).size < 2:
        return (
            "The answers hold only one class, so taught_labels gives it to the whole scene. Answer "
            "for the other classes before you use the map."
        )
    if (training.pixels < 0).any():  # `novelty` tells what examples from elsewhere do not cover
        return None
    pixels = dict(enumerate(result.store.read("class_pixels").tolist(), 1))
    bare = [cluster for cluster in pixels if cluster not in training.clusters]
    share = sum(pixels[cluster] for cluster in bare) / sum(pixels.values())
    if share < _UNCOVERED_SHARE:
        return None
    return (
        f"No answer lies in cluster(s) {ranges_text(bare)} of labels, "
        f"{share:.0%} of the scene. They get the nearest class, which may be wrong: run `ask`."
    )
