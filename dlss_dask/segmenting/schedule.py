"""The phases of `segment`: the scene-wide steps, and what a store gets besides."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dlss_dask.diffusion.settings import Settings
from dlss_dask.engine.store_writer import StoreWriter
from dlss_dask.engine.workspace import Workspace
from dlss_dask.inputs.subset import ranges_text
from dlss_dask.phases import Granularity, Phase, TaskOutput
from dlss_dask.readers.cube import Cube
from dlss_dask.scene import steps
from dlss_dask.scene.clustering.class_tasks import class_candidates, map_notes
from dlss_dask.scene.preprocessing.defects import defect_notes
from dlss_dask.segmenting import class_table, swath_record, tile_dlss
from dlss_dask.teaching import taught_map

log = logging.getLogger("dlss_dask")

_PATCHY_SHARE = 0.2
"""A band that costs more than this share of the pixels is worth a warning."""

BlockTask = Callable[[Workspace, int, np.ndarray], TaskOutput | None]


def _both(
    first: Phase, second: BlockTask, space: Workspace, block: int, pixels: np.ndarray
) -> TaskOutput | None:
    first.task(space, block, *[pixels] * first.reads_input)
    return second(space, block, pixels)


def _extended(phase: Phase, task: BlockTask) -> Phase:
    """A per-block phase that also runs `task` on its pixels, to save another pass."""
    return replace(phase, task=partial(_both, phase, task), reads_input=True)


@dataclass(frozen=True)
class Schedule:
    """One run of `segment` or `apply`."""

    cube: Cube
    survey: list[Phase]
    classes: list[Phase]
    settings: Settings | None = None
    """Those of the tiles' DLSS, if it is wanted."""

    @property
    def outputs(self) -> frozenset[str]:
        own = {"labels", "confidence"} | class_table.outputs(self.cube.wavelengths)
        return taught_map.OUTPUTS | own | (tile_dlss.OUTPUTS if self.settings else set())

    def phases(self, claim: StoreWriter) -> list[Phase]:
        cube = self.cube
        tiles, *nodes = steps.node_phases(cube.name)
        *ranking, paint = self.classes
        table = partial(
            class_table.write_class_table, bands=cube.bands, wavelengths=cube.wavelengths
        )
        return [
            *self.survey,
            Phase("bands", Granularity.IN_CLIENT, partial(self._report_bands, claim)),
            claim.take_over(self._make_arrays),
            Phase("geolocation", Granularity.IN_CLIENT, partial(swath_record.keep, cube, claim)),
            *self._tile_phases(claim, tiles),
            *nodes,
            *ranking,
            _extended(paint, class_table.sum_spectra),
            Phase("classes/table", Granularity.ONCE, table, (paint.name,)),
            Phase("summary", Granularity.IN_CLIENT, partial(self._report_classes, claim)),
        ]

    def _tile_phases(self, claim: StoreWriter, tiles: Phase) -> list[Phase]:
        """DLSS shares the pass that makes the features, unless an earlier run made only those."""
        if claim.workspace.done(tile_dlss.TABLE):
            return [tiles]
        if self.settings is None:
            claim.give_up(tile_dlss.OUTPUTS)
            return [tiles]
        make = partial(tile_dlss.make_arrays, place=self.cube.georeference)
        return [
            Phase("tile_arrays", Granularity.IN_CLIENT, make),
            _extended(tiles, partial(tile_dlss.label_and_mark, settings=self.settings)),
            *tile_dlss.phases(self.settings),
        ]

    def _report_bands(self, claim: StoreWriter, space: Workspace) -> None:
        """Tell the user what was assumed, dropped and repaired."""
        found, bands = space.load("statistics"), self.cube.bands
        for note in self.cube.notes:
            log.info(note)
        dropped = ranges_text(np.union1d(bands[~found["live"]], self.cube.bad_bands).astype(int))
        if dropped:
            log.info(
                "Left out bands %s (counted from 0), which are marked bad, constant or missing.",
                dropped,
            )
        if patchy := ranges_text(bands[found["gaps"] > _PATCHY_SHARE]):
            log.warning(
                "Bands %s are missing in up to %.0f%% of the pixels, which makes those pixels "
                "nodata. Leave the bands out with --bands to keep the pixels.",
                *(patchy, 100 * found["gaps"].max()),
            )
        claim.attrs["bands_dropped"] = dropped
        claim.attrs["repairs"] = defect_notes(space, bands, self.cube.window[:2])
        for note in claim.attrs["repairs"]:
            log.info(note)

    def _make_arrays(self, space: Workspace) -> None:
        space.store.put_coordinates(self.cube.georeference, self.cube.shape)
        for layer in steps.layers(space):
            space.create(layer, self.cube.georeference)

    def _report_classes(self, claim: StoreWriter, space: Workspace) -> None:
        claim.attrs["class_candidates"] = [list(pair) for pair in class_candidates(space)]
        notes = map_notes(space)
        claim.attrs["map_notes"] = [text for _, text in notes]
        for level, text in notes:
            log.log(level, text)
        found = space.load("classes/rank")["pixels"].size
        if isinstance(count := claim.attrs["parameters"].get("classes"), int) and found < count:
            log.warning("The scene's spectra support only %d of %d classes.", found, count)
