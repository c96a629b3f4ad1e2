"""The tasks of `compare`: one method on one patch, and one method's map."""

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dlss_dask.diffusion.spectra import usable
from dlss_dask.engine.workspace import Workspace
from dlss_dask.evaluation.metrics import accuracy
from dlss_dask.phases import TaskOutput
from dlss_dask.threads import one_thread
from dlss_dask.tiling import Window

Algorithm = str | Callable[[np.ndarray, int], ArrayLike]
"""A built-in method's name, or a user's function from an image and K to a label map."""


@dataclass(frozen=True)
class Patch:
    number: int
    window: Window
    classes: int


def _numbered(found: Any, valid: np.ndarray) -> np.ndarray:
    """A method's clusters as 1..n on the valid pixels, whatever numbers it gave them."""
    found = np.asarray(found)
    if found.shape not in (valid.shape, (valid.size,)):
        raise ValueError(f"it returned shape {found.shape}, but the patch has shape {valid.shape}")
    labels = np.zeros(valid.shape, np.uint32)
    labels[valid] = 1 + np.unique(found.reshape(valid.shape)[valid], return_inverse=True)[1]
    return labels


def run_patch(
    space: Workspace, algorithm: Algorithm, patch: Patch, pixels: np.ndarray
) -> TaskOutput:
    """A method's map and scores on a patch, or the reason why it has none."""
    from dlss_dask.baselines.registry import METHODS  # slow to import, and not to be timed

    truth = space.read("truth", patch.window)
    valid = usable(pixels.reshape(-1, pixels.shape[2]))[1].reshape(truth.shape)
    labels, error, started = np.zeros(truth.shape, np.uint32), "", time.perf_counter()
    try:
        if not truth[valid].any():
            raise ValueError("every labelled pixel of the patch is nodata")
        with one_thread(), warnings.catch_warnings(action="ignore"):
            if isinstance(algorithm, str):
                maps = METHODS[algorithm](pixels, patch.classes)
            else:
                maps = [np.asarray(algorithm(pixels, patch.classes))]
            numbered = (_numbered(found, valid) for found in maps)
            labels = max(numbered, key=lambda found: accuracy(found, truth).oa)
    except Exception as failure:
        error = space.scrub(f"{type(failure).__name__}: {failure}")[:300]
    figures = [*accuracy(labels, truth)[:3], time.perf_counter() - started]
    return {"labels": labels, "figures": figures, "error": error}


def write_map(space: Workspace, patches: Sequence[Patch], algorithm: int) -> TaskOutput:
    """Write one method's map a row of chunks at a time, and return its scores.

    Patches do not align with chunks, so each method's chunks have this one writer.
    """
    labels = space.store.array("labels", writing=True)
    scores: dict[int, tuple[np.ndarray, str]] = {}
    for top in range(0, labels.shape[1], height := labels.chunks[1]):
        strip = np.zeros((min(height, labels.shape[1] - top), labels.shape[2]), np.uint32)
        for task, patch in enumerate(patches, algorithm * len(patches)):
            rows, cols = patch.window.slices
            first, last = max(rows.start, top), min(rows.stop, top + height)
            if first < last:
                saved = space.load("patches", task)
                own = saved["labels"][first - rows.start : last - rows.start]
                strip[first - top : last - top, cols] = own
                scores[task] = saved["figures"], str(saved["error"])
        space.check_lease()
        labels[algorithm, top : top + len(strip)] = strip
    figures, errors = zip(*(scores[task] for task in sorted(scores)), strict=True)
    return {"figures": figures, "errors": errors}
