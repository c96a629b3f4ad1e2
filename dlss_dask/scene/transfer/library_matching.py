"""Brings a spectral library to a scene's bands and brightness, and checks that the two compare."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.scene.transfer.band_resampling import (
    FEWEST_BANDS,
    LEAST_SHARE,
    Bands,
    band_spacing,
    resample,
    same_wavelengths,
    tell_bands_apart,
    wavelength_span,
)
from dlss_dask.scene.transfer.spectral_library import SpectralLibrary

_WIDEST_GUESS = 50.0  # nm; a multispectral band is far narrower than the gaps around it
_NEAREST = 5  # nodes of a spectrum's shape, whose median brightness it should have
_DARK_BAND = 3.0  # where most spectra are this much brighter than all nodes, the air is opaque
_RIDGE = 1e-3
_SUN = 1.4388e7 / 5778  # nm: the second radiation constant over the sun's temperature
_UNLIKE, _BETTER = 4.0, 0.6
"""Sunlight explains a spectral angle above so many degrees if it leaves only that share of it."""
_OTHER_UNITS = 30.0  # images differ by less than this factor for what they show


class SceneSpectra(NamedTuple):
    """A scene's live bands, their widths where known, and its nodes' spectra in them."""

    bands: Bands
    widths: np.ndarray
    nodes: np.ndarray


def spectral_angles(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """In degrees, between all rows, over the bands that each row of `one` has."""
    known, one = np.isfinite(one), np.nan_to_num(one)
    lengths = np.linalg.norm(one, axis=1)[:, None] * np.sqrt(known @ np.square(other).T)
    return np.asarray(np.degrees(np.arccos((one @ other.T / lengths.clip(1e-300)).clip(-1, 1))))


def misfit(spectra: np.ndarray, nodes: np.ndarray) -> float:
    """The angle to the nearest node that a quarter of the spectra stay under."""
    return float(np.quantile(spectral_angles(spectra, nodes).min(axis=1), 0.25))


def _by_position(spectra: np.ndarray, bands: Bands, library: SpectralLibrary) -> np.ndarray:
    if spectra.shape[1] == bands.stored:
        return spectra[:, bands.numbers]
    if spectra.shape[1] == bands.numbers.size:
        return spectra
    fix = "Give its bands' wavelengths in nm or µm"
    if library.scene:
        fix = "Give both stores their wavelengths with `segment --band-centers ... --overwrite`"
    elif library.wavelengths is not None:
        fix = "Give the scene's wavelengths with `segment --band-centers ... --overwrite`"
    raise InputError(
        f"it has {spectra.shape[1]} bands and the scene {bands.stored}, and without wavelengths "
        f"for both they cannot be matched. {fix}"
    )


def _by_wavelength(
    library: SpectralLibrary, spectra: np.ndarray, scene: SceneSpectra
) -> np.ndarray:
    known, wanted = library.wavelengths, scene.bands.wavelengths
    assert known is not None and wanted is not None
    order = np.argsort(known)
    own = np.gradient(known[order]) if known.size > 1 else np.zeros(1)
    own = np.interp(wanted, known[order], own if library.widths is None else library.widths[order])
    found = []
    # Where the scene states no width, a band is a point or as wide as the spacing: the better fit.
    for guess in (0, min(band_spacing(wanted), _WIDEST_GUESS)):
        widths = np.sqrt((np.nan_to_num(scene.widths, nan=guess) ** 2 - own**2).clip(0))
        found.append(resample(spectra, known, wanted, widths))
    if not np.isfinite(found[0]).any():
        return found[0]
    return min(found, key=lambda one: misfit(one[np.isfinite(one).any(axis=1)], scene.nodes))


def in_scene_bands(library: SpectralLibrary, scene: SceneSpectra) -> np.ndarray:
    """The spectra, with NaN where they say nothing, and all NaN if that is nearly everywhere."""
    spectra, bands = library.spectra.reshape(-1, library.spectra.shape[-1]), scene.bands
    known, wanted, spans = library.wavelengths, bands.wavelengths, ""
    if known is None or wanted is None:
        found = _by_position(spectra, bands, library).copy()
    elif tell_bands_apart(known):
        found = _by_wavelength(library, spectra, scene)
        spans = (
            f" It has {known.size} bands from {wavelength_span(known)}, and the scene covers "
            f"{wavelength_span(wanted)}."
        )
    elif same_wavelengths(known[bands.numbers] if known.size == bands.stored else known, wanted):
        found = _by_position(spectra, bands, library).copy()
    else:
        raise InputError(
            "its wavelengths repeat, as in a stack of dates, and the scene's are others. Give it "
            "the scene's bands in the same order"
        )
    least = max(min(FEWEST_BANDS, bands.numbers.size), math.ceil(LEAST_SHARE * bands.numbers.size))
    counts = np.isfinite(found).sum(axis=1) * np.nan_to_num(found).any(axis=1)
    found[counts < least] = np.nan
    if counts.max() < least:
        raise InputError(
            f"its bands overlap the scene's too little: it has values at or near {counts.max()} of "
            f"the scene's {bands.numbers.size} bands, and needs {least}.{spans} Use one with more"
        )
    return found.reshape(*library.spectra.shape[:-1], -1)


def _band_means(spectra: np.ndarray) -> np.ndarray:
    counts = np.isfinite(spectra).sum(axis=0)
    return np.asarray(np.nansum(spectra, axis=0) / np.where(counts, counts, np.nan))


def check_quantity(library: SpectralLibrary, spectra: np.ndarray, scene: SceneSpectra) -> None:
    """Refuse radiance against reflectance, which differ by the sun's spectrum."""
    known = scene.bands.wavelengths
    if known is None and library.wavelengths is not None:
        known = _by_position(library.wavelengths[None], scene.bands, library)[0]
    if known is None or (plain := misfit(spectra, scene.nodes)) < _UNLIKE:
        return
    sun, mean = 1 / (known**5 * np.expm1(_SUN / known)), scene.nodes.mean(axis=0, keepdims=True)
    for power, its, ours in ((1, "reflectance", "radiance"), (-1, "radiance", "reflectance")):
        if library.quantity and (library.quantity == "radiance") != (its == "radiance"):
            continue
        lit = spectra * (sun / sun.max()) ** power
        before, after = spectral_angles(np.array([*map(_band_means, (spectra, lit))]), mean)[:, 0]
        if after < before and misfit(lit, scene.nodes) < _BETTER * plain:
            raise InputError(
                f"it is {its}, and the scene looks like {ours}. Correct the one in radiance for "
                "the sun and the atmosphere, or teach pixels of the scene instead"
            )


