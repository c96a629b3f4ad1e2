"""Brings the bands of two scenes to common ones: those of the coarser that both cover."""

from typing import NamedTuple

import numpy as np

from dlss_dask.errors import InputError

FEWEST_BANDS = 3  # common bands, unless the taught scene has fewer
LEAST_SHARE = 0.2  # of the taught scene's range
WELL_COVERED = 0.8  # with less, some classes may no longer differ
_WIDEST = 25.0  # nm to either side; a multispectral band is far narrower than the gaps around it
_COARSER = 1.5  # bands this much further apart are averages of the other scene's
_SAME = 0.05  # nm
_TWIN = 4.0  # nm between most bands of Sentinel-2A and those of 2B
_REPEATS = 0.2  # of the wavelengths; where two detectors overlap, a few may come twice


class Bands(NamedTuple):
    """A scene's bands: their numbers in the input, how many that has, and any wavelengths.

    A target that is paired by name has the source's numbers, and -1 for a band that it adds.
    """

    numbers: np.ndarray
    stored: int
    wavelengths: np.ndarray | None = None

    def only(self, kept: np.ndarray) -> "Bands":
        known = self.wavelengths
        return Bands(self.numbers[kept], self.stored, None if known is None else known[kept])


class BandResampler(NamedTuple):
    """Spectral resampling, as a matrix (band, common band) for the source and the target scene."""

    source: np.ndarray
    target: np.ndarray
    back: np.ndarray
    """(common band, target band), to draw spectra with."""
    share: float
    """How much of the source scene's range the target covers."""

    @property
    def order(self) -> np.ndarray | None:
        """Each target band's place in the source, if the scenes have the same bands."""
        units = np.eye(len(self.source))
        if not self.source.shape == self.target.shape == units.shape:
            return None
        order = self.target.argmax(axis=1)
        same = np.allclose(self.source, units) and np.allclose(self.target, units[order])
        return order if same else None


def band_spacing(wavelengths: np.ndarray) -> float:
    steps = np.diff(np.unique(wavelengths))
    return float(np.median(steps)) if steps.size else np.inf


def tell_bands_apart(wavelengths: np.ndarray | None) -> bool:
    """Not in a stack of dates, where each comes again, or nearly so from a twin satellite."""
    if wavelengths is None:
        return False
    steps, spacing = np.diff(wavelengths), np.ptp(wavelengths) / np.unique(wavelengths).size
    near = min(spacing / 10, _TWIN) if (steps > 0).any() and (steps < 0).any() else 0
    repeats = np.count_nonzero(np.diff(np.sort(wavelengths)) <= near)
    return bool(repeats <= _REPEATS * wavelengths.size or 0 < spacing <= 1)  # or only rounded


def same_wavelengths(one: np.ndarray, other: np.ndarray, within: float = _WIDEST) -> bool:
    """Band for band. By default, as nearly as those of a sensor and its successor."""
    return one.shape == other.shape and bool((np.abs(one - other) < within).all())


def _interpolation(known: np.ndarray, wanted: np.ndarray, reach: float = 0) -> np.ndarray:
    """(known, wanted): linear interpolation, averaged over `reach` to either side."""
    order, at = np.argsort(known), wanted[:, None] + np.linspace(-reach, reach, 9)
    units = np.eye(known.size)[:, order]
    return np.array([np.interp(at, known[order], unit).mean(axis=1) for unit in units])


def resample(
    spectra: np.ndarray, known: np.ndarray, wanted: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Rows at `known` wavelengths, as bands with Gaussian responses of these widths see them.

    A band is NaN where a row has no value near its centre.
    """
    order, offsets = np.argsort(known), np.linspace(-1, 1, 33)
    response = 0.5 ** (2 * offsets) ** 2
    at, found = (
        wanted[:, None] + widths[:, None] * offsets,
        np.full((len(spectra), wanted.size), np.nan),
    )
    for row, spectrum in zip(found, spectra[:, order], strict=True):
        if (own := known[order][kept := np.isfinite(spectrum)]).size:
            after = np.searchsorted(own, wanted)
            gaps = np.abs(own[[(after - 1).clip(0), after.clip(0, own.size - 1)]] - wanted)
            near = gaps.min(axis=0) <= np.maximum(min(band_spacing(own), _WIDEST), widths / 4) + 1
            row[near] = np.interp(at[near], own, spectrum[kept]) @ response / response.sum()
    return found


def _by_wavelength(source: np.ndarray, target: np.ndarray) -> BandResampler:
    if same_wavelengths(source, target, _SAME):
        return BandResampler(np.eye(source.size), np.eye(source.size), np.eye(source.size), 1.0)
    target_coarser = band_spacing(target) > _COARSER * band_spacing(source)
    coarse, fine = (target, source) if target_coarser else (source, target)
    averaged = band_spacing(coarse) > _COARSER * band_spacing(fine)
    reach = min(band_spacing(coarse) / 2, _WIDEST) if averaged else 0
    gaps = np.abs(coarse[:, None] - fine).min(axis=1)
    common = gaps <= min(band_spacing(fine) / 2 + _SAME, _WIDEST)
    if not common.any():
        return BandResampler(
            np.zeros((source.size, 0)), np.zeros((target.size, 0)), np.zeros((0, 0)), 0.0
        )
    kept, resampled = np.eye(coarse.size)[:, common], _interpolation(fine, coarse[common], reach)
    span = np.abs(source[:, None] - coarse[common]).min(axis=1) <= band_spacing(coarse)
    of_source, of_target = (resampled, kept) if target_coarser else (kept, resampled)
    return BandResampler(
        of_source, of_target, _interpolation(coarse[common], target), float(span.mean())
    )


def wavelength_span(wavelengths: np.ndarray) -> str:
    return f"{wavelengths.min():.0f} to {wavelengths.max():.0f} nm"


def _by_number(source: Bands, target: Bands) -> BandResampler:
    common = np.intersect1d(source.numbers, target.numbers)
    picks = [(own.numbers[:, None] == common).astype(float) for own in (source, target)]
    alike, cause = source.stored == target.stored, "without wavelengths for both"
    if source.wavelengths is not None and target.wavelengths is not None:
        alike &= same_wavelengths(source.wavelengths @ picks[0], target.wavelengths @ picks[1])
        cause = "since their wavelengths differ and some repeat, as in a stack of dates,"
    if not alike:
        raise InputError(
            f"The taught scene has {source.stored} bands and the new one {target.stored}, and "
            f"{cause} they cannot be matched. Give scenes with the same bands in the same order."
        )
    return BandResampler(picks[0], picks[1], picks[1].T, common.size / source.numbers.size)


def match_bands(source: Bands, target: Bands) -> BandResampler:
    """By wavelength if that tells the bands apart, else by number. Little overlap is refused."""
    old, new = source.wavelengths, target.wavelengths
    telling = tell_bands_apart(old) and tell_bands_apart(new)
    if old is not None and new is not None and (telling or same_wavelengths(old, new, _SAME)):
        match = _by_wavelength(old, new)
        cause = (
            f"the taught scene covers {wavelength_span(old)}, the new {wavelength_span(new)}, and "
            f"{match.source.shape[1]} bands have a close one in the other"
        )
    else:
        match = _by_number(source, target)
        cause = f"only {match.source.shape[1]} bands have data in both"
    if match.source.shape[1] < min(FEWEST_BANDS, source.numbers.size) or match.share < LEAST_SHARE:
        raise InputError(
            f"The scenes' bands do not overlap enough: {cause}. Segment and teach the new scene "
            "by itself."
        )
    return match
