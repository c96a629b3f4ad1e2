"""Wavelengths guessed from band names. They choose a picture's colours, and nothing else."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

_BY_WORD = {
    r"swir ?2|swir22": 2200,
    r"swir ?1?|swir16": 1650,
    r"nir ?1?|nir08|near ?(infra ?red|ir)": 850,
    r"(?<!infra )red(?! ?edge)": 660,
    r"green": 550,
    r"(?<!coastal )(?<!ultra )blue": 480,
}
_BY_LETTER = {"r": "red", "g": "green", "b": "blue", "n": "nir"}
_TM = {"1": 480, "2": 550, "3": 660, "4": 850, "5": 1650, "7": 2200}
_OLI = {"2": 480, "3": 550, "4": 660, "5": 850, "6": 1650, "7": 2200}
_MSI = {"2": 480, "3": 550, "4": 660, "8": 850, "8a": 865, "11": 1650, "12": 2200}
_MOST_BANDS = 13  # Sentinel-2's; a sensor with higher band numbers is none of the three
_BAND = re.compile(r"(?<![a-z])b(?:and)? ?0*(8a|\d+)(?!\d)")
_THERMAL = re.compile(r"temp|therm|\b(st|bt|tir|vcid)\b")
_PRODUCTS = (
    (r"l[te]0?[457]|landsat ?[457]\b|e?tm\b", _TM),
    (r"l[co]0?[89]|landsat ?[89]\b|oli\b", _OLI),
    (r"s2[a-d]?\b|sentinel ?2", _MSI),
)


def _words(text: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", text.casefold()))


def _sensor(bands: Mapping[str, str], file: str) -> Mapping[str, int]:
    """From the names by band number. Empty if they may be a count of any sensor's bands."""
    numbers = {int(band.rstrip("a")) for band in bands}
    if not numbers or max(numbers) > _MOST_BANDS:
        return {}
    if "8a" in bands:
        return _MSI
    for band, sensor in (("6", _TM), ("10", _OLI)):
        if _THERMAL.search(bands.get(band, "")):
            return sensor
    counted = numbers == set(range(1, len(numbers) + 1))
    if not counted or len(numbers) == 7:  # Landsat's own first seven
        for pattern, sensor in _PRODUCTS:
            if re.search(rf"\b({pattern})", " ".join([file, *bands.values()])):
                return sensor
    if counted or not numbers >= {2, 3, 4}:
        return {}
    if 12 in numbers or (8 in numbers and 1 not in numbers):
        return _MSI
    if numbers >= {5, 6, 7}:
        return _OLI
    return _TM if numbers >= {1, 5, 7} else {}


def nominal_wavelengths(names: Sequence[str], file: str = "") -> np.ndarray | None:
    """In nm, by colour words or else Landsat's or Sentinel-2's band numbers; inf where unknown.

    `file` is the input's name, which may tell the sensor. None if under three bands are known.
    """
    texts = [_BY_LETTER.get(text, text) for text in map(_words, names)]
    by_word = [
        next((nm for word, nm in _BY_WORD.items() if re.search(rf"\b({word})\b", text)), np.inf)
        for text in texts
    ]
    numbers = [match[1] if (match := _BAND.search(text)) else "" for text in texts]
    bands = {number: text for number, text in zip(numbers, texts, strict=True) if number}
    sensor = _sensor(bands, _words(file))
    for found in map(np.array, (by_word, [sensor.get(number, np.inf) for number in numbers])):
        if np.unique(found[np.isfinite(found)]).size >= 3:
            return found
    return None
