"""Single spectra from the file that a store was made from, while it is there and unchanged."""

import math
import threading
import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dlss_dask.errors import InputError, RunError
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.opening import ReadOptions, open_input
from dlss_dask.store.answers import Pixel
from dlss_dask.store.result import Result
from dlss_dask.tiling import Window

_TRUSTED_SECONDS = 30.0  # then the file is compared with the store's fingerprint again
_LARGEST_READ = 2**27  # bytes decoded for one spectrum; more would lag behind the cursor
_UNREADABLE = (InputError, RunError, OSError, ValueError)


class InputSpectra:
    """Safe for several threads."""

    def __init__(self, result: Result) -> None:
        self._result, self._lock = result, threading.Lock()
        self._cube: Cube | None = None
        self._checked = -math.inf
        self._why_not = ""

    def _opened(self) -> Cube | None:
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
                    if fitted := self._fitted(cube):
                        return fitted
        return None

    def _fitted(self, cube: Cube) -> Cube | None:
        """The store's window and live bands of a cube, if that is what the store was made from."""
        attrs = self._result.attrs
        released = "interpreted" not in attrs["parameters"]
        digest = cube.released_fingerprint() if released else cube.fingerprint()
        if digest != attrs["input_fingerprint"] or [*cube.stored_shape] != attrs["input_shape"]:
            self._why_not = "the input has changed"
        elif not released and cube.reading()["interpreted"] != attrs["parameters"]["interpreted"]:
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
                self._cube, self._checked = self._opened(), time.monotonic()
            if self._cube is not None:
                with suppress(*_UNREADABLE):
                    return np.asarray(self._cube.read(Window(*pixel, 1, 1))[0, 0])
                self._cube, self._why_not = None, "the input is out of reach"
            return self._why_not
