"""Finds untagged fill: identical spectra that reach the edge and are no measurement."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from dlss_dask.readers import graphs
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.fill.plausibility import is_odd, judge, keys
from dlss_dask.readers.fill.probes import CORNERS, INSIDE, SIDES, Probes
from dlss_dask.storage.failures import is_outage
from dlss_dask.tiling import Window

_REGION = 4
"""So many equal pixels on the edge are a region. It is the height of the lowest probe."""
_WORTH_A_NOTE = 16
"""Fewer repeat by chance in 8-bit and resampled scenes."""
_CANDIDATES = 12
_NESTED = 3
"""Each step of processing may lay a fill of its own around the last one."""
_SAMPLE = 4096
"""Pixels of a probe that stand for the scene's range."""


@dataclass(frozen=True)
class _Patch:
    """A probe's pixels in the good bands."""

    window: Window
    stored: np.ndarray
    values: np.ndarray
    """The same, with NaN for nodata and for fill that has been found."""

    def edge(self, area: Window) -> np.ndarray:
        """Which pixels lie on the edge of the area, or beside nodata that reaches it."""
        rows, cols = (np.arange(part.start, part.stop) for part in self.window.slices)
        rim = np.isin(rows, (area.row, area.row + area.height - 1))[:, None]
        rim = rim | np.isin(cols, (area.col, area.col + area.width - 1))
        void = np.isnan(self.values).all(axis=2)
        if void.any():
            from scipy.ndimage import binary_dilation, binary_propagation

            rim |= binary_dilation(binary_propagation(rim & void, mask=void))
        return rim & ~void

    def holding(self, spectrum: np.ndarray) -> np.ndarray:
        return keys(self.stored.reshape(-1, spectrum.size)).reshape(self.window.shape) == keys(
            spectrum[None]
        )

    def sample(self, without: Iterable[np.ndarray]) -> np.ndarray:
        wanted = ~np.isnan(self.values).all(axis=2)
        for spectrum in without:
            wanted &= ~self.holding(spectrum)
        rows, cols = np.nonzero(wanted)
        step = max(1, rows.size // _SAMPLE)
        return self.values[rows[::step], cols[::step]]


def _read(cube: Cube, windows: Iterable[Window]) -> list[_Patch]:
    """What can be read. The run reports a damaged part, with its place, once it gets there."""
    patches = []
    for window in windows:
        try:
            lazy = cube.deferred(window)
            stored = cube.raster.read(window) if lazy is None else graphs.computed(lazy)
        except Exception as error:
            if is_outage(error):
                raise
            continue
        good = np.ma.filled(stored.take(cube.bands, axis=2).astype(cube.float_type), np.nan)
        values = cube.read(window, stored)
        values[np.isinf(values)] = np.nan
        patches.append(_Patch(window, np.asarray(good), values))
    return patches


def _repeated(patches: list[_Patch], area: Window) -> list[tuple[np.ndarray, np.ndarray, int]]:
    """The commonest spectra on the edge: as stored, as read, and how often."""
    edges = [(patch, patch.edge(area)) for patch in patches]
    stored = np.concatenate([patch.stored[edge] for patch, edge in edges])
    values = np.concatenate([patch.values[edge] for patch, edge in edges])
    _, firsts, counts = np.unique(keys(stored), return_index=True, return_counts=True)
    common = np.argsort(-counts, kind="stable")[:_CANDIDATES]
    return [
        (stored[firsts[n]], values[firsts[n]], counts[n]) for n in common if counts[n] >= _REGION
    ]


def _frames(spectrum: np.ndarray, patches: list[_Patch], area: Window) -> bool:
    """Whether it lies in two opposite corners, as the fill around a flight line does."""

    def holds(down: float, right: float) -> bool:
        at = (area.row + down * (area.height - 1), area.col + right * (area.width - 1))
        places = ((p, int(at[0] - p.window.row), int(at[1] - p.window.col)) for p in patches)
        return any(
            np.array_equal(p.stored[row, col], spectrum, equal_nan=True)
            for p, row, col in places
            if 0 <= row < p.window.height and 0 <= col < p.window.width
        )

    return any(all(holds(*corner) for corner in pair) for pair in (CORNERS[:2], CORNERS[2:]))


def _named(spectrum: np.ndarray) -> str:
    low, high = np.nanmin(spectrum), np.nanmax(spectrum)
    return f"{low:g} in every band" if low == high else f"one spectrum of {low:g} to {high:g}"


def _doubt(spectrum: np.ndarray) -> str:
    low, high = np.nanmin(spectrum), np.nanmax(spectrum)
    option = f"--nodata {float(low):.17g}" if low == high else "a --mask"
    return (
        f"Identical pixels at the edge ({_named(spectrum)}) are kept, since they may be a flat or "
        f"saturated material. If they are fill, pass {option}."
    )


def _search(cube: Cube, area: Window, probes: Probes) -> tuple[list[np.ndarray], list[str]]:
    """The fills, and notes on what may be one."""
    patches = _read(cube, [*probes.at(CORNERS), *probes.at(SIDES)])
    fills: list[np.ndarray] = []
    doubts: list[str] = []
    for _ in range(_NESTED):
        if not patches or not (repeated := _repeated(patches, area)):
            break
        odd = [stored for stored, read, _ in repeated if is_odd(read[~np.isnan(read)])]
        for places in (CORNERS, INSIDE) if odd else ():
            patches += _read(cube, probes.at(places, needed=True))
        others = np.concatenate([patch.sample(odd) for patch in patches])
        measured = ~np.isnan(others).all(axis=0)
        others = others[~np.isnan(others[:, measured]).any(axis=1)]
        found, doubts = [], []
        for stored, read, count in repeated:
            rest = others[(others != read)[:, measured].any(axis=1)][:, measured]
            if not rest.size:
                verdict = "data" if probes.whole or not odd else "doubt"
            elif np.isnan(read[measured]).any():
                verdict = "data"  # it is nodata as it is
            else:
                framing = _frames(stored, patches, area)
                verdict = judge(read[measured], rest, framing, cube.dtype.kind != "f")
            if verdict == "fill":
                found.append(stored)
            elif verdict == "doubt" and count >= _WORTH_A_NOTE:
                doubts.append(_doubt(read))
        if not found:
            break
        fills += found
        for patch in patches:
            for fill in fills:
                patch.values[patch.holding(fill)] = np.nan
    return fills, doubts[:1]


def without_fill(cube: Cube) -> Cube:
    """The cube with any fill that its file does not declare as nodata."""
    plain = replace(cube, selected_bands=None, selected_window=None, scale=(1.0,), offset=(0.0,))
    plain = replace(plain, mask=None, exclude=None)
    if not plain.bands.size or cube.dtype.kind == "b":
        return cube
    pixel_bytes = cube.stored_shape[2] * cube.dtype.itemsize
    probes = Probes(cube.window, cube.chunks, pixel_bytes, cube.remote)
    found, notes = _search(plain, cube.window, probes)
    if probes.missed_corners and not found:
        notes.append(
            "Not every corner was searched for fill, since that would fetch most of the file. If "
            "it has an untagged border, pass --nodata."
        )
    if not found:
        return cube.noting(*notes) if notes else cube
    found.sort(key=lambda fill: np.nan_to_num(fill).tolist())
    fills = np.zeros((len(found), cube.stored_shape[2]))
    fills[:, plain.bands] = np.add(found, 0.0)
    missing = replace(cube.missing, fills=(*cube.missing.fills, *map(tuple, fills.tolist())))
    return replace(cube, missing=missing).noting(
        f"Untagged fill reaches the edge ({'; '.join(map(_named, found))}) and is read as nodata. "
        "--no-guess keeps it.",
        *notes,
    )
