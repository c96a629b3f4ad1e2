"""Finds untagged fill: identical spectra that reach the edge and are no measurement."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal

import numpy as np

from dlss_dask.readers.containers import dask_graphs
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.probes import CORNERS, INSIDE, SIDES, Probes
from dlss_dask.storage.failures import is_outage
from dlss_dask.tiling import Window

_Verdict = Literal["fill", "unsure", "data"]

_LOW_SENTINEL = -999
"""No instrument gives this or less in every band, whatever its units."""
_HIGH_SENTINELS = (9999, 32767, 65535, 99999)
_SATURATION = (255, 1023, 4095, 16383, 32767, 65535)
_BRIGHTNESS_LIMIT = 100
"""No material is this many times brighter than all others."""
_FEW_NEGATIVE = 0.25
"""Dark water and absorption bands give some values below 0. Centred data has about half."""
_MANY_BANDS = 8
"""With so many, a made-up spectrum is not negative throughout by chance."""
_DISTINCT_SAMPLE = 512
_REGION = 4
"""So many equal pixels on the edge are a region. It is the height of the lowest probe."""
_WORTH_A_NOTE = 16
"""Fewer repeat by chance in 8-bit and resampled scenes."""
_CANDIDATES = 12
_NESTED = 3
"""Each step of processing may lay a fill of its own around the last one."""
_MOST_ANCILLARY_BANDS = 3
"""Beside an image with more, these may be height, slope and aspect, which are all 0 at sea."""
_RANGE_SAMPLE = 4096
"""Pixels of a probe that stand for the scene's range."""


def _row_keys(pixels: np.ndarray) -> np.ndarray:
    """One comparable value for each row of `pixels`."""
    rows = np.ascontiguousarray(np.nan_to_num(pixels) + 0.0)
    return rows.view(f"V{rows.shape[1] * rows.itemsize}")[:, 0]


