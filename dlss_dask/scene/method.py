"""The scene-wide method on one array. The pipeline takes the same steps, block by block."""

from dataclasses import dataclass

import numpy as np

from dlss_dask.diffusion.spectra import band_ranges, complete_pixels, live_bands
from dlss_dask.scene.features import Projection, sample_patches
from dlss_dask.scene.landmarks import (
    Nodes,
    assign,
    candidates,
    choose_landmarks,
    contact_tiles,
)
from dlss_dask.scene.regions import Regions, find_regions
from dlss_dask.tiling import Grid, Shape, Window


def live_part(pixels: np.ndarray, live: np.ndarray) -> np.ndarray:
    """`pixels` (y, x, band) without dead bands, and wholly NaN where another band is missing."""
    valid = complete_pixels(pixels.reshape(-1, live.size), live).reshape(pixels.shape[:2])
    kept = pixels if live.all() else pixels.compress(live, axis=2)
    return kept if valid.all() else np.where(valid[..., None], kept, np.nan)


def with_next_pixel(window: Window) -> Window:
    """The window and one more row and column, as `Nodes.of` takes node maps."""
    return window._replace(height=window.height + 1, width=window.width + 1)


@dataclass(frozen=True)
class Summary:
    """A scene reduced to nodes, with what is needed to paint it."""

    features: np.ndarray
    node_map: np.ndarray
    nodes: Nodes


def summarise(cube: np.ndarray, tile: Shape) -> Summary | None:
    """Reduce a float array (y, x, band) to nodes; None if it has no valid pixel."""
    tiles = Grid.of_tiles(cube.shape[:2], tile)
    live = live_bands(*band_ranges(cube.reshape(-1, cube.shape[2])))
    if not live.any():
        return None
    patches = [sample_patches(cube[at.slices], tiles, number) for number, at in enumerate(tiles)]
    projection = Projection.fit(np.concatenate(patches).compress(live, axis=3))

    features = np.empty((*tiles.scene, projection.axes.shape[1]), np.float16)
    region_maps, regions = [], []
    for at in tiles:
        features[at.slices] = projection.features(live_part(cube[at.slices], live))
        region_maps.append(find_regions(features[at.slices]))
        regions.append(Regions.of(features[at.slices], region_maps[-1]))
    offered = [candidates(own, tiles, number) for number, own in enumerate(regions)]
    landmarks = choose_landmarks(*zip(*offered, strict=True))
    if not len(landmarks):
        return None

    totals, node_map = np.zeros((len(landmarks), 2), int), np.zeros(tiles.scene, np.uint16)
    for at, own, region_map in zip(tiles, regions, region_maps, strict=True):
        node_map[at.slices] = assign(own, landmarks, totals)[region_map]
    windows = (tiles[number] for number in contact_tiles(tiles))
    maps = ((node_map[with_next_pixel(at).slices], at.shape) for at in windows)
    return Summary(features, node_map, Nodes.of(landmarks, totals, maps))
