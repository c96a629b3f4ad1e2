"""The phases of `compare`."""

import logging
from dataclasses import dataclass, fields

import numpy as np

from dlss_dask.baselines.names import TUNED_ON_TRUTH
from dlss_dask.engine.store_writer import StoreWriter
from dlss_dask.engine.workspace import Workspace
from dlss_dask.evaluation.ttests import PairedTests, paired_tests
from dlss_dask.experiments.patches import Algorithm, Patch, run_patch, write_map
from dlss_dask.labels.layers import read_classes
from dlss_dask.phases import ArraySpec, Granularity, Phase, TaskSpec
from dlss_dask.readers.cube import Cube
from dlss_dask.tiling import Window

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
    """One run of `compare`."""

    cube: Cube
    truth: Cube
    patches: list[Patch]
    algorithms: dict[str, Algorithm]

    def phases(self, claim: StoreWriter) -> list[Phase]:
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
            claim.take_over(self._make_arrays),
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
