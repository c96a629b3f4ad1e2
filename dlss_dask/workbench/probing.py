"""What the page says of one pixel, and the classes' spectra to hold it against."""

import math
import threading
import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from rasterio._err import CPLE_BaseError
from rasterio.errors import CRSError

from dlss_dask.active.novelty import NOVEL
from dlss_dask.errors import InputError, RunError
from dlss_dask.inputs.opening import ReadOptions, open_input
from dlss_dask.readers.brightness_matching import unmatched
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.identity import fingerprint, legacy_fingerprint, reading_settings
from dlss_dask.scene.preprocessing.mnf import MNF
from dlss_dask.store.answers.replay import Pixel
from dlss_dask.store.result import Result
from dlss_dask.teaching.descriptor_reader import DescriptorReader
from dlss_dask.tiling import Window
from dlss_dask.workbench.rendering.snapshot import Snapshot

_TRUSTED_SECONDS = 30.0  # then the file is compared with the store's fingerprint again
_LARGEST_READ = 2**27  # bytes decoded for one spectrum; more would lag behind the cursor
_UNREADABLE = (InputError, RunError, OSError, ValueError)
_LIKELIEST = 3  # classes that are offered
_SPECTRA_PER_CLASS = 300  # ample for a mean and a deviation


class InputSpectra:
    """A reader of single spectra from the store's input, if that is unchanged. Thread-safe."""

    def __init__(self, result: Result) -> None:
        self._result, self._lock = result, threading.Lock()
        self._cube: Cube | None = None
        self._checked = -math.inf
        self._why_not = ""

    def _open_cube(self) -> Cube | None:
        attrs, home = self._result.attrs, self._result.store.location
        parameters, files = attrs["parameters"], attrs.get("input_files", [])
        options: ReadOptions = {
            "variable": parameters.get("variable"),
            "axes": parameters.get("axes"),
        }
        self._why_not = "the input is out of reach"
        for names in ([attrs["input"]], *([files] if len(files) > 1 else [])):
            # A store may come from anyone, so it leads to no host but its own.
            hosts = {tuple(name.split("/")[:3]) for name in names if "://" in name}
            if hosts - {tuple(home.url.split("/")[:3])}:
                continue
            access: ReadOptions = {"storage_options": home.options} if hosts else {}
            for chosen in (options, ReadOptions()):
                with suppress(*_UNREADABLE):
                    cube = open_input(names if len(names) > 1 else names[0], chosen | access)
                    if fitted := self._matching_cube(cube):
                        return fitted
        return None

    def _matching_cube(self, cube: Cube) -> Cube | None:
        """The store's window and live bands of a cube, if that is what the store was made from."""
        attrs = self._result.attrs
        cube = cube if attrs.get("input_matched") else unmatched(cube)
        released = "interpreted" not in attrs["parameters"]
        digest = legacy_fingerprint(cube) if released else fingerprint(cube)
        if digest != attrs["input_fingerprint"] or [*cube.stored_shape] != attrs["input_shape"]:
            self._why_not = "the input has changed"
        elif (
            not released
            and reading_settings(cube)["interpreted"] != attrs["parameters"]["interpreted"]
        ):
            self._why_not = "the input was read with further options"
        elif math.prod(cube.chunks) * cube.stored_shape[2] * cube.dtype.itemsize > _LARGEST_READ:
            self._why_not = "the input's chunks are too large to read for one pixel"
        else:
            bands = tuple(self._result.store.read("band").tolist())
            return replace(cube, selected_window=self._result.window, selected_bands=bands)
        return None

    def read(self, pixel: Pixel) -> np.ndarray | str:
        """A pixel's values in the live bands, or why they cannot be had."""
        with self._lock:
            if time.monotonic() - self._checked > _TRUSTED_SECONDS:
                self._cube, self._checked = self._open_cube(), time.monotonic()
            if self._cube is not None:
                with suppress(*_UNREADABLE):
                    return np.asarray(self._cube.read(Window(*pixel, 1, 1))[0, 0])
                self._cube, self._why_not = None, "the input is out of reach"
            return self._why_not


def _numbers(values: np.ndarray) -> list[float | None]:
    """JSON has no NaN."""
    return [float(f"{value:.6g}") if np.isfinite(value) else None for value in values.tolist()]


class Probe:
    """The pixel inspector. Thread-safe: it uses no part of the viewer that remembers."""

    def __init__(self, result: Result, viewer: DescriptorReader, mnf: MNF) -> None:
        self._result, self._viewer, self._mnf = result, viewer, mnf
        self._input = InputSpectra(result)

    def _place(self, pixel: Pixel) -> dict[str, Any]:
        found: dict[str, Any] = {"row": pixel[0], "col": pixel[1], "lon_lat": None}
        if (place := self._result.georeference) and place.crs:
            with suppress(CRSError, CPLE_BaseError):  # a local grid, or a pixel off the Earth
                angles = place.longitude_latitude(*pixel)
                found["lon_lat"] = angles if np.isfinite(angles).all() else None
        return found

    def pixel(self, snapshot: Snapshot, pixel: Pixel) -> dict[str, Any]:
        """Its place, cluster, answer, likeliest classes, novelty and spectrum."""
        window = Window(*pixel, 1, 1)
        cluster = int(self._result.store.read("labels", window)[0, 0])
        found = self._place(pixel) | {"cluster": cluster, "likeliest": [], "spectrum": []}
        found["novel"] = False
        if not cluster:
            return found | {"answer": 0, "source": "no data"}
        around, wider = self._viewer.padded_window(window)
        views = around.descriptors(np.subtract([pixel], wider[:2]))
        answer = int(snapshot.answers.to_raster(window)[0, 0])
        if snapshot.fit:
            predicted, taught = snapshot.fit.model.predict(views), snapshot.taught
            found["novel"] = bool(predicted.novelty[0] > NOVEL and not answer)
            chances = predicted.probabilities[0]
            found["likeliest"] = [
                {"value": taught[place], "chance": float(chances[place])}
                for place in np.argsort(-chances)[:_LIKELIEST]
                if len(taught) > 1
            ]
        spectrum, source = self._input.read(pixel), "from the input"
        if isinstance(spectrum, str):
            source = f"rebuilt from the store, as {spectrum}"
            spectrum = self._mnf.spectra(views.features[0, 0])
        return found | {"answer": answer, "spectrum": _numbers(spectrum), "source": source}

    def class_spectrum(self, snapshot: Snapshot, value: int) -> dict[str, Any]:
        """The mean and standard deviation of the rebuilt spectra that a class is learnt from."""
        if not snapshot.fit or value not in snapshot.taught:
            return {"mean": [], "deviation": []}
        examples = snapshot.fit.examples
        rows = np.flatnonzero(examples.values == value)
        rows = rows[:: len(rows) // _SPECTRA_PER_CLASS + 1]
        spectra = self._mnf.spectra(examples.descriptors.features[rows, 0])
        return {"mean": _numbers(spectra.mean(axis=0)), "deviation": _numbers(spectra.std(axis=0))}
