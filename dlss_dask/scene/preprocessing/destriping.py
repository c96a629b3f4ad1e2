"""Finds bands in which every line has a gain or offset of its own, and estimates those."""

import numpy as np
from scipy import linalg

from dlss_dask.scene.preprocessing.line_sample import FEWEST_PLACES, nanquantile

_FEWEST_LINES = 24  # fewer can't show that most lines are off
_VISIBLE = 0.6  # stripes under this share of the usual step between pixels are left alone
_AGREEMENT = 0.6  # the rank correlation of the stripes that the scene's two halves show
_WHOLE_DETECTOR = 0.3  # if this share of the bands is striped, texture hides it in the others
_EDGE = 4.0  # a step of this many of the stripes' deviations is ground
_EDGE_IN_ALL = 5.0  # and so is one whose size over all bands is this many above the usual
_UNEVEN = 9.0  # a step with this many times the usual variance along the line is an edge
_SLACK = 0.02  # the least error of a step, as a share of the stripes' variance; stops drift
_ROUNDS, _SHARPENING = 6, 2.0  # what a round leaves unexplained is trusted less in the next
_DRIFT = 0.5  # about this share of the stripes is left when their steps are evened out
_SMOOTH, _SMOOTH_BANDS = 0.1, 8.0  # ground may differ by this share, alike over so many bands
_DARKEST = 0.1  # of a band's level; a darker line tells nothing of its gain
_DEVIATIONS_IN_MEDIAN = 1.4826  # turns the median size of normal values into their deviation


