"""Whether a spectrum that repeats along a scene's edge can be a measurement."""

from typing import Literal

import numpy as np

Verdict = Literal["fill", "doubt", "data"]

_LOW_SENTINEL = -999
"""No instrument gives this or less in every band, whatever its units."""
_HIGH_SENTINELS = (9999, 32767, 65535, 99999)
_SATURATION = (255, 1023, 4095, 16383, 32767, 65535)
_ABSURD = 100
"""No material is this many times brighter than all others."""
_FEW_NEGATIVE = 0.25
"""Dark water and absorption bands give some values below 0. Centred data has about half."""
_MANY_BANDS = 8
"""With so many, a made-up spectrum is not negative throughout by chance."""
_SAMPLE = 512


def keys(pixels: np.ndarray) -> np.ndarray:
    """One comparable value for each row of `pixels`."""
    rows = np.ascontiguousarray(np.nan_to_num(pixels) + 0.0)
    return rows.view(f"V{rows.shape[1] * rows.itemsize}")[:, 0]


def variety(pixels: np.ndarray) -> float:
    """The share of distinct spectra in a sample. Noise keeps it near 1."""
    sample = pixels[:: max(1, len(pixels) // _SAMPLE)]
    return np.unique(keys(sample)).size / len(sample)


def is_odd(spectrum: np.ndarray) -> bool:
    """Whether it may be fill, so that it cannot serve to judge another."""
    flat = spectrum.min() == spectrum.max()
    return bool(np.mean(spectrum <= 0) > 0.5 or (flat and spectrum[0] >= _HIGH_SENTINELS[0]))


def judge(spectrum: np.ndarray, rest: np.ndarray, framing: bool, counts: bool) -> Verdict:
    """`rest` holds the other pixels. `framing`: it lies in opposite corners. `counts`: integers."""
    low, high = rest.min(axis=0).astype(float), rest.max(axis=0).astype(float)
    if not (live := low < high).any():
        return "data"  # nothing would be left to tell apart
    noisy = variety(rest) > 0.5
    if spectrum.size == 1 and spectrum[0] == 0:  # one band often measures 0
        return "fill" if low[0] > (high[0] - low[0]) / 10 and noisy else "doubt"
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
    if middle > _ABSURD * brightest and not saturated and (noisy or is_odd(own)):
        return "fill"
    if flat and framing and middle in _HIGH_SENTINELS and middle > 2 * brightest:
        return "fill"
    return "doubt" if noisy else "data"
