"""The tasks that cluster the nodes, and paint `labels` and `confidence`."""

import logging
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from dlss_dask.phases import TaskOutput, WorkStore
from dlss_dask.scene.clustering.painting import HALO, Painter, largest_first
from dlss_dask.scene.clustering.partition import partition
from dlss_dask.scene.preprocessing.gap_filling import known_share
from dlss_dask.scene.preprocessing.survey import load_statistics
from dlss_dask.scene.reduction.node_tasks import load_nodes

_WORTH_A_NOTE = 0.5  # less blending moves only pixels at the borders of classes
_DOUBTFUL = 0.2  # right maps of real scenes fall short of K-means by less


def cluster_nodes(work: WorkStore, *, classes: int | str) -> TaskOutput:
    nodes = load_nodes(work)
    found, ranking = partition(nodes, load_statistics(work)[1], classes)
    painter = Painter.of(nodes, found.classes, found.certainty)
    check = [found.blending, found.unexplained, found.least_unexplained]
    drift = [found.backdrop, found.drift_removed, found.drift_left]
    return {"ranking": np.reshape(ranking, (-1, 2)), "check": check, "drift": drift} | asdict(
        painter
    )


def map_notes(work: WorkStore) -> list[tuple[int, str]]:
    """What the map's own check found, with the level at which to log it."""
    saved, notes = work.load("classes/cluster"), []
    blending, left, least = saved.get("check", (0, 0, 0))
    backdrop, removed, remaining = saved.get("drift", (0, 0, 0))
    if backdrop:
        text = (
            f"A smooth drift over {backdrop:.0%} of the scene was set aside: that ground, such as "
            "a sea or a tray, has no edges within it, and is mapped as one material."
        )
        notes.append((logging.INFO, text))
    if removed:
        text = (
            f"A smooth drift over {removed:.0%} of the scene, as of light or haze, was set aside. "
            "Some of it may remain: look for borders in the map that the image does not have."
        )
        notes.append((logging.INFO, text))
    if remaining:
        text = (
            f"Classes on {remaining:.0%} of the scene or more have no edge between them, so they "
            "may be contours of a smooth change. Look at the map, and try fewer classes."
        )
        notes.append((logging.WARNING, text))
    if blending >= _WORTH_A_NOTE:
        text = "The scene is fine-grained, so its classes follow spectra more than neighbours."
        notes.append((logging.INFO, text))
    if left - least > _DOUBTFUL:
        text = (
            f"The map leaves {left:.0%} of the spread of the spectra unexplained, where K-means "
            f"leaves {least:.0%}. It may show zones, or a rare material, and not the main "
            "materials: look at it, and try more classes or teach some answers."
        )
        notes.append((logging.WARNING, text))
    return notes


def class_candidates(work: WorkStore) -> list[tuple[int, float]]:
    """For "auto", the likeliest numbers of classes and their scores, best first."""
    return [(int(k), score) for k, score in work.load("classes/cluster")["ranking"].tolist()]


def load_painter(work: WorkStore) -> Painter:
    saved: dict[str, Any] = work.load("classes/cluster")
    return Painter(**{own.name: saved[own.name] for own in fields(Painter) if own.name in saved})


def draft_block(work: WorkStore, block: int) -> TaskOutput:
    """Paint a block before the classes' sizes, and so their final numbers, are known."""
    painter, window = load_painter(work), work.layout.blocks[block]
    around = window.grown(HALO, work.layout.scene)
    features, node_map = work.read("features", window), work.read("node_map", around)
    corner = window.row - around.row, window.col - around.col
    labels, confidence = painter.paint(features, node_map, *corner)
    work.write("confidence", window, confidence * known_share(work, window))
    work.save("classes/drafted", block, labels=labels)
    return {"counts": np.bincount(labels.ravel(), minlength=len(painter.means) + 1)}


def rank_classes(work: WorkStore) -> TaskOutput:
    counts = np.sum([saved["counts"] for saved in work.load_each("classes/draft")], axis=0)
    return {"numbers": largest_first(counts), "pixels": np.sort(counts[1:][counts[1:] > 0])[::-1]}


def number_block(work: WorkStore, block: int) -> None:
    """Write a block of `labels`, with the largest class as 1."""
    labels = work.load("classes/rank")["numbers"][work.load("classes/drafted", block)["labels"]]
    work.write("labels", work.layout.blocks[block], labels)
