"""The descriptors of a store's pixels."""

from functools import cached_property

import numpy as np

from dlss_dask.active.covariance import Scaler, graph_basis
from dlss_dask.active.descriptors import REACH, Descriptors, DescriptorWindow
from dlss_dask.active.novelty import SceneSample
from dlss_dask.engine.workspace import Workspace
from dlss_dask.scene.preprocessing.mnf import MNF
from dlss_dask.scene.preprocessing.survey import load_statistics
from dlss_dask.scene.reduction.node_tasks import load_nodes
from dlss_dask.storage.overlapping import overlapped
from dlss_dask.teaching.source_examples import SourceExamples
from dlss_dask.threads import one_thread
from dlss_dask.tiling import Window

_CACHE_SIZE = 40_000  # descriptors, about 30 MB; the workbench asks for the same again
_BLOCKS_AHEAD = 4  # whose features are fetched while one is worked on


def _pixel_keys(pixels: np.ndarray) -> np.ndarray:
    return np.asarray((pixels[:, 0].astype(np.int64) << 32) + pixels[:, 1])


class DescriptorReader:
    """A caching reader of descriptors, which reads only the features that the pixels need."""

    def __init__(self, space: Workspace, source_examples: SourceExamples | None = None) -> None:
        self.space, self._source_examples = space, source_examples
        self._cache: tuple[np.ndarray, Descriptors] | None = None
        self._sampled: dict[str, np.ndarray] = {}
        """Keys and values, so that a new answer does not read the blocks of all earlier ones."""

    @cached_property
    def basis(self) -> np.ndarray:
        with one_thread():
            made = self.space.derived(
                "basis-1", lambda: {"basis": graph_basis(load_nodes(self.space))}
            )
        return made["basis"]

    @cached_property
    def mnf(self) -> MNF:
        return load_statistics(self.space)[1]

    @cached_property
    def scene(self) -> SceneSample:
        """The nodes of the scene that was taught first."""
        nodes = self._source_examples or load_nodes(self.space)
        return SceneSample(nodes.means, nodes.pixels, self.mnf)

    @cached_property
    def scaler(self) -> Scaler:
        return Scaler.of(*self.scene)

    def padded_window(self, window: Window) -> tuple[DescriptorWindow, Window]:
        """What a window's descriptors are computed from, and the padded window that it covers."""
        features, node_map, wider = self._read_padded(window)
        return DescriptorWindow(features, node_map, self.basis, self.mnf), wider

    def _read_padded(self, window: Window) -> tuple[np.ndarray, np.ndarray, Window]:
        space, wider = self.space, window.grown(REACH, self.space.layout.scene)
        features, node_map = overlapped(
            lambda name: space.read(name, wider), ("features", "node_map"), space.store.at_once
        )
        return features, node_map, wider

    def _by_block(self, pixels: np.ndarray) -> list[tuple[np.ndarray, Window]]:
        """The rows of `pixels` that lie in each block, and their bounds."""
        blocks = self.space.layout.blocks
        cells = _pixel_keys(np.minimum(pixels // blocks.step, np.subtract(blocks.counts, 1)))
        order = np.argsort(cells, kind="stable")
        found = []
        for rows in filter(len, np.split(order, 1 + np.flatnonzero(np.diff(cells[order])))):
            low, high = pixels[rows].min(axis=0), pixels[rows].max(axis=0)
            found.append((rows, Window(*low.tolist(), *(high + 1 - low).tolist())))
        return found

    def sample(self, name: str, pixels: np.ndarray) -> np.ndarray:
        """The values of `labels` or the node map at rows of (row, col)."""
        keys, known = self._sampled.get(name, np.zeros((2, 0), np.int64))
        asked, store = _pixel_keys(pixels), self.space.store
        new = pixels[~np.isin(asked, keys)]
        found = np.zeros(len(new), np.int64)
        boxes = self._by_block(new)
        labels = store.array(name) if boxes and name == "labels" else None

        def read(box: Window) -> np.ndarray:
            return self.space.read(name, box) if labels is None else np.asarray(labels[box.slices])

        read_boxes = overlapped(read, (box for _, box in boxes), store.at_once)
        for (rows, box), values in zip(boxes, read_boxes, strict=True):
            found[rows] = values[tuple((new[rows] - box[:2]).T)]
        keys, first = np.unique(np.concatenate([keys, _pixel_keys(new)]), return_index=True)
        known = np.concatenate([known, found])[first]
        self._sampled[name] = np.array([keys, known])
        if len(keys) > _CACHE_SIZE:
            del self._sampled[name]
        return np.asarray(known[np.searchsorted(keys, asked)])

    def valid(self, pixels: np.ndarray) -> np.ndarray:
        """Which rows of (row, col) have data."""
        return self.sample("node_map", pixels) > 0

    def descriptors(self, pixels: np.ndarray) -> Descriptors:
        """For rows of (row, col) that have data."""
        if self._cache is None or len(self._cache[0]) > _CACHE_SIZE:
            empty = np.zeros((0, 3, self.scaler.centre.size), np.float32)
            self._cache = np.zeros(0, np.int64), Descriptors(empty, self.basis[:0])
        keys, known = self._cache
        if len(new := np.unique(pixels[~np.isin(_pixel_keys(pixels), keys)], axis=0)):
            parts, found = [known], [keys]
            boxes, ahead = self._by_block(new), min(_BLOCKS_AHEAD, self.space.store.at_once)
            windows = overlapped(self._read_padded, (box for _, box in boxes), ahead)
            for (rows, _), (features, node_map, wider) in zip(boxes, windows, strict=True):
                padded = DescriptorWindow(features, node_map, self.basis, self.mnf)
                parts.append(padded.descriptors(new[rows] - wider[:2]))
                found.append(_pixel_keys(new[rows]))
            order = np.argsort(np.concatenate(found))
            keys, known = np.concatenate(found)[order], Descriptors.concatenate(parts)[order]
            self._cache = keys, known
        return known[np.searchsorted(keys, _pixel_keys(pixels))]
