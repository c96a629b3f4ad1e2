"""The tasks that reduce a scene's regions to the nodes of one graph."""

from dataclasses import asdict
from functools import lru_cache

import numpy as np

from dlss_dask.pipeline.by_tile import load_by_tile
from dlss_dask.pipeline.plan import Plan
from dlss_dask.pipeline.survey import no_valid_pixel
from dlss_dask.pipeline.workspace import Workspace
from dlss_dask.scene.landmarks import Nodes, assign, choose_landmarks, contact_tiles
from dlss_dask.scene.method import with_next_pixel
from dlss_dask.scene.regions import Regions
from dlss_dask.tiling import Shape, Window


def find_landmarks(space: Workspace, plan: Plan, source: str) -> None:
    offered = (load_by_tile(space, phase, plan) for phase in ("sampled", "outlying"))
    landmarks = choose_landmarks(*offered)
    if not len(landmarks):
        raise no_valid_pixel(source)
    space.save("landmarks", 0, landmarks=landmarks)


def assign_block(space: Workspace, plan: Plan, block: int) -> None:
    """Write a block of the node map, then how much of each node it holds."""
    window, landmarks = plan.blocks[block], space.load("landmarks")["landmarks"]
    features, regions = (space.arrays.read(name, window) for name in ("features", "regions"))
    totals, node_map = np.zeros((len(landmarks), 2), np.int32), np.zeros(window.shape, np.uint16)
    for tile in plan.tiles_of(block).values():
        inside = tile.within(window)
        own = Regions.of(features[inside], regions[inside])
        node_map[inside] = assign(own, landmarks, totals)[regions[inside]]
    space.check_lease()
    space.arrays.write("node_map", window, node_map)
    space.save("assign", block, totals=totals)


def gather_nodes(space: Workspace, plan: Plan) -> None:
    """Add up the blocks' totals, and count contacts in the node map."""
    landmarks = space.load("landmarks")["landmarks"]
    totals = np.zeros((len(landmarks), 2), np.int64)
    for saved in space.load_each("assign", range(len(plan.blocks))):
        totals += saved["totals"]
    node_map = space.arrays.array("node_map")

    @lru_cache(maxsize=64)
    def of_block(block: int) -> np.ndarray:
        return np.asarray(node_map[with_next_pixel(plan.blocks[block]).slices])

    def of_tile(at: Window) -> tuple[np.ndarray, Shape]:
        block = plan.blocks.index_at(at.row, at.col)
        return of_block(block)[with_next_pixel(at).within(plan.blocks[block])], at.shape

    maps = (of_tile(plan.tiles[tile]) for tile in contact_tiles(plan.tiles))
    space.save("nodes", 0, **asdict(Nodes.of(landmarks, totals, maps)))
