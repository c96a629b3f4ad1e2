"""The learner's views of a store's pixels."""

from functools import cached_property

import numpy as np

from dlss_dask.active.covariance import ViewScaler
from dlss_dask.active.graph_kernel import field_basis
from dlss_dask.active.views import REACH, Surroundings, Views
from dlss_dask.engine.workspace import Workspace
from dlss_dask.scene.preprocessing.survey import load_statistics
from dlss_dask.scene.reduction.node_tasks import load_nodes
from dlss_dask.teaching.source_examples import SourceExamples
from dlss_dask.threads import one_thread
from dlss_dask.tiling import Window

_REMEMBERED = 40_000  # pixels' views, about 30 MB; the labelling page asks for the same again


def _codes(pixels: np.ndarray) -> np.ndarray:
    return np.asarray((pixels[:, 0].astype(np.int64) << 32) + pixels[:, 1])


class Viewer:
    """Reads only the parts of the features that the pixels in question need."""

    def __init__(self, space: Workspace, inheritance: SourceExamples | None = None) -> None:
        self.space, self._inheritance = space, inheritance
        self._known: tuple[np.ndarray, Views] | None = None
        self._sampled: dict[str, np.ndarray] = {}
        """Codes and values, so that a new answer does not read the blocks of all earlier ones."""

    @cached_property
    def basis(self) -> np.ndarray:
        with one_thread():
            made = self.space.derived(
                "basis-1", lambda: {"basis": field_basis(load_nodes(self.space))}
            )
        return made["basis"]

    @cached_property
    def lens(self) -> ViewScaler:
        nodes = self._inheritance or load_nodes(self.space)
        return ViewScaler.of(nodes.means, nodes.pixels, load_statistics(self.space)[1])

    def around(self, window: Window) -> tuple[Surroundings, Window]:
        """What the pixels of a window are viewed from, and the window that this covers."""
        wider = window.grown(REACH, self.space.layout.scene)
        features, node_map = self.space.read("features", wider), self.space.read("node_map", wider)
        return Surroundings(features, node_map, self.basis), wider

    def _by_block(self, pixels: np.ndarray) -> list[tuple[np.ndarray, Window]]:
        """The rows of `pixels` that lie in each block, and their bounds."""
        blocks = self.space.layout.blocks
        cells = _codes(np.minimum(pixels // blocks.step, np.subtract(blocks.counts, 1)))
        order = np.argsort(cells, kind="stable")
        found = []
        for rows in filter(len, np.split(order, 1 + np.flatnonzero(np.diff(cells[order])))):
            low, high = pixels[rows].min(axis=0), pixels[rows].max(axis=0)
            found.append((rows, Window(*low.tolist(), *(high + 1 - low).tolist())))
        return found

    def sample(self, name: str, pixels: np.ndarray) -> np.ndarray:
        """The values of `labels` or the node map at rows of (row, col)."""
        codes, known = self._sampled.get(name, np.zeros((2, 0), np.int64))
        asked, read = _codes(pixels), self.space.store.read
        new = pixels[~np.isin(asked, codes)]
        found = np.zeros(len(new), np.int64)
        for rows, box in self._by_block(new):
            values = (read if name == "labels" else self.space.read)(name, box)
            found[rows] = values[tuple((new[rows] - box[:2]).T)]
        codes, first = np.unique(np.concatenate([codes, _codes(new)]), return_index=True)
        known = np.concatenate([known, found])[first]
        self._sampled[name] = np.array([codes, known])
        if len(codes) > _REMEMBERED:
            del self._sampled[name]
        return np.asarray(known[np.searchsorted(codes, asked)])

    def valid(self, pixels: np.ndarray) -> np.ndarray:
        """Which rows of (row, col) have data."""
        return self.sample("node_map", pixels) > 0

    def views(self, pixels: np.ndarray) -> Views:
        """For rows of (row, col) that have data."""
        if self._known is None or len(self._known[0]) > _REMEMBERED:
            shape = (0, 3, self.lens.centre.size)
            self._known = np.zeros(0, np.int64), Views(np.zeros(shape, np.float32), self.basis[:0])
        codes, known = self._known
        if len(new := np.unique(pixels[~np.isin(_codes(pixels), codes)], axis=0)):
            parts, found = [known], [codes]
            for rows, box in self._by_block(new):
                around, wider = self.around(box)
                parts.append(around.views(new[rows] - wider[:2]))
                found.append(_codes(new[rows]))
            order = np.argsort(np.concatenate(found))
            self._known = codes, known = np.concatenate(found)[order], Views.joined(parts)[order]
        return known[np.searchsorted(codes, _codes(pixels))]
