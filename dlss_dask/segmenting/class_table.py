"""The table of the scene-wide classes: names, colours, sizes and mean spectra."""

import numpy as np

from dlss_dask.engine.workspace import Workspace
from dlss_dask.phases import TaskOutput
from dlss_dask.scene.preprocessing.repair import repaired
from dlss_dask.scene.reduction.superpixels import group_sums
from dlss_dask.store.palette import class_color

_SUMMED_AT_ONCE = 4096
"""Pixels in one float32 sum; a longer one loses accuracy."""


def outputs(wavelengths: np.ndarray | None) -> set[str]:
    names = {"class", "class_name", "class_color", "class_pixels", "class_spectrum", "band"}
    return names if wavelengths is None else names | {"wavelength"}


def sum_spectra(space: Workspace, block: int, pixels: np.ndarray) -> TaskOutput:
    """The sum of each class's spectra in a block of `labels`."""
    window = space.layout.blocks[block]
    labels = space.read("labels", window).ravel()
    table = repaired(space, window, pixels).reshape(labels.size, -1)
    sums = np.zeros((space.load("classes/rank")["pixels"].size + 1, table.shape[1]))
    for start in range(0, labels.size, _SUMMED_AT_ONCE):
        part = slice(start, start + _SUMMED_AT_ONCE)
        sums += group_sums(labels[part], table[part], len(sums))
    return {"sums": sums[1:]}


def write_class_table(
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
