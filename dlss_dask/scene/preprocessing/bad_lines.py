"""Finds single dead and hot detector lines in a sample (line, band, place).

Ground, such as a road, differs from its surroundings in most bands and has a spectrum of its own.
A fault leaves the other bands as they were, or gives values that no material would.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dlss_dask.scene.preprocessing.line_sample import FEWEST_PLACES, nanquantile

_WIDEST = 3  # more adjacent lines than this are a gap or a field, and too wide to fill
_WINDOW = 2 * _WIDEST + 3  # the median of this many lines is sound ground, even beside an edge
_STUCK_SHARE = 0.9  # of a line's places hold one value; crossing faults may take the rest
_VARYING_SHARE = 0.4  # at most, for the lines beside it; else the ground itself is flat
_LOUD, _QUIET = 4.0, 2.0  # a line's departure, in usual steps between neighbours
_LOUD_LENGTH = 0.85  # the share of its length over which a faulty line is loud
_UNCLEAR_BANDS = 0.15  # ground fades from loud to quiet over more of the bands than this
_SOUND_BANDS = 0.2  # this share of the bands must be left to show that a stuck line is no road
_FLAT = 0.1  # a spectrum, gain or offset that varies less over the bands is no material's
_DARK, _BRIGHT = 0.02, 3.0  # times the surroundings, in every band
_FOLLOWING = 0.5  # a line that correlates this well with its surroundings sees the same ground


def _around(line: int, count: int, size: int) -> slice:
    """`size` of `count` lines, centred on `line` as far as the ends allow."""
    first = max(0, min(line - size // 2, count - size))
    return slice(first, first + size)


def _narrow(marked: np.ndarray, sound: np.ndarray) -> np.ndarray:
    """The short runs of `marked` (line, band) with a `sound` line or the end on both sides."""
    found = np.zeros_like(marked)
    beside = np.pad(sound, ((1, 1), (0, 0)), constant_values=True)
    for width in range(1, min(_WIDEST, len(marked) - 1) + 1):
        starts = len(marked) - width + 1
        runs = beside[:starts] & beside[width + 1 :]
        for step in range(width):
            runs &= marked[step : step + starts]
        for step in range(width):
            found[step : step + starts] |= runs
    return found


def _unresponsive(sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which (line, band) hold one value, and which none, where their neighbours see ground."""
    seen = ~np.isnan(sample)
    count, extent = seen.sum(axis=2), seen.any(axis=1).sum(axis=1)[:, None]
    same = (sample == nanquantile(sample)[..., None]).sum(axis=2)
    enough = count >= FEWEST_PLACES
    stuck = enough & (same >= _STUCK_SHARE * count)
    missing = (extent >= FEWEST_PLACES) & (count <= (1 - _STUCK_SHARE) * extent)
    missing &= enough.any(axis=0)
    varying = enough & (same <= _VARYING_SHARE * count)
    dead = _narrow(stuck | missing | (extent == 0), varying)
    return dead & stuck, dead & missing


def _is_flat(values: np.ndarray) -> bool:
    """Whether a value is positive and much the same in nearly all bands."""
    middle = np.median(values)
    return bool(np.quantile(np.abs(values - middle), 0.8) < _FLAT * middle)


def _is_implausible(own: np.ndarray, ground: np.ndarray, stuck: np.ndarray) -> bool:
    """Whether a line (band, place) that stands out in most bands is a fault all the same."""
    level, usual = nanquantile(own), nanquantile(ground)
    if np.mean(np.abs(level) <= _DARK * np.abs(usual)) >= _STUCK_SHARE:
        return True
    if stuck.mean() > 0.5:
        return bool(np.ptp(level[stuck]) == 0 or np.all((level > _BRIGHT * np.abs(usual))[stuck]))
    if level.size > 1 and _is_flat(level) and np.all(level > _BRIGHT * np.abs(usual)):
        return True
    first, second = (np.nan_to_num(x - np.nanmean(x, axis=1)[:, None]) for x in (own, ground))
    sizes = np.sqrt((first**2).sum(axis=1) * (second**2).sum(axis=1))
    if not nanquantile((first * second).sum(axis=1) / sizes) >= _FOLLOWING:
        return False
    # Only if brighter: a dark road narrower than a pixel is just like a low gain.
    return _is_flat(nanquantile(own - ground)) or _is_flat(
        np.nan_to_num(nanquantile(own / ground)) - 1
    )


def _faulty_bands(
    own: np.ndarray, ground: np.ndarray, step: np.ndarray, stuck: np.ndarray
) -> np.ndarray:
    """The bands in which a line (band, place) is at fault, given the ground around it."""
    departure = np.abs(own - ground) / step[:, None]
    usual = nanquantile(departure, fewest=FEWEST_PLACES)
    known = np.isfinite(usual)
    loud = known & (nanquantile(departure, 1 - _LOUD_LENGTH) > _LOUD)
    faulty = loud | stuck
    if not (faulty & known).any():
        return stuck
    quiet = known & ~faulty & (usual < _QUIET)
    unclear = known & ~faulty & ~quiet
    if 2 * quiet.sum() >= known.sum() and unclear.sum() <= _UNCLEAR_BANDS * known.sum():
        return faulty
    rest = usual[known & ~stuck]
    if stuck.any() and rest.size > _SOUND_BANDS * known.sum() and np.median(rest) < _LOUD:
        return stuck
    if _is_implausible(own[known].astype(float), ground[known].astype(float), stuck[known]):
        return known | stuck
    return np.zeros_like(stuck)


def _background(sample: np.ndarray, line: int, ignored: np.ndarray) -> np.ndarray:
    """The median (band, place) of the lines around `line`, less the `ignored` (line, band)."""
    window = _around(line, len(sample), _WINDOW)
    centred = window.start + _WINDOW // 2 == line
    if not centred and ignored[line].any():  # the far side of the window is other ground
        window = _around(line, len(sample), _WIDEST + 1)
    near = np.where(ignored[window, :, None], np.nan, sample[window])
    if centred:
        near[np.isnan(near[::-1])] = np.nan  # as many on each side, or an edge would move
    return nanquantile(np.moveaxis(near, 0, 2))


def _between(large: np.ndarray) -> np.ndarray:
    """Which lines have, in some band, a `large` step or the end close by on both sides."""
    padded = np.pad(large, ((_WIDEST, _WIDEST), (0, 0)), constant_values=True)
    close = np.logical_or.reduce(sliding_window_view(padded, _WIDEST, axis=0), axis=2)
    return (close[:-_WIDEST] & close[_WIDEST:]).any(axis=1)


def find_bad_lines(sample: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Which (line, band) must be replaced. `steps` is the usual size of each step between lines."""
    stuck, missing = _unresponsive(sample)
    # In a band of few distinct values, the median step can be next to nothing.
    overall = np.maximum(nanquantile(steps.T), nanquantile(steps.T, 0.9) / _LOUD)
    large = (steps > _LOUD * overall) | (np.isnan(steps) & np.isfinite(overall))
    suspects, bad = _between(large) | stuck.any(axis=1), stuck
    for _ in range(2):  # the second round clears lines that only a bad neighbour made stand out
        ignored, bad = bad | stuck, np.zeros_like(bad)
        for line in np.flatnonzero(suspects).tolist():
            step = np.fmax(overall, nanquantile(steps[_around(line, len(steps), 2 * _WINDOW)].T))
            ground = _background(sample, line, ignored)
            bad[line] = _faulty_bands(sample[line], ground, step, stuck[line])
        suspects = bad.any(axis=1)
    return bad | missing
