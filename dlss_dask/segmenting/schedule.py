"""The phases of `segment`: the scene-wide steps, and what a store gets besides."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dlss_dask.diffusion.settings import Settings
from dlss_dask.engine.job import JobSpec, Stage
from dlss_dask.engine.store_writer import StoreWriter
from dlss_dask.engine.targets import NewResult
from dlss_dask.engine.workspace import Workspace
from dlss_dask.first_run import compile_ahead
from dlss_dask.phases import Granularity, Phase, TaskOutput
from dlss_dask.readers.cube import Cube
from dlss_dask.scene import steps
from dlss_dask.scene.clustering.class_tasks import class_candidates, map_notes
from dlss_dask.scene.preprocessing.defects import band_notes, defect_notes, gap_notes
from dlss_dask.scene.preprocessing.gap_filling import filled
from dlss_dask.scene.preprocessing.repair import repaired
from dlss_dask.scene.preprocessing.survey_options import SurveyOptions
from dlss_dask.scene.reduction.superpixels import group_sums
from dlss_dask.segmenting import swath_record, tile_dlss
from dlss_dask.segmenting.sizing import task_bytes
from dlss_dask.store.palette import class_color
from dlss_dask.tables import ranges_text
from dlss_dask.teaching import taught_map

_SUMMED_AT_ONCE = 4096
"""Pixels in one float32 sum; a longer one loses accuracy."""


def _class_outputs(wavelengths: np.ndarray | None) -> set[str]:
    names = {"class", "class_name", "class_color", "class_pixels", "class_spectrum", "band"}
    return names if wavelengths is None else names | {"wavelength"}


def _sum_spectra(space: Workspace, block: int, pixels: np.ndarray) -> TaskOutput:
    """The sum of each class's spectra in a block of `labels`."""
    window = space.layout.blocks[block]
    labels = space.read("labels", window).ravel()
    table = repaired(space, window, pixels).reshape(labels.size, -1)
    sums = np.zeros((space.load("classes/rank")["pixels"].size + 1, table.shape[1]))
    for start in range(0, labels.size, _SUMMED_AT_ONCE):
        part = slice(start, start + _SUMMED_AT_ONCE)
        sums += group_sums(labels[part], filled(space, table[part])[0], len(sums))
    return {"sums": sums[1:]}


def _write_class_table(
    space: Workspace, *, bands: np.ndarray, wavelengths: np.ndarray | None
) -> None:
    """Write the per-class table over the live bands, which keep their numbers in the input."""
    pixels, live = space.load("classes/rank")["pixels"], space.load("statistics")["live"]
    sums = sum(saved["sums"][:, live] for saved in space.load_each("classes/paint"))
    numbers, store = np.arange(1, pixels.size + 1, dtype=np.int32), space.store
    space.check_lease()
    store.put("class", ["class"], numbers)
    store.put("class_name", ["class"], [f"class {number}" for number in numbers])
    store.put("class_color", ["class"], [class_color(number) for number in numbers.tolist()])
    store.put("class_pixels", ["class"], pixels)
    store.put("band", ["band"], bands[live].astype(np.int32))
    attrs = {}
    if wavelengths is not None:
        store.put("wavelength", ["band"], wavelengths[live], units="nm")
        attrs["coordinates"] = "wavelength"
    store.put(
        "class_spectrum",
        ["class", "band"],
        sums / np.where(pixels, pixels, np.nan)[:, None],
        **attrs,
    )


log = logging.getLogger("dlss_dask")

BlockTask = Callable[[Workspace, int, np.ndarray], TaskOutput | None]


def _run_both(
    first: Phase, second: BlockTask, space: Workspace, block: int, pixels: np.ndarray
) -> TaskOutput | None:
    first.task(space, block, *[pixels] * first.reads_input)
    return second(space, block, pixels)


def _with_task(phase: Phase, task: BlockTask) -> Phase:
    """A per-block phase that also runs `task` on its pixels, to save another pass."""
    return replace(phase, task=partial(_run_both, phase, task), reads_input=True)