def _second_differences(steps: np.ndarray) -> np.ndarray:
    """(band, line): how much the typical step changes, which a gradient leaves at 0."""
    return np.diff(nanquantile(steps, fewest=FEWEST_PLACES // 2), axis=0).T


def _rank_correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Each band's correlation by signed ranks, so that a few roads and edges count for little."""
    both = np.isfinite(first + second)

    def ranked(values: np.ndarray) -> np.ndarray:
        order = np.where(both, np.abs(values), np.inf).argsort(kind="stable")
        return np.where(both, np.sign(values) * order.argsort(), 0)

    one, two = ranked(first), ranked(second)
    found = (one * two).sum(axis=1) / np.sqrt((one**2).sum(axis=1) * (two**2).sum(axis=1))
    return np.where(both.sum(axis=1) >= _FEWEST_LINES, found, 0)


def striped_bands(steps: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """From the steps between lines (step, band, place) and their usual `sizes` (step, band)."""
    if len(steps) <= _FEWEST_LINES:
        return np.zeros(steps.shape[1], bool)
    usual = nanquantile(sizes.T)
    striped = (usual > 0) & (
        nanquantile(np.abs(_second_differences(steps))) / np.sqrt(3) > _VISIBLE * usual
    )
    if striped.any():
        own = steps[:, striped]
        seen = np.isfinite(own).any(axis=1).cumsum(axis=1)
        early = (2 * seen <= seen[:, -1:])[:, None]
        halves = (_second_differences(np.where(half, own, np.nan)) for half in (early, ~early))
        striped[striped] = _rank_correlation(*halves) > _AGREEMENT
    return usual > 0 if striped.sum() > _WHOLE_DETECTOR * (usual > 0).sum() else striped


def _measured(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each (step, band) and its variance, mostly from places where both lines see one material."""
    found = nanquantile(steps, fewest=FEWEST_PLACES // 2)
    rest = steps - found[..., None]
    noise = np.maximum(nanquantile(nanquantile(np.abs(rest)).T), 1e-12)[:, None]
    wide = nanquantile(np.abs(rest), 0.7) ** 2
    edges = np.maximum(wide - _UNEVEN * nanquantile(wide.T), 0)
    seen = np.isfinite(rest)
    rest[~seen] = 0
    unlike = ((rest / noise) ** 2).sum(axis=1) / seen.sum(axis=1)
    weights = seen / (1 + np.nan_to_num(unlike, nan=np.inf)[:, None]) ** 2
    weights /= weights.sum(axis=2, keepdims=True)
    return found + (weights * rest).sum(axis=2), ((weights * rest) ** 2).sum(axis=2) + edges


def _spread(values: np.ndarray) -> np.ndarray:
    """The deviation from 0 along the last axis, ignoring outliers."""
    return _DEVIATIONS_IN_MEDIAN * nanquantile(np.abs(values))


def _errors(steps: np.ndarray) -> np.ndarray:
    """The smallest errors (line, band) that explain the steps, other than those of the ground."""
    found, variance = (part.astype(float) for part in _measured(steps))
    spread = _spread(found.T - nanquantile(found.T)[:, None])
    size = np.abs(found) / spread
    overall = np.sqrt(np.nansum(size**2, axis=1) / np.isfinite(size).sum(axis=1))
    limit = min(
        _EDGE, nanquantile(overall) + _EDGE_IN_ALL * _spread(overall - nanquantile(overall))
    )
    usable = (size < _EDGE) & (overall < limit)[:, None] & np.isfinite(variance)
    found, variance = np.where(usable, found / spread, 0), np.where(usable, variance / spread**2, 0)
    ground = np.zeros((len(found), 1))
    for _ in range(_ROUNDS):
        errors = _integrate_steps(found, usable / (_SLACK + 2 * variance + _SHARPENING * ground))
        left = usable * (found - np.diff(errors, axis=0)) ** 2
        ground = left.sum(axis=1, keepdims=True) / np.maximum(usable.sum(axis=1, keepdims=True), 1)
    return errors * np.nan_to_num(spread)


def _integrate_steps(steps: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """The errors that minimise their own squares plus `trust` times those of the steps left."""
    weights, pull = (np.pad(part.T, ((0, 0), (1, 1))) for part in (trust, trust * steps))
    system = np.array([-weights[:, :-1], 1 + weights[:, :-1] + weights[:, 1:]]).reshape(2, -1)
    return linalg.solveh_banded(system, -np.diff(pull).ravel()).reshape(len(weights), -1).T


def _drift(within: np.ndarray, means: np.ndarray, size: np.ndarray) -> np.ndarray:
    """What steps cannot show: the slowly changing error in the lines' `means` (line, band).

    It is the part of them that looks like no ground. Ground differs smoothly over the bands, or
    as the pixels `within` a line do. `size` is that of each band's stripes.
    """
    size, level = np.where(size > 0, size, np.inf), nanquantile(means.T)
    rest, unit = np.nan_to_num((means - level) / size), np.nan_to_num(level / size)
    table = np.nan_to_num(np.moveaxis(within, 1, 2) / size).reshape(-1, size.size).astype(float)
    apart = np.subtract.outer(*[np.arange(size.size)] * 2)
    smooth = np.outer(_SMOOTH * unit, _SMOOTH * unit) * np.exp(-((apart / _SMOOTH_BANDS) ** 2))
    ground = table.T @ table / len(table) + smooth
    found = _DRIFT**2 * np.linalg.solve(ground + _DRIFT**2 * np.eye(size.size), rest.T).T
    found[np.mean(found**2, axis=1) > 1] = 0  # a line of a material that is nowhere else
    return np.where(np.isfinite(size), found * size, 0)


def corrections(sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gains and offsets (line, band) that even out the sample of some striped bands.

    Each band gets one of the two, whichever leaves the smaller steps.
    """
    gain = np.exp(-_errors(np.diff(np.log(np.where(sample > 0, sample, np.nan)), axis=0)))
    offset = -_errors(np.diff(sample, axis=0))
    by_gain, by_offset = (
        np.nansum(nanquantile(np.abs(np.diff(evened, axis=0)), 0.7), axis=0)
        for evened in (sample * gain[..., None], sample + offset[..., None])
    )
    scaled = by_gain <= by_offset
    gain, offset = np.where(scaled, gain, 1), np.where(scaled, 0, offset)
    evened = sample * gain[..., None] + offset[..., None]
    means = np.nansum(evened, axis=2) / np.isfinite(evened).sum(axis=2)
    level = np.abs(nanquantile(means.T))
    change = (gain - 1) * level + offset
    drift = _drift(evened - means[..., None], means, _spread(change.T))
    drift[~change.any(axis=1)] = 0  # a road, with an edge on both sides
    share = np.where(means > _DARKEST * level, drift / means, 0)
    return gain * np.where(scaled, 1 - share, 1), offset - np.where(scaled, 0, drift)
