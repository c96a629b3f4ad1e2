"""Brings the bands of two scenes to common ones: those of the coarser that both cover."""

from typing import NamedTuple

import numpy as np

from dlss_dask.errors import InputError

_FEWEST = 3  # common bands, unless the taught scene has fewer
_LEAST_SHARE = 0.2  # of the taught scene's range
_WIDEST = 25.0  # nm to either side; a multispectral band is far narrower than the gaps around it
_COARSER = 1.5  # bands this much further apart are averages of the other scene's
_SAME = 0.05  # nm


class Bands(NamedTuple):
    """A scene's bands: their numbers in the input, how many that has, and any wavelengths."""

    numbers: np.ndarray
    stored: int
    wavelengths: np.ndarray | None = None

    def only(self, kept: np.ndarray) -> "Bands":
        known = self.wavelengths
        return Bands(self.numbers[kept], self.stored, None if known is None else known[kept])


class BandResampler(NamedTuple):
    """Matrices (band, common band) for the spectra of each scene."""

    old: np.ndarray
    new: np.ndarray
    back: np.ndarray
    """(common band, new band), to draw spectra with."""
    share: float
    """How much of the old scene's range the new one covers."""

    @property
    def same(self) -> bool:
        return all(np.array_equal(one, np.eye(len(self.old))) for one in (self.old, self.new))


def _spacing(wavelengths: np.ndarray) -> float:
    steps = np.diff(np.unique(wavelengths))
    return float(np.median(steps)) if steps.size else np.inf


def _interpolation(known: np.ndarray, wanted: np.ndarray, reach: float = 0) -> np.ndarray:
    """(known, wanted): linear interpolation, averaged over `reach` to either side."""
    order, at = np.argsort(known), wanted[:, None] + np.linspace(-reach, reach, 9)
    units = np.eye(known.size)[:, order]
    return np.array([np.interp(at, known[order], unit).mean(axis=1) for unit in units])


def _by_wavelength(old: np.ndarray, new: np.ndarray) -> BandResampler:
    if old.shape == new.shape and np.abs(old - new).max() < _SAME:
        return BandResampler(np.eye(old.size), np.eye(old.size), np.eye(old.size), 1.0)
    new_is_coarser = _spacing(new) > _COARSER * _spacing(old)
    coarse, fine = (new, old) if new_is_coarser else (old, new)
    averaged = _spacing(coarse) > _COARSER * _spacing(fine)
    reach = min(_spacing(coarse) / 2, _WIDEST) if averaged else 0
    gaps = np.abs(coarse[:, None] - fine).min(axis=1)
    common = gaps <= min(_spacing(fine) / 2 + _SAME, _WIDEST)
    if not common.any():
        return BandResampler(
            np.zeros((old.size, 0)), np.zeros((new.size, 0)), np.zeros((0, 0)), 0.0
        )
    kept, resampled = np.eye(coarse.size)[:, common], _interpolation(fine, coarse[common], reach)
    span = np.abs(old[:, None] - coarse[common]).min(axis=1) <= _spacing(coarse)
    of_old, of_new = (resampled, kept) if new_is_coarser else (kept, resampled)
    return BandResampler(of_old, of_new, _interpolation(coarse[common], new), float(span.mean()))


def _span(wavelengths: np.ndarray) -> str:
    return f"{wavelengths.min():.0f} to {wavelengths.max():.0f} nm"


def match_bands(old: Bands, new: Bands) -> BandResampler:
    """By wavelength if both scenes state them, else by number. Too little overlap is refused."""
    if old.wavelengths is not None and new.wavelengths is not None:
        match = _by_wavelength(old.wavelengths, new.wavelengths)
        cause = (
            f"the taught scene covers {_span(old.wavelengths)}, the new {_span(new.wavelengths)}"
        )
    elif old.stored != new.stored:
        raise InputError(
            f"The taught scene has {old.stored} bands and the new one {new.stored}, and without "
            "wavelengths for both they cannot be matched. Give scenes with the same bands."
        )
    else:
        common = np.intersect1d(old.numbers, new.numbers)
        picks = [(own.numbers[:, None] == common).astype(float) for own in (old, new)]
        match = BandResampler(picks[0], picks[1], picks[1].T, common.size / old.numbers.size)
        cause = f"only {common.size} bands have data in both"
    if match.old.shape[1] < min(_FEWEST, old.numbers.size) or match.share < _LEAST_SHARE:
        raise InputError(
            f"The scenes' bands do not overlap enough: {cause}. Segment and teach the new scene "
            "by itself."
        )
    return match
