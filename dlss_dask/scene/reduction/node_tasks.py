"""The tasks that reduce a scene's pixels to superpixels, and those to the nodes of one graph."""

from dataclasses import asdict
from functools import lru_cache

import numpy as np

from dlss_dask.phases import TaskOutput, WorkStore, load_block, load_by_tile, save_by_tile
from dlss_dask.scene.preprocessing.gap_filling import KNOWN, filled
from dlss_dask.scene.preprocessing.repair import repaired
from dlss_dask.scene.preprocessing.survey import NoValidPixel, live_part, load_statistics
from dlss_dask.scene.reduction.landmarks import (
    Nodes,
    assign_nodes,
    choose_landmarks,
    contact_tiles,
    landmark_candidates,
)
from dlss_dask.scene.reduction.superpixels import MARGIN, Superpixels, superpixels_in
from dlss_dask.tiling import Shape, Window


def project_block(work: WorkStore, block: int, pixels: np.ndarray) -> None:
    """Write a block's features and, if gaps are filled, how much is known of each pixel."""
    window, (live, mnf) = work.layout.blocks[block], load_statistics(work)
    pixels = repaired(work, window, pixels)
    features = np.empty((*window.shape, mnf.depth), np.float16)
    known = np.empty(window.shape, np.float16)
    for tile in work.layout.tiles_of(block).values():
        inside = tile.within(window)
        spectra, share = filled(work, pixels[inside])
        features[inside] = mnf.features(live_part(spectra, live))
        if share is not None:
            known[inside] = share
    work.write("features", window, features)
    if share is not None:
        work.write(KNOWN.name, window, known)


def merge_block(work: WorkStore, block: int) -> None:
    """Write a block's superpixels, and save their means and its tiles' landmark candidates."""
    layout, window = work.layout, work.layout.blocks[block]
    around = window.grown(MARGIN, layout.scene)
    features = work.read("features", around).astype(np.float32)
    superpixels, kept = np.zeros(window.shape, np.uint32), []
    for number, tile in layout.tiles_of(block).items():
        seen = tile.grown(MARGIN, layout.scene)
        superpixels[tile.within(window)], own = superpixels_in(
            features[seen.within(around)], tile.within(seen)
        )
        kept.append((own.means, *landmark_candidates(own, layout.tiles, number)))
    work.write("regions", window, superpixels)
    for name, parts in zip(("means", "sampled", "outlying"), zip(*kept, strict=True), strict=True):
        save_by_tile(work, name, block, parts)


def find_landmarks(work: WorkStore, *, source: str) -> TaskOutput:
    landmarks = choose_landmarks(load_by_tile(work, "sampled"), load_by_tile(work, "outlying"))
    if not len(landmarks):
        raise NoValidPixel.within(source)
    return {"landmarks": landmarks}


def assign_block(work: WorkStore, block: int) -> TaskOutput:
    """Write a block of the node map, and find how much of each node it holds."""
    window, landmarks = work.layout.blocks[block], work.load("landmarks")["landmarks"]
    superpixels, means = work.read("regions", window), load_block(work, "means", block)
    totals, node_map = np.zeros((len(landmarks), 2), np.int32), np.zeros(window.shape, np.uint16)
    for number, tile in work.layout.tiles_of(block).items():
        inside = tile.within(window)
        own = Superpixels(means[number], np.bincount(superpixels[inside].ravel())[1:])
        node_map[inside] = assign_nodes(own, landmarks, totals)[superpixels[inside]]
    work.write("node_map", window, node_map)
    return {"totals": totals}


def _with_next_pixel(window: Window) -> Window:
    """The window and one more row and column, as `Nodes.of` takes node maps."""
    return window._replace(height=window.height + 1, width=window.width + 1)


def gather_nodes(work: WorkStore) -> TaskOutput:
    """Add up the blocks' totals, and count contacts in the node map."""
    tiles, blocks = work.layout.tiles, work.layout.blocks
    landmarks = work.load("landmarks")["landmarks"]
    totals = np.zeros((len(landmarks), 2), np.int64)
    for saved in work.load_each("assign"):
        totals += saved["totals"]

    @lru_cache(maxsize=64)
    def of_block(block: int) -> np.ndarray:
        return work.read("node_map", _with_next_pixel(blocks[block]))

    def of_tile(at: Window) -> tuple[np.ndarray, Shape]:
        block = blocks.index_at(at.row, at.col)
        return of_block(block)[_with_next_pixel(at).within(blocks[block])], at.shape

    maps = (of_tile(tiles[tile]) for tile in contact_tiles(tiles))
    return asdict(Nodes.of(landmarks, totals, maps))


def load_nodes(work: WorkStore) -> Nodes:
    return Nodes(**work.load("nodes"))
