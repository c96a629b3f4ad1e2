"""The first pass over a scene: its dead bands, and a sample for the scene's statistics."""

from dataclasses import asdict

import numpy as np

from dlss_dask.diffusion.spectra import band_ranges, complete_pixels, live_bands
from dlss_dask.errors import InputError
from dlss_dask.io.cube import Cube
from dlss_dask.pipeline.by_tile import load_by_tile, save_by_tile
from dlss_dask.pipeline.plan import Plan
from dlss_dask.pipeline.workspace import Workspace
from dlss_dask.scene.features import Projection, sample_patches


def survey_block(
    space: Workspace, cube: Cube, plan: Plan, block: int, stored: np.ndarray | None = None
) -> None:
    """Record each band's range in one block, how many pixels are whole, and sampled patches."""
    window = plan.blocks[block]
    pixels = cube.read(window, stored)
    tiles = plan.tiles_of(block).items()
    patches = [sample_patches(pixels[at.within(window)], plan.tiles, tile) for tile, at in tiles]
    save_by_tile(space, "patches", plan, block, patches)
    table = pixels.reshape(-1, pixels.shape[2])
    low, high = band_ranges(table)
    space.save("survey", block, low=low, high=high, whole=complete_pixels(table, high > low).sum())


def summarise_survey(space: Workspace, plan: Plan, source: str) -> None:
    """Combine the blocks' records into the scene's statistics."""
    parts = list(space.load_each("survey", range(len(plan.blocks))))
    low = np.min([part["low"] for part in parts], axis=0)
    live = live_bands(low, np.max([part["high"] for part in parts], axis=0))
    varying = [part for part in parts if (part["high"] > part["low"]).any()]
    if not live.any() or (len(varying) == len(parts) and not any(p["whole"] for p in parts)):
        raise no_valid_pixel(source)
    patches = np.concatenate(list(load_by_tile(space, "patches", plan))).compress(live, axis=3)
    seen = np.isfinite(patches)
    with_data = seen.any(axis=3)
    gaps = np.zeros(live.size)
    gaps[live] = 1 - seen[with_data].sum(axis=0) / with_data.sum() if with_data.any() else 0
    space.save("statistics", 0, live=live, gaps=gaps, **asdict(Projection.fit(patches)))


def no_valid_pixel(source: str) -> InputError:
    return InputError(
        f"Every pixel of {source} is nodata, in all bands or in some. Check the file and any "
        "--nodata, --mask or --window, or leave out bands with --bands."
    )


def load_statistics(space: Workspace) -> tuple[np.ndarray, Projection]:
    """Which bands are live, and the projection of those to features."""
    saved = space.load("statistics")
    return saved["live"], Projection(
        saved["scale"], saved["mean"], saved["axes"], saved["loadings"]
    )
