"""One store's workbench: what the page draws, and the one lock under which it is changed."""

import threading
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from dlss_dask.arguments import Source
from dlss_dask.assessing.sampling_frame import row_areas
from dlss_dask.delivering.class_statistics import class_areas
from dlss_dask.delivering.figures.pictures import stretch_limits
from dlss_dask.delivering.figures.preview import Preview
from dlss_dask.delivering.rasters.map_grids import stored_layout
from dlss_dask.errors import InputError, RunError
from dlss_dask.store.answers.answer_log import Answers
from dlss_dask.store.result import Result
from dlss_dask.teaching.answered_scene import AnsweredScene
from dlss_dask.tiling import Window
from dlss_dask.workbench.composite_choice import CompositeChoice, check_clip
from dlss_dask.workbench.downloads import FILES, Downloads
from dlss_dask.workbench.edits.actions import (
    Actions,
    RequestBody,
    batch_to_redo,
    batch_to_undo,
    describe_batch,
)
from dlss_dask.workbench.edits.guide import Guide
from dlss_dask.workbench.edits.strokes import MAX_BRUSH
from dlss_dask.workbench.probing import Probe
from dlss_dask.workbench.query_queue import QueryQueue
from dlss_dask.workbench.rendering.map_tiles import MAX_ZOOM, Composite, TaughtTiles
from dlss_dask.workbench.rendering.overviews import Lattice, Overviews
from dlss_dask.workbench.rendering.snapshot import Snapshot
from dlss_dask.workbench.repainter import Repainter
from dlss_dask.workbench.reviewing import Convergence, agreement
from dlss_dask.workbench.validation_walk import ValidationWalk

_THUMBNAIL = 500  # pixels along the longer side of the pictures in `/state`
_STRETCH_SAMPLE = 40_000  # pixels, which fix a half-percent tail well enough