def _distinct_share(pixels: np.ndarray) -> float:
    """The share of distinct spectra in a sample. Noise keeps it near 1."""
    sample = pixels[:: max(1, len(pixels) // _DISTINCT_SAMPLE)]
    return np.unique(_row_keys(sample)).size / len(sample)


def _may_be_fill(spectrum: np.ndarray) -> bool:
    """Whether it may be fill, so that it cannot serve to judge another."""
    flat = spectrum.min() == spectrum.max()
    return bool(np.mean(spectrum <= 0) > 0.5 or (flat and spectrum[0] >= _HIGH_SENTINELS[0]))


def _classify(spectrum: np.ndarray, rest: np.ndarray, framing: bool, counts: bool) -> _Verdict:
    """`rest` holds the other pixels. `framing`: it lies in opposite corners. `counts`: integers."""
    low, high = rest.min(axis=0).astype(float), rest.max(axis=0).astype(float)
    if not (live := low < high).any():
        return "data"  # nothing would be left to tell apart
    noisy = _distinct_share(rest) > 0.5
    if spectrum.size == 1 and spectrum[0] == 0:  # one band often measures 0
        return "fill" if low[0] > (high[0] - low[0]) / 10 and noisy else "unsure"
    own, low, high = spectrum[live].astype(float), low[live], high[live]
    if not own.any():
        return "fill"
    flat, middle, below = own.min() == own.max(), np.median(own), own < low
    if middle <= _LOW_SENTINEL and np.mean(own < low - (high - low)) > 0.5:
        return "fill"
    if flat and middle <= _LOW_SENTINEL and below.all():
        return "fill"
    negative = float(np.mean(rest[:, live] < 0))
    if noisy or flat:
        positive = negative <= _FEW_NEGATIVE
    else:
        positive = own.size >= _MANY_BANDS and not negative and bool((own <= 0).all())
    if positive and (np.mean(below & (own < 0)) > 0.5 or (flat and middle < 0 and noisy)):
        return "fill"
    brightest = max(high.max(), -low.min())
    saturated = own.max() in _SATURATION and (counts or brightest > 2)
    if middle > _BRIGHTNESS_LIMIT * brightest and not saturated and (noisy or _may_be_fill(own)):
        return "fill"
    if flat and framing and middle in _HIGH_SENTINELS and middle > 2 * brightest:
        return "fill"
    return "unsure" if noisy else "data"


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

    def pixels_equal_to(self, spectrum: np.ndarray) -> np.ndarray:
        keys = _row_keys(self.stored.reshape(-1, spectrum.size))
        return keys.reshape(self.window.shape) == _row_keys(spectrum[None])

    def in_bands(self, bands: slice) -> "_Patch":
        """It shares its values, so that fill which is found in it is marked in both."""
        return _Patch(self.window, self.stored[..., bands], self.values[..., bands])

    def sample(self, leave_out: Iterable[np.ndarray]) -> np.ndarray:
        wanted = ~np.isnan(self.values).all(axis=2)
        for spectrum in leave_out:
            wanted &= ~self.pixels_equal_to(spectrum)
        rows, cols = np.nonzero(wanted)
        step = max(1, rows.size // _RANGE_SAMPLE)
        return self.values[rows[::step], cols[::step]]


def _read_patches(cube: Cube, windows: Iterable[Window]) -> list[_Patch]:
    """What can be read. The run reports a damaged part, with its place, once it gets there."""
    patches = []
    for window in windows:
        try:
            lazy = cube.lazy_window(window)
            stored = cube.raster.read(window) if lazy is None else dask_graphs.compute_array(lazy)
        except Exception as error:
            if is_outage(error):
                raise
            continue
        good = np.ma.filled(stored.take(cube.bands, axis=2).astype(cube.float_type), np.nan)
        values = cube.read(window, stored)
        values[np.isinf(values)] = np.nan
        patches.append(_Patch(window, np.asarray(good), values))
    return patches


def _edge_spectra(patches: list[_Patch], area: Window) -> list[tuple[np.ndarray, np.ndarray, int]]:
    """The commonest spectra on the edge: as stored, as read, and how often."""
    edges = [(patch, patch.edge(area)) for patch in patches]
    stored = np.concatenate([patch.stored[edge] for patch, edge in edges])
    values = np.concatenate([patch.values[edge] for patch, edge in edges])
    _, firsts, counts = np.unique(_row_keys(stored), return_index=True, return_counts=True)
    common = np.argsort(-counts, kind="stable")[:_CANDIDATES]
    return [
        (stored[firsts[n]], values[firsts[n]], counts[n]) for n in common if counts[n] >= _REGION
    ]


def _in_opposite_corners(spectrum: np.ndarray, patches: list[_Patch], area: Window) -> bool:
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


def _spectrum_text(spectrum: np.ndarray) -> str:
    low, high = np.nanmin(spectrum), np.nanmax(spectrum)
    return f"{low:g} in every band" if low == high else f"one spectrum of {low:g} to {high:g}"


def _uncertain_note(spectrum: np.ndarray) -> str:
    low, high = np.nanmin(spectrum), np.nanmax(spectrum)
    option = f"--nodata {float(low):.17g}" if low == high else "a --mask"
    return (
        f"Identical pixels at the edge ({_spectrum_text(spectrum)}) are kept, since they may be "
        f"a flat or saturated material. If they are fill, pass {option}."
    )


def _find_fills(
    cube: Cube, probes: Probes, bands: slice, rim: list[_Patch], more: Callable[[], list[_Patch]]
) -> tuple[list[np.ndarray], list[str]]:
    """The fills in some of the good bands, and notes on what may be one."""
    area, patches = cube.window, [patch.in_bands(bands) for patch in rim]
    fills: list[np.ndarray] = []
    notes: list[str] = []
    for _ in range(_NESTED):
        if not patches or not (repeated := _edge_spectra(patches, area)):
            break
        suspects = [stored for stored, read, _ in repeated if _may_be_fill(read[~np.isnan(read)])]
        if suspects and len(patches) == len(rim):
            patches += [patch.in_bands(bands) for patch in more()]
        others = np.concatenate([patch.sample(suspects) for patch in patches])
        measured = ~np.isnan(others).all(axis=0)
        others = others[~np.isnan(others[:, measured]).any(axis=1)]
        found, notes = [], []
        for stored, read, count in repeated:
            rest = others[(others != read)[:, measured].any(axis=1)][:, measured]
            if not rest.size:
                verdict = "data" if probes.whole or not suspects else "unsure"
            elif np.isnan(read[measured]).any():
                verdict = "data"  # it is nodata as it is
            else:
                framing = _in_opposite_corners(stored, patches, area)
                verdict = _classify(read[measured], rest, framing, cube.dtype.kind != "f")
            if verdict == "fill":
                found.append(stored)
            elif verdict == "unsure" and count >= _WORTH_A_NOTE:
                notes.append(_uncertain_note(read))
        if not found:
            break
        fills += found
        for patch in patches:
            for fill in fills:
                patch.values[patch.pixels_equal_to(fill)] = np.nan
    return fills, notes[:1]


def _images_to_search(cube: Cube) -> dict[range, slice]:
    images = cube.missing.image_slices(cube.bands)
    least = min(max(map(len, images), default=0), _MOST_ANCILLARY_BANDS + 1)
    return {image: at for image, at in images.items() if len(image) >= least}


def mask_untagged_fill(cube: Cube) -> Cube:
    """The cube with any fill that its file does not declare as nodata."""
    plain = replace(cube, selected_bands=None, selected_window=None, scale=(1.0,), offset=(0.0,))
    plain = replace(plain, mask=None, exclude=None)
    if not plain.bands.size or cube.dtype.kind == "b":
        return cube
    probes = Probes(cube.window, cube.chunks, cube.pixel_bytes, cube.remote)
    rim = _read_patches(plain, [*probes.at(CORNERS), *probes.at(SIDES)])

    @cache
    def more() -> list[_Patch]:
        places = [*probes.at(CORNERS, needed=True), *probes.at(INSIDE, needed=True)]
        return _read_patches(plain, places)

    def spectrum(fill: np.ndarray, at: slice = slice(None)) -> tuple[float, ...]:
        stored = np.zeros(cube.stored_shape[2])
        stored[plain.bands[at]] = fill + 0.0
        return tuple(stored.tolist())

    found, notes = _find_fills(cube, probes, slice(None), rim, more)
    found.sort(key=lambda fill: np.nan_to_num(fill).tolist())
    missing = replace(cube.missing, fills=(*cube.missing.fills, *map(spectrum, found)))
    texts = list(map(_spectrum_text, found))
    for image, at in _images_to_search(plain).items():
        for fill in _find_fills(cube, probes, at, rim, more)[0]:
            own = (image, spectrum(fill, at))
            missing = replace(missing, image_fills=(*missing.image_fills, own))
            texts.append(f"{_spectrum_text(fill)} of one date or file")
    if probes.missed_corners and not texts:
        notes.append(
            "Not every corner was searched for fill, since that would fetch most of the file. If "
            "it has an untagged border, pass --nodata."
        )
    if not texts:
        return cube.with_notes(*notes)
    return replace(cube, missing=missing).with_notes(
        f"Untagged fill reaches the edge ({'; '.join(dict.fromkeys(texts))}) and is read "
        "as nodata. --no-guess keeps it.",
        *notes,
    )
