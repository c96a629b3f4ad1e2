"""The phases of `segment`, in order. Each skips the tasks whose work file exists."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dlss_dask.diffusion.settings import Settings
from dlss_dask.io.cube import Cube
from dlss_dask.io.selection import ranges_text
from dlss_dask.pipeline import classes, nodes, survey, tiles
from dlss_dask.pipeline.claim import UNREADABLE, Claim
from dlss_dask.pipeline.classes import CLASSES
from dlss_dask.pipeline.classroom import prepare_field
from dlss_dask.pipeline.plan import Plan
from dlss_dask.pipeline.runner import Call, Runner, TasksFailed
from dlss_dask.pipeline.staging import STAGED, reachable
from dlss_dask.pipeline.taught import paint_answers
from dlss_dask.pipeline.tile_queries import TREE_LAYERS

log = logging.getLogger("dlss_dask")

_SPENT = (STAGED, "patches", "survey", "sampled", "outlying", "regions")
"""Work that a finished store no longer needs."""


@dataclass
class Phases:
    """One run of `segment`."""

    cube: Cube
    plan: Plan
    settings: Settings
    count: int | str
    claim: Claim
    in_process: bool

    def __call__(self, runner: Runner) -> None:
        self.runner, self.space = runner, runner.workspace
        cube = self.cube
        if not self.space.done("statistics"):
            try:
                self._over_input("survey", survey.survey_block)
            except TasksFailed:
                self.space.save(UNREADABLE, 0)
                raise
            self.space.folder(UNREADABLE).remove()
            self._once(("statistics", survey.summarise_survey, cube.name))
        dropped = self._report_bands()
        self._take_over()
        self._over_input("tiles", tiles.segment_block, self.settings)
        self._once(
            ("tile_table", tiles.write_tile_table), ("landmarks", nodes.find_landmarks, cube.name)
        )
        self._over_blocks("assign", nodes.assign_block)
        self._once(("nodes", nodes.gather_nodes))
        self._once(
            (f"{CLASSES}/cluster", classes.cluster_nodes, self.count), ("field", prepare_field)
        )
        self._over_blocks(f"{CLASSES}/draft", classes.draft_block)
        self._once((f"{CLASSES}/rank", classes.rank_classes))
        self._over_input(f"{CLASSES}/paint", classes.paint_block)
        self._once((f"{CLASSES}/table", classes.write_class_table, cube.bands, cube.wavelengths))
        self._finish({"bands_dropped": dropped})

    @cached_property
    def _source(self) -> Cube:
        if self.in_process:
            return self.cube
        return reachable(self.cube, self.plan.blocks, self.space, self.runner.check_cancelled)

    def _over_input(self, phase: str, function: Callable[..., None], *args: Any) -> None:
        due = len(self.space.done(phase)) < len(self.plan.blocks)
        self.runner.over_input(
            phase, self.plan, self._source if due else self.cube, function, *args
        )

    def _over_blocks(self, phase: str, function: Callable[..., None]) -> None:
        self.runner.over_blocks(
            phase, self.plan, lambda n: Call(function, (self.space, self.plan, n))
        )

    def _once(self, *steps: tuple[Any, ...]) -> None:
        """Run single tasks side by side. Each step is a phase, a function and its arguments."""
        due = [step for step in steps if not self.space.done(step[0])]
        names = [phase.rpartition("/")[2] for phase, *_ in due]
        calls = [Call(function, (self.space, self.plan, *args)) for _, function, *args in due]
        if due:
            self.runner.run(names[0], len(due), calls.__getitem__, names.__getitem__)

    def _report_bands(self) -> str:
        """Tell the user what was assumed and dropped. Returns the dropped bands."""
        found, bands = self.space.load("statistics"), self.cube.bands
        for note in self.cube.notes:
            log.info(note)
        dropped = ranges_text(np.union1d(bands[~found["live"]], self.cube.bad_bands).astype(int))
        if dropped:
            log.info("Left out bands %s, which are marked bad, constant or missing.", dropped)
        if patchy := ranges_text(bands[found["gaps"] > 0.2]):
            log.warning(
                "Bands %s are missing in up to %.0f%% of the pixels, which makes those pixels "
                "nodata. Leave the bands out with --bands to keep the pixels.",
                *(patchy, 100 * found["gaps"].max()),
            )
        return dropped

    def _take_over(self) -> None:
        """Make the arrays, or on a later run forget the work done for another `classes`."""
        space, blocks = self.space, self.plan.blocks
        if self.claim.take_over():
            store, place = space.store, self.cube.georeference
            store.put_coordinates(place, self.cube.shape)
            store.create_map("tile_labels", blocks, np.uint8, "DLSS class in the tile", place)
            store.create_map("labels", blocks, np.uint8, "scene-wide class", place)
            store.create_map("confidence", blocks, np.float32, "confidence in labels", place)
            depth = survey.load_statistics(space)[1].axes.shape[1]
            space.arrays.create_layers("features", blocks, depth, np.float16)
            space.arrays.create_layers("trees", blocks, len(TREE_LAYERS), np.uint32)
            space.arrays.create_map("regions", blocks, np.uint32, "region in the tile", None)
            space.arrays.create_map("node_map", blocks, np.uint16, "graph node", None)
            space.save("layout", 0)
        wanted = 0 if self.count == "auto" else int(self.count)
        if (earlier := space.done("count")) != {wanted}:
            if earlier:
                log.info("classes has changed to %s; the tile work is reused.", self.count)
            space.folder("count").remove()
            space.folder(CLASSES).remove()
            space.save("count", wanted)

    def _finish(self, attrs: dict[str, Any]) -> None:
        space = self.space
        ranking = space.load(f"{CLASSES}/cluster")["ranking"].tolist()
        attrs["class_candidates"] = [[int(count), score] for count, score in ranking]
        found = space.load(f"{CLASSES}/rank")["pixels"].size
        if isinstance(self.count, int) and found < self.count:
            log.warning("The scene's spectra support only %d of %d classes.", found, self.count)
        space.check_lease()
        for phase in (*_SPENT, f"{CLASSES}/drafted"):
            space.folder(phase).remove()
        attrs = self.claim.attrs | attrs
        paint_answers(self.runner, attrs, (attrs.get("taught") or {}).get("strategy", "scene"))
