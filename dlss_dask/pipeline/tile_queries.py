"""Algorithm 3 in each tile, from the density trees that `segment` stored."""

from collections.abc import Mapping
from dataclasses import fields

import numpy as np

from dlss_dask.diffusion.ambiguity import label_from_answers, most_ambiguous_first
from dlss_dask.diffusion.method import Clustering
from dlss_dask.diffusion.modes import DensityTree
from dlss_dask.diffusion.settings import Settings
from dlss_dask.io.answers import Answers, Pixel
from dlss_dask.pipeline.classroom import Classroom, inside
from dlss_dask.pipeline.plan import Plan
from dlss_dask.pipeline.workspace import Workspace

TREE_LAYERS = ("order", "parent", "ambiguous")


def tree_layers(found: Clustering) -> np.ndarray:
    """(y, x, layer): three arrays over a tile's valid pixels, laid out on those pixels."""
    layers = np.column_stack([found.tree.order, found.tree.parent, most_ambiguous_first(found)])
    return found.geometry.spectra.spread(layers.astype(np.uint32), 0)


def _spread_evenly(offers: list[list[Pixel]], count: int) -> list[Pixel]:
    """Every list's first pixel, then every list's second, and so on."""
    shuffled = np.random.default_rng(0).permutation(len(offers))
    ranked = [(rank, shuffled[n], p) for n, own in enumerate(offers) for rank, p in enumerate(own)]
    return [pixel for _, _, pixel in sorted(ranked)[:count]]


def ambiguous_pixels(room: Classroom, answers: Answers, count: int) -> list[Pixel]:
    """The pixels of smallest F_t, shared evenly among the tiles."""
    offers, plan = [], room.plan
    most = count if len(plan.tiles) < count else 8
    for block, window in enumerate(plan.blocks):
        node_map, allowed = room.open_pixels(window, answers.labels)
        layers = room.space.arrays.read("trees", window)
        for tile in plan.tiles_of(block).values():
            at = tile.within(window)
            valid = node_map[at] > 0
            ranking = layers[at][valid][:, 2]
            best = np.argwhere(valid)[ranking[allowed[at][valid][ranking]][:most]]
            offers.append([(tile.row + row, tile.col + col) for row, col in best.tolist()])
    return _spread_evenly(offers, count)


def random_pixels(room: Classroom, answers: Answers, count: int) -> list[Pixel]:
    """Pixels drawn uniformly: the control."""
    random, drawn = np.random.default_rng(len(answers.labels)), []
    for window in room.plan.blocks:
        places = np.argwhere(room.open_pixels(window, answers.labels)[1]) + window[:2]
        keys = random.random(len(places))
        drawn += [(keys[i], *places[i].tolist()) for i in np.argsort(keys)[:count]]
        drawn = sorted(drawn)[:count]
    return [(row, col) for _, row, col in drawn]


def label_tiles(
    space: Workspace,
    plan: Plan,
    block: int,
    scene_wide: np.ndarray,
    values: Mapping[Pixel, int],
    parameters: Mapping[str, object],
) -> np.ndarray:
    """A block labelled as DLSS does, from its answers and its tiles' modes.

    A mode that has no answer takes its class from `scene_wide`, the block's scene-wide map.
    """
    named = {field.name for field in fields(Settings)} & parameters.keys()
    settings = Settings(**{name: parameters[name] for name in named})  # type: ignore[arg-type]
    window, labels = plan.blocks[block], np.zeros_like(scene_wide)
    layers = space.arrays.read("trees", window).astype(np.int64)
    modes = [(row, col) for row, col in space.load("tiles", block)["modes"].tolist()]
    seeds = {pixel: int(scene_wide[at]) for pixel, at in inside(window, modes)} | dict(values)
    for tile in plan.tiles_of(block).values():
        valid = scene_wide[tile.within(window)] > 0
        if valid.any():
            order, parent, _ = layers[tile.within(window)][valid].T.copy()
            point = np.cumsum(valid).reshape(valid.shape) - 1
            known = {point[at]: seeds[pixel] for pixel, at in inside(tile, seeds)}
            tree = DensityTree(order, parent, np.zeros(0))
            labels[tile.within(window)][valid] = label_from_answers(tree, known, valid, settings)
    return labels
