"""The task that paints one block of the taught map."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlss_dask.active.gaussian_process import GaussianProcess
from dlss_dask.engine.workspace import Workspace
from dlss_dask.phases import TaskOutput
from dlss_dask.store.answers.areas import Area
from dlss_dask.store.answers.replay import draw
from dlss_dask.teaching.algorithm_3 import relabel_tiles
from dlss_dask.teaching.answered_scene import AnsweredScene
from dlss_dask.teaching.pixel_views import Viewer
from dlss_dask.teaching.source_examples import off_the_graph

BYTES_PER_PIXEL = 250
"""What painting a block needs: its features as float16 and float32, nodes, trees and labels."""
NOVEL = 0.5
"""Pixels with more `novelty` count as unlike anything taught."""
_ORDINARY_QUANTILE, _ORDINARY_FACTOR = 0.75, 6.0
"""Novelty is `NOVEL` this many times beyond that quantile of the taught scene's own pixels. A
higher quantile would be set by whatever was left untaught there."""
_LEAST_STRANGE = 0.005  # a tenth of the taught scene's spread is never novel, however even that is


@dataclass(frozen=True)
class PaintOptions:
    """How a map is painted, beside the stored model."""

    per_tile: Mapping[str, Any] | None = None
    """The settings of DLSS, if Algorithm 3 labels each tile."""
    strange: float | None = None
    """The strangeness at which `novelty` is `NOVEL`, if that is written."""
    by_cluster: np.ndarray | None = None
    """The class of each value of `labels`, while the clusters are all that was taught."""

    @classmethod
    def of(cls, scene: AnsweredScene, model: GaussianProcess, strategy: str) -> "PaintOptions":
        per_tile = scene.result.attrs["parameters"] if strategy == "paper" else None
        if not (heritage := scene.inheritance):
            return cls(per_tile)
        points = model.lens.points(off_the_graph(heritage.ordinary, len(model.by_graph)))
        usual = model.strangeness(points, model.scores(points))
        usual = np.append(usual[usual > 1e-6], 0)  # without the examples themselves
        answers = scene.log.read()
        values = heritage.values(answers.register)
        plain = heritage.from_clusters and values.all() and not answers.counts
        strange = max(_ORDINARY_FACTOR * np.quantile(usual, _ORDINARY_QUANTILE), _LEAST_STRANGE)
        return cls(per_tile, strange, np.concatenate([[0], values]) if plain else None)


def teach_block(
    space: Workspace, block: int, answered: Sequence[tuple[int, Area]], *, manner: PaintOptions
) -> TaskOutput:
    """Write a block of the taught maps, and count its pixels per class and the novel ones."""
    window, model = space.layout.blocks[block], GaussianProcess.from_arrays(space.load("model"))
    around, wider = Viewer(space).around(window)
    valid = around.valid[window.within(wider)]
    labels, given = np.zeros(window.shape, np.int32), draw(answered, window) * valid
    confidence, novelty = np.zeros((2, *window.shape), np.float32)
    pixels = np.argwhere(valid) + np.subtract(window[:2], wider[:2])
    strangeness = np.zeros(len(pixels)) if manner.strange else None
    labels[valid], confidence[valid] = model.paint(around, pixels, strangeness)
    if manner.by_cluster is not None:
        labels = manner.by_cluster[space.store.read("labels", window)]
        confidence = space.store.read("confidence", window)
    if manner.per_tile is not None:
        places = map(tuple, (np.argwhere(given) + window[:2]).tolist())
        seeds = dict(zip(places, given[given > 0].tolist(), strict=True))
        learnt, labels = labels, relabel_tiles(space, block, labels, seeds, manner.per_tile)
        confidence = np.where(labels == learnt, confidence, np.minimum(confidence, 1 - confidence))
    labels[given > 0], confidence[given > 0] = given[given > 0], 1
    space.write("taught_labels", window, labels)
    space.write("taught_confidence", window, confidence)
    if strangeness is not None and manner.strange:
        novelty[valid] = strangeness / (strangeness + manner.strange)
        novelty[given > 0] = 0
        space.write("novelty", window, novelty)
    values, counts = np.unique(labels[valid], return_counts=True)
    return {"values": values, "pixels": counts, "novel": (novelty > NOVEL).sum()}
