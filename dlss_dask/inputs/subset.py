"""The part of a cube that the user asked for: bands, wavelengths and a window."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from dlss_dask.errors import InputError, check_integer
from dlss_dask.readers.cube import Cube
from dlss_dask.tiling import Window


def _ranges(name: str, text: str, example: str) -> list[tuple[float, float]]:
    number = r"\s*(\d+(?:\.\d+)?)\s*"
    matches = [re.fullmatch(f"{number}(?:-{number})?", part) for part in text.split(",")]
    found = [(float(m[1]), float(m[2] or m[1])) for m in matches if m]
    if len(found) < len(matches) or any(low > high for low, high in found):
        raise InputError(f"{name} must be rising ranges such as {example}; got {text!r}.")
    return found


def select_bands(cube: Cube, bands: Any, wavelengths: Any) -> tuple[int, ...]:
    """The stored bands that are both among `bands` (0-based) and within `wavelengths` (nm)."""
    count = cube.stored_shape[2]
    keep = np.full(count, bands is None)
    if isinstance(bands, str):
        for span in _ranges("bands", bands, "0-102,110-147"):
            low, high = (
                check_integer("bands", int(n) if n.is_integer() else n, 0, count - 1) for n in span
            )
            keep[low : high + 1] = True
    elif isinstance(bands, slice):
        keep[bands] = True
    elif bands is not None:
        listed = bands if isinstance(bands, Iterable) else [bands]
        keep[[check_integer("bands", band, 0, count - 1) for band in listed]] = True
    if wavelengths is not None:
        keep &= _bands_within(cube, wavelengths)
    keep[list(cube.bad_bands)] = False
    if not keep.any():
        raise InputError(f"No usable band of {cube.name} is left. Select more bands.")
    return tuple(np.flatnonzero(keep).tolist())


def _bands_within(cube: Cube, wavelengths: Any) -> np.ndarray:
    if cube.stored_wavelengths is None:
        raise InputError(f"{cube.name} has no wavelengths. Select by index with --bands.")
    if not isinstance(wavelengths, str):
        wavelengths = ",".join("-".join(map(str, pair)) for pair in np.atleast_2d(wavelengths))
    known = np.asarray(cube.stored_wavelengths)
    inside = np.zeros(known.size, bool)
    for low, high in _ranges("wavelengths", wavelengths, "400-1340,1450-1800"):
        inside |= (known >= low) & (known <= high)
    if not inside.any():
        raise InputError(
            f"No band of {cube.name} lies in {wavelengths} nm; its bands span "
            f"{known.min():g}-{known.max():g} nm."
        )
    return inside


def select_window(cube: Cube, window: Any) -> Window:
    """Read "0:50,0:25", or two slices or (start, stop) pairs, as rows and columns."""
    height, width, _ = cube.stored_shape
    try:
        parts = [p.split(":") for p in window.split(",")] if isinstance(window, str) else window
        parts = [(p.start, p.stop) if isinstance(p, slice) and not p.step else p for p in parts]
        (top, bottom), (left, right) = (
            (int(start or 0), int(size if stop in ("", None) else stop))
            for (start, stop), size in zip(parts, (height, width), strict=True)
        )
    except (TypeError, ValueError):
        raise InputError(
            f"window must be rows and columns such as 0:50,0:25; got {window!r}."
        ) from None
    if not (0 <= top < bottom <= height and 0 <= left < right <= width):
        raise InputError(
            f"window {top}:{bottom},{left}:{right} is empty or reaches outside {cube.name}, "
            f"which is {height}×{width}."
        )
    return Window(top, left, bottom - top, right - left)