@dataclass(frozen=True)
class Schedule:
    """The phases of one run of `segment` or `apply`."""

    cube: Cube
    survey: list[Phase]
    classes: list[Phase]
    options: SurveyOptions
    settings: Settings | None = None
    """Those of the tiles' DLSS, if it is wanted."""

    @property
    def outputs(self) -> frozenset[str]:
        own = {"labels", "confidence"} | _class_outputs(self.cube.wavelengths)
        return taught_map.OUTPUTS | own | (tile_dlss.OUTPUTS if self.settings else set())

    def job_spec(
        self, target: NewResult, small: Callable[[StoreWriter], bool], *stages: Stage
    ) -> JobSpec:
        """The job that runs these phases, then any further `stages`, then paints the answers."""
        return JobSpec(
            replace(target, parameters={**target.parameters, **self.options.parameters()}),
            (self.phases, *stages, taught_map.teaching_phases),
            task_bytes(self.cube, target.layout, self.settings),
            small,
            partial(compile_ahead, self.settings is not None),
            {"tiles": 15 if self.settings else 2, "merge": 2, "landmarks": 4, "cluster": 8},
        )

    def phases(self, writer: StoreWriter) -> list[Phase]:
        cube = self.cube
        tiles, *nodes = steps.node_phases(cube.name)
        *ranking, paint = self.classes
        table = partial(_write_class_table, bands=cube.bands, wavelengths=cube.wavelengths)
        return [
            *self.survey,
            Phase("bands", Granularity.IN_CLIENT, partial(self._report_bands, writer)),
            writer.layout_phase(self._make_arrays),
            Phase(
                "geolocation",
                Granularity.IN_CLIENT,
                partial(swath_record.update_record, cube, writer),
            ),
            *self._tile_phases(writer, tiles),
            *nodes,
            *ranking,
            _with_task(paint, _sum_spectra),
            Phase("classes/table", Granularity.ONCE, table, (paint.name,)),
            Phase("summary", Granularity.IN_CLIENT, partial(self._report_classes, writer)),
        ]

    def _tile_phases(self, writer: StoreWriter, tiles: Phase) -> list[Phase]:
        """DLSS shares the pass that makes the features, unless an earlier run made only those."""
        if writer.workspace.done(tile_dlss.TABLE):
            return [tiles]
        if self.settings is None:
            writer.drop_arrays(tile_dlss.OUTPUTS)
            return [tiles]
        make = partial(tile_dlss.make_arrays, place=self.cube.georeference)
        label = partial(tile_dlss.label_and_mark, settings=self.settings)
        return [
            Phase("tile_arrays", Granularity.IN_CLIENT, make),
            replace(_with_task(tiles, label), heavy=True),
            *(replace(phase, heavy=True) for phase in tile_dlss.phases(self.settings)),
        ]

    def _report_bands(self, writer: StoreWriter, space: Workspace) -> None:
        """Tell the user what was assumed, dropped and repaired."""
        statistics, bands = space.load("statistics"), self.cube.bands
        for note in (writer.cube or self.cube).notes:
            log.info(note)
        dropped = ranges_text(
            np.union1d(bands[~statistics["live"]], self.cube.bad_bands).astype(int)
        )
        if dropped:
            beyond = ", or beyond the taught scene's" * bool(len(statistics.get("old_mixing", ())))
            log.info(
                "Left out band%s %s (counted from 0) as marked bad, constant or missing%s.",
                *("" if dropped.isdecimal() else "s", dropped, beyond),
            )
        writer.attrs["bands_dropped"] = dropped
        writer.attrs["repairs"] = defect_notes(space, bands, self.cube.window[:2])
        writer.attrs["repairs"] += band_notes(space, bands)
        for note in writer.attrs["repairs"]:
            log.info(note)
        for level, note in gap_notes(space, bands):
            writer.attrs["repairs"].append(note)
            log.log(level, note)

    def _make_arrays(self, space: Workspace) -> None:
        space.store.put_coordinates(self.cube.georeference, self.cube.shape)
        for layer in steps.layers(space):
            space.create(layer, self.cube.georeference)

    def _report_classes(self, writer: StoreWriter, space: Workspace) -> None:
        writer.attrs["class_candidates"] = [list(pair) for pair in class_candidates(space)]
        notes = map_notes(space)
        writer.attrs["map_notes"] = [text for _, text in notes]
        for level, text in notes:
            log.log(level, text)
        found = space.load("classes/rank")["pixels"].size
        if isinstance(count := writer.attrs["parameters"].get("classes"), int) and found < count:
            log.warning("The scene's spectra support only %d of %d classes.", found, count)
