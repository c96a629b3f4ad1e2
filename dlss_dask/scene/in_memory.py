"""Runs the scene-wide phases on one array, with no store."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlss_dask.phases import Arrays, Phase
from dlss_dask.scene import steps
from dlss_dask.scene.preprocessing.mnf import MNF
from dlss_dask.scene.preprocessing.survey import NoValidPixel, load_statistics
from dlss_dask.scene.preprocessing.survey_options import SurveyOptions
from dlss_dask.scene.reduction.landmarks import Nodes
from dlss_dask.scene.reduction.node_tasks import load_nodes
from dlss_dask.threads import one_thread
from dlss_dask.tiling import Grid, Layout, Shape, Window

_TILES_IN_BLOCK = (4, 4)
"""Any grouping gives the same map. This one bounds the temporary arrays."""


class MemoryWorkStore:
    """The `WorkStore` of a run on the float array `cube` (y, x, band)."""

    def __init__(self, cube: np.ndarray, tile: Shape) -> None:
        tiles = Grid.of_tiles(cube.shape[:2], tile)
        self.layout = Layout(tiles, tiles.grouped(_TILES_IN_BLOCK))
        self.arrays: Arrays = {}
        self._cube = cube
        self._saved: dict[tuple[str, int], Arrays] = {}

    def load(self, phase: str, index: int = 0) -> Arrays:
        return self._saved[phase, index]

    def load_each(self, phase: str, indices: Sequence[int] | None = None) -> Iterator[Arrays]:
        indices = range(len(self.layout.blocks)) if indices is None else indices
        return (self.load(phase, index) for index in indices)

    def save(self, phase: str, index: int, /, **arrays: Any) -> None:
        self._saved[phase, index] = {name: np.asarray(values) for name, values in arrays.items()}

    def read(self, name: str, window: Window) -> np.ndarray:
        return self.arrays[name][window.slices]

    def write(self, name: str, window: Window, values: np.ndarray) -> None:
        if name not in self.arrays:
            self.arrays[name] = np.zeros((*self.layout.scene, *values.shape[2:]), values.dtype)
        self.arrays[name][window.slices] = values

    def run(self, phases: Iterable[Phase]) -> None:
        for phase in phases:
            for index, part in enumerate(phase.task_specs(self.layout)):
                window = part.window if phase.reads_input else None
                pixels = [np.ascontiguousarray(self._cube[window.slices])] if window else []
                with one_thread():
                    self.save(phase.name, index, **phase.task(self, *part.args, *pixels) or {})

    def reduce(self, survey: list[Phase] | None = None) -> bool:
        """Run the phases up to the nodes. Returns whether the scene has a valid pixel."""
        try:
            self.run(
                [*(survey or steps.survey_phases("X", SurveyOptions())), *steps.node_phases("X")]
            )
        except NoValidPixel:
            return False
        return True


@dataclass(frozen=True)
class ReducedScene:
    """A scene reduced to nodes, with what is needed to paint it."""

    features: np.ndarray
    node_map: np.ndarray
    nodes: Nodes
    mnf: MNF


def reduce_scene(cube: np.ndarray, tile: Shape) -> ReducedScene | None:
    """Reduce a float array (y, x, band) to nodes; None if it has no valid pixel."""
    work = MemoryWorkStore(cube, tile)
    if not work.reduce():
        return None
    features, node_map = work.arrays["features"], work.arrays["node_map"]
    return ReducedScene(features, node_map, load_nodes(work), load_statistics(work)[1])
