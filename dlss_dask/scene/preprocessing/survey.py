"""The first pass over a scene: its dead bands and lines, and a sample for its statistics."""

from collections.abc import Callable
from dataclasses import asdict, fields

import numpy as np

from dlss_dask.diffusion.spectra import band_ranges, complete_pixels, live_bands
from dlss_dask.errors import InputError
from dlss_dask.phases import TaskOutput, WorkStore, load_by_tile, save_by_tile
from dlss_dask.scene.preprocessing.band_weights import band_weights
from dlss_dask.scene.preprocessing.defects import find_defects
from dlss_dask.scene.preprocessing.gap_filling import LITTLE_KNOWN, GapFiller
from dlss_dask.scene.preprocessing.line_sample import save_lines
from dlss_dask.scene.preprocessing.mnf import MNF, patch_windows, patches_at
from dlss_dask.scene.preprocessing.repair import RepairLookup, apply_repairs
from dlss_dask.tiling import Window

FitMNF = Callable[[np.ndarray, np.ndarray], TaskOutput]
"""Gives the MNF, from sampled patches of the live bands and which those are."""


class NoValidPixel(InputError):
    """The error for a scene with nothing to cluster."""

    @classmethod
    def within(cls, source: str) -> "NoValidPixel":
        return cls(
            f"Every pixel of {source} is nodata, in all bands or in some. Check the file and any "
            "--nodata, --mask or --window. If pixels lack only some bands or dates, map them from "
            "the rest with --fill-gaps, or leave out bands with --bands."
        )


def _repair_patches(work: WorkStore, patches: np.ndarray, lookup: RepairLookup) -> None:
    windows = np.concatenate(list(load_by_tile(work, "patch_windows"))).tolist()
    for patch, at in zip(patches, map(Window._make, windows), strict=True):
        inside = patch[: at.height, : at.width]
        inside[...] = apply_repairs(lookup, at, inside, [at])


def survey_block(
    work: WorkStore, block: int, pixels: np.ndarray, *, repair: bool = True
) -> TaskOutput:
    """Record each band's range in one block, whether any pixel is whole, and sampled patches."""
    window, patches, windows = work.layout.blocks[block], [], []
    for tile, at in work.layout.tiles_of(block).items():
        own = pixels[at.within(window)]
        found = patch_windows(own, work.layout.tiles, tile)
        patches.append(patches_at(own, found))
        windows.append(np.array([one.shifted(at.row, at.col) for one in found], int).reshape(-1, 4))
    save_by_tile(work, "patches", block, patches)
    if repair:
        save_by_tile(work, "patch_windows", block, windows)
        save_lines(work, block, pixels)
    table = pixels.reshape(-1, pixels.shape[2])
    low, high = band_ranges(table)
    whole = any(complete_pixels(row, high > low).any() for row in pixels)
    return {"low": low, "high": high, "whole": whole, "lines_sampled": repair}


def fit_mnf(patches: np.ndarray, live: np.ndarray, *, by_shape: bool = False) -> TaskOutput:
    if not np.isfinite(patches).all(axis=3).any():
        patches = np.ones((1, 1, 1, patches.shape[3]))
    scale, noisy, smooth = band_weights(patches)
    weighed_down = {"noisy": np.flatnonzero(live)[noisy], "smooth": np.flatnonzero(live)[smooth]}
    return asdict(MNF.fit(patches, scale, by_shape=by_shape)) | weighed_down


def summarise_survey(
    work: WorkStore, *, source: str, project: FitMNF = fit_mnf, fill_gaps: bool = False
) -> TaskOutput:
    """Combine the blocks' records into the scene's statistics."""
    parts = list(work.load_each("survey"))
    low = np.min([part["low"] for part in parts], axis=0)
    high = np.max([part["high"] for part in parts], axis=0)
    live = live_bands(low, high)
    varying = [part for part in parts if (part["high"] > part["low"]).any()]
    none_whole = len(varying) == len(parts) and not any(part["whole"] for part in parts)
    if not live.any() or (none_whole and not fill_gaps):
        raise NoValidPixel.within(source)
    patches = np.concatenate(list(load_by_tile(work, "patches")))
    defects = find_defects(work, live) if all(part.get("lines_sampled") for part in parts) else {}
    if defects:
        _repair_patches(work, patches, defects.get)
    patches = patches.compress(live, axis=3)
    seen = np.isfinite(patches)
    with_data = seen.any(axis=3)
    gaps = np.zeros(live.size)
    gaps[live] = 1 - seen[with_data].sum(axis=0) / with_data.sum() if with_data.any() else 0
    gapped = (with_data & ~seen.all(axis=3)).sum() / max(with_data.sum(), 1)
    found = {
        "live": live,
        "gaps": gaps,
        "gapped": gapped,
        "repaired": np.array(sorted(defects), int),
    }
    if fill_gaps:
        table = patches[with_data] if with_data.any() else low[None, live]
        filler = GapFiller.fit(table, low[live] / 2 + high[live] / 2)
        patches, known = filler.fill(patches)
        unsure = ((known > 0) & (known < LITTLE_KNOWN)).sum() / max(with_data.sum(), 1)
        found |= {**filler.arrays(live), "unsure": unsure}
    return {**found, **project(patches, live)}


def load_statistics(work: WorkStore) -> tuple[np.ndarray, MNF]:
    """Which bands are live, and the MNF of those to features."""
    saved = work.load("statistics")
    own = {field.name: saved[field.name] for field in fields(MNF) if field.name in saved}
    return saved["live"], MNF(**own)


def live_part(pixels: np.ndarray, live: np.ndarray) -> np.ndarray:
    """`pixels` (y, x, band) without dead bands, and wholly NaN where another band is missing."""
    valid = complete_pixels(pixels.reshape(-1, live.size), live).reshape(pixels.shape[:2])
    kept = pixels if live.all() else pixels.compress(live, axis=2)
    return kept if valid.all() else np.where(valid[..., None], kept, np.nan)
