"""The phases of `compare`, and their tasks: one method on one patch, and one method's map."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dlss_dask.baselines.names import TUNED_ON_TRUTH
from dlss_dask.diffusion.spectra import valid_table
from dlss_dask.engine.store_writer import StoreWriter
from dlss_dask.engine.workspace import Workspace
from dlss_dask.evaluation.metrics import accuracy
from dlss_dask.evaluation.ttests import PairedTests, paired_tests
from dlss_dask.labels.layers import read_classes
from dlss_dask.phases import ArraySpec, Granularity, Phase, TaskOutput, TaskSpec
from dlss_dask.readers.cube import Cube
from dlss_dask.threads import ignoring_warnings, one_thread
from dlss_dask.tiling import Window

Algorithm = str | Callable[[np.ndarray, int], ArrayLike]
"""A built-in method's name, or a user's function from an image and K to a label map."""


@dataclass(frozen=True)
class Patch:
    """A window of the scene, with its number of truth classes."""

    number: int
    window: Window
    classes: int


def _renumber(found: Any, valid: np.ndarray) -> np.ndarray:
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
    valid = valid_table(pixels.reshape(-1, pixels.shape[2]))[1].reshape(truth.shape)
    labels, error, started = np.zeros(truth.shape, np.uint32), "", time.perf_counter()
    try:
        if not truth[valid].any():
            raise ValueError("every labelled pixel of the patch is nodata")
        with one_thread(), ignoring_warnings(Warning):
            if isinstance(algorithm, str):
                maps = METHODS[algorithm](pixels, patch.classes)
            else:
                maps = [np.asarray(algorithm(pixels, patch.classes))]
            numbered = (_renumber(found, valid) for found in maps)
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


log = logging.getLogger("dlss_dask")

_FIGURES = ("oa", "aa", "kappa", "seconds")
OUTPUTS: frozenset[str] = frozenset().union(
    {"truth", "labels", "algorithm", "versus", "tuned_on_truth", "patch", "patch_classes", "error"},
    _FIGURES,
    (f"patch_{side}" for side in Window._fields),
    (field.name for field in fields(PairedTests)),
)


@dataclass(frozen=True)
class Comparison:
    """The phases of one run of `compare`."""

    cube: Cube
    truth: Cube
    patches: list[Patch]
    algorithms: dict[str, Algorithm]

    def phases(self, writer: StoreWriter) -> list[Phase]:
        for note in self.cube.notes:
            log.info(note)
        trials = [
            TaskSpec(f"{name} on patch {at.number} ({at.window})", (algorithm, at), at.window)
            for name, algorithm in self.algorithms.items()
            for at in self.patches
        ]
        maps = [
            TaskSpec(name, (self.patches, number)) for number, name in enumerate(self.algorithms)
        ]
        return [
            writer.layout_phase(self._make_arrays),
            Phase("patches", trials, run_patch, reads_input=True, scratch=("patches",)),
            Phase("maps", maps, write_map, ("patches",)),
            Phase("tables", Granularity.IN_CLIENT, self._write_tables, ("maps",)),
        ]

    def _make_arrays(self, space: Workspace) -> None:
        store, place, scene = space.store, self.cube.georeference, self.cube.shape
        store.put_coordinates(place, scene)
        space.create(ArraySpec("truth", np.int32, "truth class"), place)
        for block in space.layout.blocks:
            store.write("truth", block, read_classes(self.truth, block))
        shape, chunks = (
            (len(self.algorithms), *scene),
            (1, *np.minimum(space.layout.blocks.step, scene).tolist()),
        )
        attrs = {"long_name": "cluster in the patch"} | (place.map_attributes() if place else {})
        store.create("labels", ("algorithm", "y", "x"), shape, chunks, np.uint32, attrs)

    def _write_tables(self, space: Workspace) -> None:
        store, saved = space.store, [space.load("maps", n) for n in range(len(self.algorithms))]
        space.check_lease()
        for dim in ("algorithm", "versus"):
            store.put(dim, [dim], list(self.algorithms))
        tuned = [algorithm in TUNED_ON_TRUTH for algorithm in self.algorithms.values()]
        store.put("tuned_on_truth", ["algorithm"], tuned)
        store.put("patch", ["patch"], [patch.number for patch in self.patches])
        store.put("patch_classes", ["patch"], [patch.classes for patch in self.patches])
        store.put_windows("patch", [patch.window for patch in self.patches])
        figures = np.array([one["figures"] for one in saved])
        for place, name in enumerate(_FIGURES):
            store.put(name, ["algorithm", "patch"], figures[..., place])
        store.put("error", ["algorithm", "patch"], [one["errors"].tolist() for one in saved])
        for name, values in paired_tests(figures[..., 0]).variables().items():
            store.put(name, ["algorithm", "versus"], values)
