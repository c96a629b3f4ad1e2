"""Algorithm 3 in each tile, from the density trees that `segment` stored."""

from collections.abc import Mapping
from dataclasses import fields

import numpy as np

from dlss_dask.diffusion.ambiguity import label_from_answers, most_ambiguous_first
from dlss_dask.diffusion.method import Clustering
from dlss_dask.diffusion.modes import DensityTree
from dlss_dask.diffusion.settings import Settings
from dlss_dask.engine.workspace import Workspace
from dlss_dask.errors import InputError
from dlss_dask.store.answers.replay import Answers, Pixel
from dlss_dask.store.result import Result
from dlss_dask.teaching.answered_scene import AnsweredScene, pixels_in_window

TREE_LAYERS = ("order", "parent", "ambiguous")
_CANDIDATES_PER_TILE = 8
"""With more tiles than queries one each would do; the rest stand in for masked tiles."""


def check_tile_labels(result: Result) -> None:
    if "tile_labels" not in result.maps():
        raise InputError(
            f"The strategy paper needs the tiles' DLSS, which {result.store} lacks. Use another "
            "strategy, or run `segment` without --no-tile-labels."
        )


def tree_layers(found: Clustering) -> np.ndarray:
    """(y, x, layer): three arrays over a tile's valid pixels, laid out on those pixels."""
    layers = np.column_stack([found.tree.order, found.tree.parent, most_ambiguous_first(found)])
    return found.geometry.spectra.spread(layers.astype(np.uint32), 0)


def _round_robin(lists: list[list[Pixel]], count: int) -> list[Pixel]:
    """Every list's first pixel, then every list's second, and so on."""
    shuffled = np.random.default_rng(0).permutation(len(lists))
    ranked = [(rank, shuffled[n], p) for n, own in enumerate(lists) for rank, p in enumerate(own)]
    return [pixel for _, _, pixel in sorted(ranked)[:count]]


def ambiguous_pixels(scene: AnsweredScene, answers: Answers, count: int) -> list[Pixel]:
    """The pixels of smallest F_t, shared evenly among the tiles."""
    check_tile_labels(scene.result)
    candidates, layout = [], scene.space.layout
    most = count if len(layout.tiles) < count else _CANDIDATES_PER_TILE
    for block, window in enumerate(layout.blocks):
        node_map = scene.space.read("node_map", window)
        allowed = scene.candidate_clusters(window, answers) > 0
        layers = scene.space.read("trees", window)
        for tile in layout.tiles_of(block).values():
            at = tile.within(window)
            valid = node_map[at] > 0
            ranking = layers[at][valid][:, 2]
            best = np.argwhere(valid)[ranking[allowed[at][valid][ranking]][:most]]
            candidates.append([(tile.row + row, tile.col + col) for row, col in best.tolist()])
    return _round_robin(candidates, count)


def relabel_tiles(
    space: Workspace,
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
    window, labels = space.layout.blocks[block], np.zeros_like(scene_wide)
    layers = space.read("trees", window).astype(np.int64)
    own = list(space.layout.tiles_of(block))
    rows, cols = (space.store.read(f"tile_mode_{axis}")[own].ravel() for axis in ("row", "col"))
    modes = list(zip(rows.tolist(), cols.tolist(), strict=True))  # padding lies in no window
    seeds = {pixel: int(scene_wide[at]) for pixel, at in pixels_in_window(window, modes)}
    seeds.update(values)
    for tile in space.layout.tiles_of(block).values():
        valid = scene_wide[tile.within(window)] > 0
        if valid.any():
            order, parent, _ = layers[tile.within(window)][valid].T.copy()
            point = np.cumsum(valid).reshape(valid.shape) - 1
            known = {point[at]: seeds[pixel] for pixel, at in pixels_in_window(tile, seeds)}
            tree = DensityTree(order, parent, np.zeros(0))
            labels[tile.within(window)][valid] = label_from_answers(tree, known, valid, settings)
    return labels
