"""Wavelengths and bad bands, as headers, tags and band names state them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from dlss_dask.readers.metadata.attributes import numbers_in
from dlss_dask.readers.metadata.units import in_nanometres

Tags = Mapping[str, str]

WAVELENGTH_KEYS = (
    "wavelength", "wavelengths", "central_wavelength", "center_wavelength", "centre_wavelength",
    "centralwavelength", "band_centers", "band_centres", "wavelength_nm",
)  # fmt: skip
UNIT_KEYS = ("wavelength_units", "wavelength_unit")
_NUMBER = r"(?<![\d.])(\d{1,6}(?:\.\d+)?)"
_NAMED = re.compile(
    rf"(?:{_NUMBER} ?[-–] ?)?{_NUMBER}[\s_]*(nm|nanomet|[uµμ]m|micromet|micron)", re.IGNORECASE
)
_LABELLED = re.compile(rf"\b(?:wavelength|wvl|wl)[\s_=:]*{_NUMBER}", re.IGNORECASE)
_WIDEST_BAND = 1.5
"""The ends of a band's range differ by less than this factor. "12-450 nm" is band 12."""


def lowered(tags: Tags) -> dict[str, str]:
    return {name.lower().replace(" ", "_"): value for name, value in tags.items()}


def _first(tags: Tags, keys: Sequence[str]) -> str | None:
    return next((tags[key] for key in keys if tags.get(key)), None)


def _stated(numbers: list[float], units: str | None, count: int) -> tuple[float, ...] | None:
    if len(numbers) != count or numbers == list(range(1, count + 1)):
        return None
    return in_nanometres(numbers, units)


def _in_name(name: str | None) -> float | None:
    if not (match := _NAMED.search(name or "")):
        return None
    start, end = float(match[1] or 0), float(match[2])
    middle = (start + end) / 2 if start < end < _WIDEST_BAND * start else end
    return round(middle * (1 if match[3][0] in "nN" else 1000), 6)


def in_names(names: Sequence[str | None], units: str | None = None) -> tuple[float, ...] | None:
    """From names such as "B2 (490 nm)". A bare number counts only if `units` are stated."""
    if all(found := [_in_name(name) for name in names]):
        return tuple(number for number in found if number)
    bare = re.compile(rf"^\s*{_NUMBER}\s*$")
    matches = (_LABELLED.search(n or "") or (units and bare.search(n or "")) for n in names)
    return _stated([float(match[1]) for match in matches if match], units, len(names))


def listed(tags: Tags, count: int) -> tuple[float, ...] | None:
    """From one list for all bands, or else a list of their names."""
    units = _first(tags, UNIT_KEYS)
    if text := _first(tags, WAVELENGTH_KEYS):
        return _stated(numbers_in(text), units, count)
    names = tags.get("band_names", "").strip("{}").split(",")
    return in_names(names, units) if len(names) == count else None


def by_band(bands: Sequence[Tags], common: Tags) -> tuple[float, ...] | None:
    """From each band's own tags."""
    texts = [_first(own, WAVELENGTH_KEYS) for own in bands]
    units = _first(bands[0], UNIT_KEYS) or _first(common, UNIT_KEYS)
    numbers = [number for text in texts for number in numbers_in(text)]
    return in_names(texts) or _stated(numbers, units, len(bands))


def wavelengths_of(dataset: Any, indexes: Sequence[int]) -> tuple[float, ...] | None:
    """From wherever a GDAL dataset has them, its .aux.xml included."""
    common = lowered(dataset.tags(ns="ENVI")) | lowered(dataset.tags())
    imagery = (dataset.tags(i, "IMAGERY").get("CENTRAL_WAVELENGTH_UM") for i in indexes)
    descriptions = dataset.descriptions
    return (
        by_band([lowered(dataset.tags(index)) for index in indexes], common)
        or _stated([n for text in imagery for n in numbers_in(text)], "um", len(indexes))
        or listed(common, len(indexes))
        or in_names([descriptions[index - 1] for index in indexes], _first(common, UNIT_KEYS))
        or in_names([common.get(f"band_{index}") for index in indexes])
    )


def bad_bands_of(dataset: Any, indexes: Sequence[int]) -> tuple[int, ...]:
    common = lowered(dataset.tags(ns="ENVI")) | lowered(dataset.tags())
    good = numbers_in(common.get("bbl"))
    own = [numbers_in(lowered(dataset.tags(index)).get("bbl")) for index in indexes]
    if not any(own) and len(good) == len(indexes):
        own = [[flag] for flag in good]
    return tuple(band for band, flags in enumerate(own) if flags == [0])
