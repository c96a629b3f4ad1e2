"""A sample of every row and column of a scene, from which detector faults are judged.

Axis 0 stands for rows and axis 1 for columns. A sample is (line, band, place along the line).
"""

import numpy as np

from dlss_dask.phases import WorkStore
from dlss_dask.tiling import Shape, Window

FOLDER = "line_samples"
FEWEST_PLACES = 16  # on a shorter line, ground often looks like a fault
_PLACES = (32, 128)  # enough for a median beside some nodata; more than this gains nothing
_SAMPLED_VALUES = 2**22  # within those limits, this bounds the time that one axis takes


def sample_positions(scene: Shape, bands: int, axis: int) -> np.ndarray:
    """Where the lines are sampled: once in each equal stretch, so that no period is missed."""
    length = scene[1 - axis]
    count = min(length, int(np.clip(_SAMPLED_VALUES // (scene[axis] * bands), *_PLACES)))
    edges = np.arange(count + 1) * length // count
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])


def _among(numbers: np.ndarray, span: slice) -> np.ndarray:
    return (numbers >= span.start) & (numbers < span.stop)


def save_lines(work: WorkStore, block: int, pixels: np.ndarray) -> None:
    """Save a block's part of both samples."""
    window = work.layout.blocks[block]
    for axis in (0, 1):
        along, at = (
            window.slices[1 - axis],
            sample_positions(work.layout.scene, pixels.shape[2], axis),
        )
        part = pixels.take(at[_among(at, along)] - along.start, axis=1 - axis)
        with np.errstate(over="ignore"):
            part = np.moveaxis(part, 1 - axis, 2).astype(np.float32, order="C")
        work.save(FOLDER, 2 * block + axis, part=part)


def load_lines(work: WorkStore, axis: int, lines: range, live: np.ndarray) -> np.ndarray:
    """The sample of some lines. Dead bands and infinite values are NaN."""
    scene, blocks = work.layout.scene, work.layout.blocks
    at = sample_positions(scene, live.size, axis)
    sample = np.empty((len(lines), live.size, at.size), np.float32)
    rows = Window(lines.start, 0, len(lines), scene[1])
    met = blocks.touching(Window(0, lines.start, scene[0], len(lines)) if axis else rows)
    met = [block for block in met if _among(at, blocks[block].slices[1 - axis]).any()]
    files = work.load_each(FOLDER, [2 * block + axis for block in met])
    for block, saved in zip(met, files, strict=True):
        across, along = (blocks[block].slices[side] for side in (axis, 1 - axis))
        own = np.flatnonzero(_among(at, along))
        first, stop = max(across.start, lines.start), min(across.stop, lines.stop)
        part = saved["part"][first - across.start : stop - across.start]
        sample[first - lines.start : stop - lines.start, :, own[0] : own[-1] + 1] = part
    sample[np.isinf(sample)] = np.nan
    sample[:, ~live] = np.nan
    return sample


def nanquantile(values: np.ndarray, share: float = 0.5, fewest: int = 1) -> np.ndarray:
    """Along the last axis, ignoring NaN; NaN where fewer than `fewest` values are left.

    Sorting is many times faster than `np.nanquantile`.
    """
    ordered = np.sort(values, axis=-1)
    count = np.full(ordered.shape[:-1], ordered.shape[-1])
    gapped = np.isnan(ordered[..., -1])
    count[gapped] -= np.isnan(ordered[gapped]).sum(axis=-1)
    rank = share * np.maximum(count - 1, 0)[..., None]
    low, high = (
        np.take_along_axis(ordered, rounded(rank).astype(int), axis=-1)[..., 0]
        for rounded in (np.floor, np.ceil)
    )
    return np.where(count >= fewest, low / 2 + high / 2, np.nan)
