"""The first pass over a scene: its dead bands, and a sample for the scene's statistics."""

from dataclasses import asdict, fields

import numpy as np

from dlss_dask.diffusion.spectra import band_ranges, complete_pixels, live_bands
from dlss_dask.errors import InputError
from dlss_dask.phases import Findings, Work
from dlss_dask.scene.by_tile import load_by_tile, save_by_tile
from dlss_dask.scene.features import Projection, sample_patches


class NoValidPixel(InputError):
    """The scene has nothing to cluster."""

    @classmethod
    def within(cls, source: str) -> "NoValidPixel":
        return cls(
            f"Every pixel of {source} is nodata, in all bands or in some. Check the file and any "
            "--nodata, --mask or --window, or leave out bands with --bands."
        )


def survey_block(work: Work, block: int, pixels: np.ndarray) -> Findings:
    """Record each band's range in one block, how many pixels are whole, and sampled patches."""
    window, tiles = work.layout.blocks[block], work.layout.tiles
    own = work.layout.tiles_of(block).items()
    patches = [sample_patches(pixels[at.within(window)], tiles, tile) for tile, at in own]
    save_by_tile(work, "patches", block, patches)
    table = pixels.reshape(-1, pixels.shape[2])
    low, high = band_ranges(table)
    return {"low": low, "high": high, "whole": complete_pixels(table, high > low).sum()}


def summarise_survey(work: Work, *, source: str) -> Findings:
    """Combine the blocks' records into the scene's statistics."""
    parts = list(work.load_each("survey"))
    low = np.min([part["low"] for part in parts], axis=0)
    live = live_bands(low, np.max([part["high"] for part in parts], axis=0))
    varying = [part for part in parts if (part["high"] > part["low"]).any()]
    if not live.any() or (len(varying) == len(parts) and not any(p["whole"] for p in parts)):
        raise NoValidPixel.within(source)
    patches = np.concatenate(list(load_by_tile(work, "patches"))).compress(live, axis=3)
    seen = np.isfinite(patches)
    with_data = seen.any(axis=3)
    gaps = np.zeros(live.size)
    gaps[live] = 1 - seen[with_data].sum(axis=0) / with_data.sum() if with_data.any() else 0
    return {"live": live, "gaps": gaps, **asdict(Projection.fit(patches))}


def load_statistics(work: Work) -> tuple[np.ndarray, Projection]:
    """Which bands are live, and the projection of those to features."""
    saved = work.load("statistics")
    return saved["live"], Projection(*(saved[field.name] for field in fields(Projection)))


def live_part(pixels: np.ndarray, live: np.ndarray) -> np.ndarray:
    """`pixels` (y, x, band) without dead bands, and wholly NaN where another band is missing."""
    valid = complete_pixels(pixels.reshape(-1, live.size), live).reshape(pixels.shape[:2])
    kept = pixels if live.all() else pixels.compress(live, axis=2)
    return kept if valid.all() else np.where(valid[..., None], kept, np.nan)
