"""Wavelengths and bad bands, as headers, tags and band names state them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from dlss_dask.readers.metadata.attributes import numbers_in
from dlss_dask.readers.metadata.wavelengths import NUMBER_IN_NAME, from_names, in_nanometres

Tags = Mapping[str, str]

WAVELENGTH_KEYS = (
    "wavelength", "wavelengths", "central_wavelength", "center_wavelength", "centre_wavelength",
    "centralwavelength", "band_centers", "band_centres", "wavelength_nm",
)  # fmt: skip
UNIT_KEYS = ("wavelength_units", "wavelength_unit")
_LABELLED = re.compile(rf"\b(?:wavelength|wvl|wl)[\s_=:]*{NUMBER_IN_NAME}", re.IGNORECASE)


def normalise_keys(tags: Tags) -> dict[str, str]:
    return {name.lower().replace(" ", "_"): value for name, value in tags.items()}


def _first(tags: Tags, keys: Sequence[str]) -> str | None:
    return next((tags[key] for key in keys if tags.get(key)), None)


def _from_numbers(numbers: list[float], units: str | None, count: int) -> tuple[float, ...] | None:
    if len(numbers) != count or numbers == list(range(1, count + 1)):
        return None
    return in_nanometres(numbers, units)


def from_labels(names: Sequence[str | None], units: str | None = None) -> tuple[float, ...] | None:
    """From names such as "B2 (490 nm)". A bare number counts only if `units` are stated."""
    if found := from_names(names, strict=False):
        return found
    bare = re.compile(rf"^\s*{NUMBER_IN_NAME}\s*$")
    matches = (_LABELLED.search(n or "") or (units and bare.search(n or "")) for n in names)
    return _from_numbers([float(match[1]) for match in matches if match], units, len(names))


def from_common_tags(tags: Tags, count: int) -> tuple[float, ...] | None:
    """From one list for all bands, or else a list of their names."""
    units = _first(tags, UNIT_KEYS)
    if text := _first(tags, WAVELENGTH_KEYS):
        return _from_numbers(numbers_in(text), units, count)
    names = tags.get("band_names", "").strip("{}").split(",")
    return from_labels(names, units) if len(names) == count else None


def from_band_tags(bands: Sequence[Tags], common: Tags) -> tuple[float, ...] | None:
    """From each band's own tags."""
    texts = [_first(own, WAVELENGTH_KEYS) for own in bands]
    units = _first(bands[0], UNIT_KEYS) or _first(common, UNIT_KEYS)
    numbers = [number for text in texts for number in numbers_in(text)]
    return from_labels(texts) or _from_numbers(numbers, units, len(bands))


def _common_tags(dataset: Any) -> dict[str, str]:
    return normalise_keys(dataset.tags(ns="ENVI")) | normalise_keys(dataset.tags())


def wavelengths_of(dataset: Any, indexes: Sequence[int]) -> tuple[float, ...] | None:
    """From wherever a GDAL dataset has them, its .aux.xml included."""
    common = _common_tags(dataset)
    imagery = (dataset.tags(i, "IMAGERY").get("CENTRAL_WAVELENGTH_UM") for i in indexes)
    descriptions = dataset.descriptions
    return (
        from_band_tags([normalise_keys(dataset.tags(index)) for index in indexes], common)
        or _from_numbers([n for text in imagery for n in numbers_in(text)], "um", len(indexes))
        or from_common_tags(common, len(indexes))
        or from_labels([descriptions[index - 1] for index in indexes], _first(common, UNIT_KEYS))
        or from_labels([common.get(f"band_{index}") for index in indexes])
    )


def stated_widths(dataset: Any, indexes: Sequence[int]) -> list[float]:
    """The bands' full widths at half maximum, in whatever unit."""
    own = (normalise_keys(dataset.tags(i) | dataset.tags(i, "IMAGERY")) for i in indexes)
    found = [n for tags in own for n in numbers_in(_first(tags, ("fwhm", "fwhm_um")))]
    return found or numbers_in(_common_tags(dataset).get("fwhm"))


def bad_bands_of(dataset: Any, indexes: Sequence[int]) -> tuple[int, ...]:
    good = numbers_in(_common_tags(dataset).get("bbl"))
    own = [numbers_in(normalise_keys(dataset.tags(index)).get("bbl")) for index in indexes]
    if not any(own) and len(good) == len(indexes):
        own = [[flag] for flag in good]
    return tuple(band for band, flags in enumerate(own) if flags == [0])
