"""The paper's DLSS on every tile, and the per-tile table."""

import time
from functools import partial

import numpy as np

from dlss_dask.diffusion.basins import count_by_basins
from dlss_dask.diffusion.method import dlss
from dlss_dask.diffusion.settings import Settings
from dlss_dask.engine.workspace import Workspace
from dlss_dask.georeference import Georeference
from dlss_dask.phases import ArraySpec, Granularity, Phase, TaskOutput
from dlss_dask.scene.preprocessing.gap_filling import filled
from dlss_dask.scene.preprocessing.repair import repaired
from dlss_dask.scene.preprocessing.survey import live_part, load_statistics
from dlss_dask.teaching.algorithm_3 import TREE_LAYERS, tree_layers

PHASE, TABLE, _LAID_OUT = "dlss", "tile_table", "tile_layout"
_LAYERS = (
    ArraySpec("tile_labels", np.uint8, "DLSS class in the tile"),
    ArraySpec("trees", np.uint32, "density trees", len(TREE_LAYERS)),
)
OUTPUTS = frozenset(
    {"tile", "tile_labels", "tile_row", "tile_col", "tile_height", "tile_width", "tile_classes"}
    | {"tile_mode_row", "tile_mode_col", "tile_seconds", "tile_fallback"}
)


def make_arrays(space: Workspace, *, place: Georeference | None) -> None:
    if not space.done(_LAID_OUT):
        for layer in _LAYERS:
            space.create(layer, place)
        space.save(_LAID_OUT, 0)


def label_tiles(
    space: Workspace, block: int, pixels: np.ndarray, *, settings: Settings
) -> TaskOutput:
    """Write a block's `tile_labels` and density trees. Returns its rows of the per-tile table."""
    window, tiles = space.layout.blocks[block], space.layout.tiles_of(block)
    (live, mnf), pixels = load_statistics(space), repaired(space, window, pixels)
    trees = np.zeros((*window.shape, len(TREE_LAYERS)), np.uint32)
    labels = np.zeros(window.shape, np.uint8)
    modes, seconds, fallbacks = [], [], []
    for tile in tiles.values():
        inside, started = tile.within(window), time.perf_counter()
        spectra = live_part(filled(space, pixels[inside])[0], live)
        found = dlss(mnf.shapes(spectra), settings, count_by_basins)
        labels[inside] = found.label_map
        modes.append(found.mode_positions + np.array([tile.row, tile.col]))
        seconds.append(time.perf_counter() - started)
        trees[inside] = tree_layers(found)
        fallbacks.append(",".join(found.fallbacks))
    space.write("tile_labels", window, labels)
    space.write("trees", window, trees)
    return {
        "tile": list(tiles),
        "classes": [len(found) for found in modes],
        "modes": np.concatenate(modes),
        "seconds": seconds,
        "fallback": fallbacks,
    }


def label_and_mark(space: Workspace, block: int, pixels: np.ndarray, *, settings: Settings) -> None:
    """The same from within another phase's task."""
    space.save(PHASE, block, **label_tiles(space, block, pixels, settings=settings))


def phases(settings: Settings) -> list[Phase]:
    return [
        Phase(
            PHASE, Granularity.PER_BLOCK, partial(label_tiles, settings=settings), reads_input=True
        ),
        Phase(TABLE, Granularity.ONCE, write_tile_table, (PHASE,)),
    ]


def write_tile_table(space: Workspace) -> None:
    """Join the blocks' rows into the per-tile table."""
    parts = list(space.load_each(PHASE))
    rows = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.argsort(rows["tile"])
    modes = np.full((order.size, max(rows["classes"].max(), 1), 2), -1, np.int32)
    modes[np.arange(modes.shape[1]) < rows["classes"][:, None]] = rows["modes"]
    store = space.store
    space.check_lease()
    store.put("tile", ["tile"], np.arange(order.size, dtype=np.int32))
    store.put_windows("tile", list(space.layout.tiles))
    store.put("tile_classes", ["tile"], rows["classes"][order].astype(np.int32))
    store.put("tile_mode_row", ["tile", "mode"], modes[order, :, 0])
    store.put("tile_mode_col", ["tile", "mode"], modes[order, :, 1])
    store.put("tile_seconds", ["tile"], rows["seconds"][order])
    store.put("tile_fallback", ["tile"], rows["fallback"][order])
