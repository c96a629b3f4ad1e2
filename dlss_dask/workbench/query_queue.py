"""What `/state`, `/answer` and `/undo` do: the queue of version 0.1, for other programs."""

from functools import cached_property
from typing import Any

import numpy as np

from dlss_dask.delivering.figures.pictures import data_url, encode_png
from dlss_dask.delivering.figures.preview import Preview
from dlss_dask.errors import InputError
from dlss_dask.labels.label_rules import LabelReader, LabelRules
from dlss_dask.store.answers.replay import Answers, Pixel
from dlss_dask.store.palette import colorize
from dlss_dask.teaching.answered_scene import AnsweredScene
from dlss_dask.teaching.recording import record
from dlss_dask.tiling import Window
from dlss_dask.workbench.edits.guide import Guide

_CLOSE_UP_RADIUS = 15


class QueryQueue:
    """One analyst's run through the queries. Every action is in the store before it returns."""

    def __init__(self, answered: AnsweredScene, preview: Preview, guide: Guide) -> None:
        self._answered, self._preview, self._guide = answered, preview, guide
        self._history: list[Pixel] = []
        self._order: list[str] = []
        """Classes in the order of their keys, which must not move while the analyst works."""

    @cached_property
    def _scene(self) -> str:
        return data_url(encode_png(self._preview.false_color()))

    def answer(self, pixel: Pixel, label: object) -> None:
        """Answer the query, or skip it with a blank label."""
        if pixel != (query := self._guide.current) or query is None:
            raise InputError(
                "That pixel is no longer the query; the page now shows the current one."
            )
        reader = LabelReader(LabelRules.of(self._answered.log.read()))
        record(self._answered, {query: reader.read(label)})
        self._history.append(query)
        self._guide.current = None

    def undo(self) -> None:
        """Withdraw the last answer or skip of this run, and ask about its pixel again."""
        if not self._history:
            raise InputError("There is nothing to undo.")
        self._answered.log.add({self._history[-1]: None})
        self._guide.current = self._history.pop()

    def state(self) -> dict[str, Any]:
        """The query, with small pictures of the scene and the map."""
        answered, preview = self._answered, self._preview
        answers = answered.log.read()
        query, labels = self._guide.query(answers), preview.map("labels").astype(int)
        colors = {one.value: one.color for one in answers.registry}
        if fit := answered.fit(answers):
            views = answered.reader.descriptors(np.argwhere(labels) * preview.step)
            labels[labels > 0] = fit.model.predict(views).values
        return {
            "shape": answered.result.shape,
            "scene": self._scene,
            "map": data_url(encode_png(colorize(labels, colors if fit else None))),
            "answers": answers.counts.total(),
            "can_undo": bool(self._history),
            "axis": preview.axis_name,
            "positions": preview.positions.tolist(),
            "classes": self._classes(answers, labels),
            "query": query and self._describe(query),
        }

    def _classes(self, answers: Answers, labels: np.ndarray) -> list[dict[str, Any]]:
        self._order += [name for name in answers.classes if name not in self._order]
        self._order = [name for name in self._order if name in answers.classes]
        colors, found = {one.value: one.color for one in answers.registry}, []
        for name in self._order:
            value = answers.classes[name]
            features = self._preview.features[(labels == value) & (self._preview.node_map > 0)]
            spectrum = self._preview.mean_spectrum(features).tolist() if len(features) else []
            found.append(
                {
                    "name": name,
                    "color": colors[value],
                    "answers": answers.counts[value],
                    "spectrum": spectrum,
                }
            )
        return found

    def _describe(self, pixel: Pixel) -> dict[str, Any]:
        window = Window(*pixel, 1, 1).grown(_CLOSE_UP_RADIUS, self._answered.result.shape)
        features, colors = self._preview.close_up(window)
        row, col = pixel[0] - window.row, pixel[1] - window.col
        image = np.zeros((2 * _CLOSE_UP_RADIUS + 1,) * 2 + (4,), np.uint8)
        image[Window(_CLOSE_UP_RADIUS - row, _CLOSE_UP_RADIUS - col, *window.shape).slices] = colors
        spectrum = self._preview.mnf.spectra(features[row, col]).tolist()
        return {
            "row": pixel[0],
            "col": pixel[1],
            "close_up": data_url(encode_png(image)),
            "spectrum": spectrum,
        }
