"""The tasks that cluster the nodes, and paint `labels` and `confidence`."""

from dataclasses import asdict
from typing import Any

import numpy as np

from dlss_dask.phases import Findings, Work
from dlss_dask.scene.painting import HALO, Painter, largest_first
from dlss_dask.scene.reduction import load_nodes
from dlss_dask.tiling import Window


def cluster_nodes(work: Work, *, classes: int | str) -> Findings:
    from dlss_dask.scene.partition import partition  # only this task pays for scikit-learn

    painter, ranking = partition(load_nodes(work), classes)
    return {"ranking": np.reshape(ranking, (-1, 2)), **asdict(painter)}


def class_candidates(work: Work) -> list[tuple[int, float]]:
    """For "auto", the likeliest numbers of classes and their scores, best first."""
    return [(int(k), score) for k, score in work.load("classes/cluster")["ranking"].tolist()]


def paint_window(work: Work, painter: Painter, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """A window's labels and confidence, from the stored features and nodes."""
    around = window.grown(HALO, work.layout.scene)
    features, node_map = work.read("features", window), work.read("node_map", around)
    return painter.paint(features, node_map, window.row - around.row, window.col - around.col)


def draft_block(work: Work, block: int) -> Findings:
    """Paint a block before the classes' sizes, and so their final numbers, are known."""
    saved: dict[str, Any] = work.load("classes/cluster")
    painter = Painter(**{name: value for name, value in saved.items() if name != "ranking"})
    window = work.layout.blocks[block]
    labels, confidence = paint_window(work, painter, window)
    work.write("confidence", window, confidence)
    work.save("classes/drafted", block, labels=labels)
    return {"counts": np.bincount(labels.ravel(), minlength=len(painter.means) + 1)}


def rank_classes(work: Work) -> Findings:
    counts = np.sum([saved["counts"] for saved in work.load_each("classes/draft")], axis=0)
    return {"numbers": largest_first(counts), "pixels": np.sort(counts[1:][counts[1:] > 0])[::-1]}


def number_block(work: Work, block: int) -> None:
    """Write a block of `labels`, with the largest class as 1."""
    labels = work.load("classes/rank")["numbers"][work.load("classes/drafted", block)["labels"]]
    work.write("labels", work.layout.blocks[block], labels)
