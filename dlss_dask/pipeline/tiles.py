"""The pass that runs DLSS on every tile and reduces it to regions, and the per-tile table."""

import time

import numpy as np

from dlss_dask.diffusion.method import dlss
from dlss_dask.diffusion.settings import Settings
from dlss_dask.io.cube import Cube
from dlss_dask.pipeline.by_tile import save_by_tile
from dlss_dask.pipeline.plan import Plan
from dlss_dask.pipeline.survey import load_statistics
from dlss_dask.pipeline.tile_queries import TREE_LAYERS, tree_layers
from dlss_dask.pipeline.workspace import Workspace
from dlss_dask.scene.landmarks import candidates
from dlss_dask.scene.method import live_part
from dlss_dask.scene.regions import Regions, find_regions


def segment_block(
    space: Workspace,
    cube: Cube,
    plan: Plan,
    settings: Settings,
    block: int,
    stored: np.ndarray | None = None,
) -> None:
    """Write a block's `tile_labels`, features and regions, then its rows of the per-tile table."""
    window = plan.blocks[block]
    live, projection = load_statistics(space)
    pixels = live_part(cube.read(window, stored), live)
    features = np.empty((*window.shape, projection.axes.shape[1]), np.float16)
    regions = np.zeros(window.shape, np.uint32)
    trees = np.zeros((*window.shape, len(TREE_LAYERS)), np.uint32)
    offered = []
    labels = np.zeros(window.shape, np.uint8)
    modes, seconds, fallbacks = [], [], []
    for number, tile in plan.tiles_of(block).items():
        inside = tile.within(window)
        features[inside] = projection.features(pixels[inside])
        regions[inside] = find_regions(features[inside])
        offered.append(
            candidates(Regions.of(features[inside], regions[inside]), plan.tiles, number)
        )
        started = time.perf_counter()
        found = dlss(pixels[inside], settings)
        labels[inside] = found.label_map
        modes.append(found.mode_positions + np.array([tile.row, tile.col]))
        seconds.append(time.perf_counter() - started)
        trees[inside] = tree_layers(found)
        fallbacks.append(",".join(found.fallbacks))
    space.check_lease()
    space.store.write("tile_labels", window, labels)
    space.arrays.write("features", window, features)
    space.arrays.write("trees", window, trees)
    space.arrays.write("regions", window, regions)
    sampled, outlying = zip(*offered, strict=True)
    save_by_tile(space, "sampled", plan, block, sampled)
    save_by_tile(space, "outlying", plan, block, outlying)
    space.save(
        "tiles",
        block,
        tile=list(plan.tiles_of(block)),
        classes=[len(found) for found in modes],
        modes=np.concatenate(modes),
        seconds=seconds,
        fallback=fallbacks,
    )


def write_tile_table(space: Workspace, plan: Plan) -> None:
    """Join the blocks' rows into the per-tile table."""
    parts = list(space.load_each("tiles", range(len(plan.blocks))))
    rows = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.argsort(rows["tile"])
    modes = np.full((order.size, max(rows["classes"].max(), 1), 2), -1, np.int32)
    modes[np.arange(modes.shape[1]) < rows["classes"][:, None]] = rows["modes"]
    store = space.store
    space.check_lease()
    store.put("tile", ["tile"], np.arange(order.size, dtype=np.int32))
    store.put_windows("tile", list(plan.tiles))
    store.put("tile_classes", ["tile"], rows["classes"][order].astype(np.int32))
    store.put("tile_mode_row", ["tile", "mode"], modes[order, :, 0])
    store.put("tile_mode_col", ["tile", "mode"], modes[order, :, 1])
    store.put("tile_seconds", ["tile"], rows["seconds"][order])
    store.put("tile_fallback", ["tile"], rows["fallback"][order])
    space.save("tile_table", 0)
