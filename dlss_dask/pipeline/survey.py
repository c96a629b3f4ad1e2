"""The first pass over a scene: which bands are dead, and whether any pixel has a value."""

import numpy as np

from dlss_dask.diffusion.spectra import band_ranges, live_bands
from dlss_dask.errors import InputError
from dlss_dask.io.cube import Cube
from dlss_dask.pipeline.plan import Plan
from dlss_dask.pipeline.workspace import Workspace


def survey_block(
    space: Workspace, cube: Cube, plan: Plan, block: int, stored: np.ndarray | None = None
) -> None:
    """Record each band's range in one block."""
    pixels = cube.read(plan.blocks[block], stored)
    low, high = band_ranges(pixels.reshape(-1, pixels.shape[2]))
    space.save("survey", block, low=low, high=high)


def summarise_survey(space: Workspace, plan: Plan, source: str) -> None:
    """Combine the blocks' records into the scene's statistics."""
    parts = [space.load("survey", block) for block in range(len(plan.blocks))]
    low = np.min([part["low"] for part in parts], axis=0)
    live = live_bands(low, np.max([part["high"] for part in parts], axis=0))
    if not live.any():
        raise InputError(
            f"Every pixel of {source} is nodata. Check the file, and any --nodata, --mask or "
            "--window."
        )
    space.save("statistics", 0, live=live)
