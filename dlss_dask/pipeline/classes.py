"""The tasks that cluster the nodes and paint `labels`, `confidence` and the class table."""

from dataclasses import asdict
from typing import Any

import numpy as np

from dlss_dask.io.cube import Cube
from dlss_dask.io.palette import class_color
from dlss_dask.pipeline.plan import Plan
from dlss_dask.pipeline.workspace import Workspace
from dlss_dask.scene.landmarks import Nodes
from dlss_dask.scene.painting import HALO, Painter, largest_first
from dlss_dask.scene.regions import group_sums
from dlss_dask.tiling import Window

CLASSES = "classes"
"""The folder of all work that depends on the number of classes."""


def cluster_nodes(space: Workspace, plan: Plan, classes: int | str) -> None:
    from dlss_dask.scene.partition import partition  # only this task pays for scikit-learn

    painter, ranking = partition(Nodes(**space.load("nodes")), classes)
    space.save(f"{CLASSES}/cluster", 0, ranking=np.reshape(ranking, (-1, 2)), **asdict(painter))


def load_painter(space: Workspace) -> Painter:
    saved: dict[str, Any] = space.load(f"{CLASSES}/cluster")
    del saved["ranking"]
    return Painter(**saved)


def paint_window(
    space: Workspace, plan: Plan, painter: Painter, window: Window
) -> tuple[np.ndarray, np.ndarray]:
    """A window's labels and confidence, from the stored features and nodes."""
    around = window.grown(HALO, plan.tiles.scene)
    features, node_map = (
        space.arrays.read("features", window),
        space.arrays.read("node_map", around),
    )
    return painter.paint(features, node_map, window.row - around.row, window.col - around.col)


def draft_block(space: Workspace, plan: Plan, block: int) -> None:
    """Paint a block before the classes' sizes, and so their final numbers, are known."""
    window, painter = plan.blocks[block], load_painter(space)
    labels, confidence = paint_window(space, plan, painter, window)
    space.check_lease()
    space.store.write("confidence", window, confidence)
    space.save(f"{CLASSES}/drafted", block, labels=labels)
    counts = np.bincount(labels.ravel(), minlength=len(painter.means) + 1)
    space.save(f"{CLASSES}/draft", block, counts=counts)


def rank_classes(space: Workspace, plan: Plan) -> None:
    drafts = space.load_each(f"{CLASSES}/draft", range(len(plan.blocks)))
    counts = np.sum([saved["counts"] for saved in drafts], axis=0)
    pixels = np.sort(counts[1:][counts[1:] > 0])[::-1]
    space.save(f"{CLASSES}/rank", 0, numbers=largest_first(counts), pixels=pixels)


def paint_block(
    space: Workspace, cube: Cube, plan: Plan, block: int, stored: np.ndarray | None = None
) -> None:
    """Write a block of `labels`, then the sum of each class's spectra in it."""
    window, rank = plan.blocks[block], space.load(f"{CLASSES}/rank")
    labels = rank["numbers"][space.load(f"{CLASSES}/drafted", block)["labels"]]
    pixels = cube.read(window, stored).reshape(labels.size, -1)
    sums = np.zeros((rank["pixels"].size + 1, pixels.shape[1]))
    for start in range(0, labels.size, 4096):  # short float32 sums stay accurate
        part = slice(start, start + 4096)
        sums += group_sums(labels.ravel()[part], pixels[part], len(sums))
    space.check_lease()
    space.store.write("labels", window, labels)
    space.save(f"{CLASSES}/paint", block, sums=sums[1:])


def write_class_table(
    space: Workspace, plan: Plan, bands: np.ndarray, wavelengths: np.ndarray | None
) -> None:
    """Write the per-class table over the live bands, which keep their numbers in the input."""
    pixels, live = space.load(f"{CLASSES}/rank")["pixels"], space.load("statistics")["live"]
    painted = space.load_each(f"{CLASSES}/paint", range(len(plan.blocks)))
    sums = sum(saved["sums"][:, live] for saved in painted)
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
    store.put("class_spectrum", ["class", "band"], sums / pixels[:, None], **attrs)
    space.save(f"{CLASSES}/table", 0)