class Workbench:
    """The page's server-side state. Thread-safe: tiles read a `Snapshot`, and hold up no answer."""

    def __init__(self, result: Result, mask: Source | None = None) -> None:
        self.result, self.lock = result, threading.RLock()
        self._scene = scene = AnsweredScene(result, mask)
        self._preview, self._guide = Preview(result, _THUMBNAIL), Guide(scene)
        self._actions, self._clusters = Actions(scene, self._guide), result.classes("labels")
        self.queue = QueryQueue(scene, self._preview, self._guide)
        self.overviews = Overviews(result, scene.reader)
        self.composite, self.taught = Composite(self._preview), TaughtTiles(self.overviews)
        self.choice = CompositeChoice(scene.space, self._preview.positions.size)
        self.probe = Probe(result, scene.reader, self._preview.mnf)
        self.repainter = Repainter(result)
        self.downloads = Downloads(result.store.location.name, self.repainter)
        self.validation = ValidationWalk(result, self.repainter, self._guide, mask)
        self._convergence = Convergence(self.overviews, result.shape)
        self._snapshot: Snapshot | None = None
        self._nearest: tuple[object, dict[int, list[dict[str, Any]]]] = (None, {})

    @property
    def snapshot(self) -> Snapshot:
        """As of the last `summary`."""
        return self._snapshot or self._refresh()

    def _refresh(self) -> Snapshot:
        with self.lock:
            if self._snapshot is None or self._snapshot.answers is not self._scene.log.read():
                self._convergence.follow(snapshot := Snapshot.of(self._scene))
                self._snapshot = snapshot
            return self._snapshot

    def act(self, sent: RequestBody) -> str:
        """Store an action, and say what was stored."""
        with self.lock:
            before, said = self._scene.log.read().batches, self._actions.do(sent)
            if len(self._scene.log) > before:
                self.repainter.changed()
            return said

    @cached_property
    def _pixel_area(self) -> float | None:
        rows = row_areas(self.result)
        return None if rows is None else float(rows.mean())

    def facts(self) -> dict[str, Any]:
        """What the page needs once, when it opens."""
        place = self.result.georeference
        return {
            "name": self.result.store.location.name,
            "shape": self.result.shape,
            "place": place and place.describe(),
            "axis": self._preview.axis_name,
            "unit": "nm" if self._preview.has_wavelengths else None,
            "positions": self._preview.positions.tolist(),
            "band_names": self._preview.band_names,
            "composites": self.composite.composites(),
            "chosen_composite": self.choice.chosen,
            "files": [{"file": file, "title": title} for file, title in FILES.items()],
            "max_zoom": MAX_ZOOM,
            "max_brush": MAX_BRUSH,
        }

    def limits(self, window: Window, bands: Sequence[int], clip: float) -> np.ndarray:
        """The stretch that suits a part of the scene."""
        check_clip(clip)
        whole, overviews = window.shape == self.result.shape, self.overviews
        read = overviews.features if whole else overviews.uncached_features
        features = read(Lattice.over(window, _STRETCH_SAMPLE))
        return stretch_limits(self.composite.channels(features, bands), clip)

    def saved(self) -> dict[str, Any]:
        """Whether the store's map has caught up, and if so the classes' exact areas."""
        found = {"behind": self.repainter.behind, "problem": self.repainter.problem, "areas": None}
        if not found["behind"]:
            with suppress(InputError, RunError):  # a repainting has begun meanwhile
                result = self.repainter.reopen()
                version = result.attrs.get("answer_batches")
                if result.attrs.get("taught") and version == self.snapshot.version:
                    rows = class_areas(stored_layout(result), "taught_labels")
                    areas = {one.value: {"pixels": one.pixels, "m2": one.area_m2} for one in rows}
                    return found | {"areas": areas, "version": version}
        return found

    def _class_rows(self, snapshot: Snapshot) -> list[dict[str, Any]]:
        valid, shares = sum(one.pixels or 0 for one in self._clusters), self._convergence.shares()
        return [
            {
                "value": one.value,
                "name": one.name,
                "color": one.color,
                "answers": snapshot.answers.counts[one.value],
                "pixels": (pixels := round(valid * shares.get(one.value, 0))),
                "m2": self._pixel_area and pixels * self._pixel_area,
            }
            for one in snapshot.classes
        ]

    def _nearest_spectra(self, answers: Answers) -> dict[int, list[dict[str, Any]]]:
        """Found again only once the libraries or their classes have changed."""
        libraries = [(one.batch.name, one.values.tobytes()) for one in answers.libraries]
        key = libraries, {one.value: one.name for one in answers.registry}
        if key != self._nearest[0]:
            self._nearest = key, self._scene.libraries.nearest_spectra(answers)
        return self._nearest[1]

    def summary(self, with_query: bool) -> dict[str, Any]:
        """What follows from the answers. A query takes time, so it comes only if asked for."""
        with self.lock:
            snapshot = self._refresh()
            answers, clusters = snapshot.answers, self._clusters
            undo, redo = batch_to_undo(answers), batch_to_redo(answers)
            unanswered = snapshot.uncovered(np.array([one.value for one in clusters])).tolist()
            nearest = self._nearest_spectra(answers)
            return {
                "version": snapshot.version,
                "touched": snapshot.changed_window(self.result.window),
                "answers": answers.counts.total(),
                "for_other_input": answers.other_input,
                "context": answers.context,
                "novelty": self._convergence.novelty(snapshot),
                "classes": self._class_rows(snapshot),
                "clusters": [
                    {"value": one.value, "pixels": one.pixels, "covered": not uncovered}
                    | ({"nearest": nearest[one.value]} if one.value in nearest else {})
                    for one, uncovered in zip(clusters, unanswered, strict=True)
                ],
                "undo": undo and describe_batch(undo),
                "redo": redo and describe_batch(redo[1]),
                "recent": self._convergence.recent(snapshot),
                "agreement": agreement(snapshot),
                "query": self._guide.query(answers) if with_query else None,
            }