def without_opaque_bands(spectra: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """A laboratory measures where the air lets no light through to the sensor."""
    means, brightest = _band_means(spectra), np.abs(nodes).max(axis=0)
    ratios = means / brightest.clip(1e-300)
    usual = np.nanmedian(ratios)
    opaque = (ratios > _DARK_BAND * max(usual, 0)) & (_DARK_BAND * brightest < np.median(brightest))
    return np.where(opaque, np.nan, spectra)


def _brightness(spectra: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each spectrum's length, and (spectrum, node) the nodes' over the same bands."""
    own = np.sqrt(np.nansum(np.square(spectra), axis=1)).clip(1e-300)
    return own, np.sqrt(np.isfinite(spectra) @ np.square(nodes).T)


def library_gain(parts: Sequence[np.ndarray], nodes: np.ndarray) -> float:
    """How much brighter the scene is than spectra of the same shape.

    Only the better half of the matches count: the other materials may not be in the scene.
    """
    spectra = np.concatenate(parts)
    angles, (own, theirs) = spectral_angles(spectra, nodes), _brightness(spectra, nodes)
    nearest = np.argsort(angles, axis=1)[:, :_NEAREST]
    gaps = np.take_along_axis(angles, nearest, 1).mean(axis=1)
    ratios = np.median(np.take_along_axis(theirs, nearest, 1), axis=1) / own
    return float(np.median(ratios[gaps <= np.median(gaps)])) or 1.0


def unit_gain(spectra: np.ndarray, nodes: np.ndarray) -> float:
    """For another image, which may share no material: 1, or a power of ten for other units."""
    own, theirs = _brightness(spectra, nodes)
    ratio = float(np.quantile(theirs, 0.95) / np.quantile(own, 0.95)) or 1.0
    return 1.0 if 1 / _OTHER_UNITS < ratio < _OTHER_UNITS else 10.0 ** round(np.log10(ratio))


def completed(spectra: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Missing bands filled by ridge regression on the others, as they go together in the scene."""
    table, mean = spectra.reshape(-1, spectra.shape[-1]).copy(), nodes.mean(axis=0)
    spread = (nodes - mean).T @ (nodes - mean)
    patterns, kinds = np.unique(np.isfinite(table), axis=0, return_inverse=True)
    for kind, known in enumerate(patterns):
        if not known.all():
            rows, own = kinds.ravel() == kind, spread[np.ix_(known, known)]
            own += (_RIDGE * own.trace() + 1e-300) * np.eye(len(own))
            slopes = np.linalg.solve(own, spread[np.ix_(known, ~known)])
            table[np.ix_(rows, ~known)] = mean[~known] + (table[rows] - mean)[:, known] @ slopes
    return table.reshape(spectra.shape)
