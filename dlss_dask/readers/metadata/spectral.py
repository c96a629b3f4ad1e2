"""Finds wavelengths, band names and bad bands wherever a container states them."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dlss_dask.readers.band_names import stated_names
from dlss_dask.readers.metadata.array_entries import Entry, unpacked_values
from dlss_dask.readers.metadata.attributes import (
    NUMBER,
    as_text,
    get_attribute,
    numbers_in,
    texts_in,
)
from dlss_dask.readers.metadata.wavelengths import from_names, has_units, in_nanometres

_WAVELENGTHS = re.compile(
    r"((band_|sensor_|radiation_)?(central_|center_|centre_)?wave_?lengths?(_cent(er|re)s?)?(_3d)?"
    r"|wls?|wvls?|lambda|band_?cent(er|re)s?)(_(?P<unit>nm|um))?"
)
_UNITS = ("wavelength_units", "wavelengths_units", "wavelength_unit", "radiation_wavelength_unit")
_BAND_NAMES = ("band_names", "band_name", "band_labels", "long_name", "descriptions")
_GOOD = ("good_wavelengths", "good_bands", "bbl", "bad_band_list")
"""As in ENVI's bad band list, 0 marks a bad band."""
_BAD = ("bad_bands", "bad_wavelengths")
_OCEAN_COLOUR = re.compile(r"(?:rrs|rho[a-z]{0,2}|n?lw|lt|rw)_?(\d{3,4}(?:\.\d+)?)")
"""Ocean colour products name a variable by its quantity and its wavelength in nm."""

Wavelengths = tuple[float, ...] | None


def _from_values(values: Any, units: str) -> Wavelengths:
    if isinstance(values, str | bytes) or np.asarray(values, None).dtype.kind in "OSU":
        if found := from_names(texts := texts_in(values)):
            return found
        if not all(re.fullmatch(NUMBER, word) for text in texts for word in text.split()):
            return None
    return in_nanometres(numbers_in(values), units)


def _per_band_arrays(others: Sequence[Entry], entry: Entry, dim: str, count: int) -> list[Entry]:
    """The arrays with a value per band."""
    elsewhere = set(entry.dims or ()) - {dim}

    def fits(other: Entry) -> bool:
        shape = other.shape[:-1] if other.dtype == "S1" else other.shape
        sized = tuple(n for n in shape if n != 1) == (count,)
        return sized and not (other.dims and len(shape) == 1 and other.dims[0] in elsewhere)

    return list(filter(fits, others))


def _from_variable(variable: Entry, units: str) -> Wavelengths:
    units = as_text(variable.attribute("units", "unit", *_UNITS)) or units
    return _from_values(unpacked_values(variable) if variable.numeric else variable.values(), units)


def _wavelength_attrs(attrs: Any) -> Iterator[tuple[Any, str]]:
    """The attributes that are named as wavelengths, with their units."""
    for key, value in attrs.items():
        if match := _WAVELENGTHS.fullmatch(str(key).lower().replace(" ", "_")):
            units = as_text(get_attribute(attrs, f"{match[0]}_units", *_UNITS))
            yield value, match["unit"] or units


def _per_part(parts: Sequence[Entry]) -> Iterator[Wavelengths]:
    stated = [next(_wavelength_attrs(part.attrs), (None, "")) for part in parts]
    each = [value is not None and _from_values(value, units) for value, units in stated]
    if all(each):
        yield tuple(length for own in each for length in own or ())
    yield from_names([part.leaf for part in parts])
    yield from_names([as_text(part.attribute("long_name", "description")) for part in parts])
    if all(matches := [_OCEAN_COLOUR.fullmatch(part.leaf) for part in parts]):
        yield in_nanometres([float(match[1]) for match in matches if match], "nm")


def _candidates(
    entry: Entry, parts: Sequence[Entry], others: Sequence[Entry], dim: str, count: int
) -> Iterator[Wavelengths]:
    along = _per_band_arrays(others, entry, dim, count)
    units = as_text(get_attribute({**entry.inherited, **entry.attrs}, *_UNITS))
    for variable in along:
        match = _WAVELENGTHS.fullmatch(variable.leaf)
        if match or "radiation_wavelength" in as_text(variable.attribute("standard_name")):
            yield _from_variable(variable, (match and match["unit"]) or units)
    coordinates = [variable for variable in along if variable.leaf == dim.lower()]
    for variable in coordinates:
        if variable.numeric and has_units(as_text(variable.attribute("units"))):
            yield _from_variable(variable, "")
    if len(parts) > 1:
        yield from _per_part(parts)
    for attrs in (entry.attrs, entry.inherited):
        yield from (_from_values(value, own or units) for value, own in _wavelength_attrs(attrs))
    for variable in along:
        if variable.dtype.kind in "OSU" and (variable in coordinates or "band" in variable.leaf):
            yield from_names(texts_in(variable.values()))
    for attrs in (entry.attrs, entry.inherited):
        yield from (from_names(texts_in(get_attribute(attrs, name))) for name in _BAND_NAMES)


def find_wavelengths(
    entry: Entry, parts: Sequence[Entry], others: Sequence[Entry], dim: str, count: int
) -> Wavelengths:
    """The wavelengths of the `count` bands along `dim`, from the nearest place that has them."""
    found = _candidates(entry, parts, others, dim, count)
    return next((lengths for lengths in found if lengths and len(lengths) == count), None)


def find_widths(
    entry: Entry, parts: Sequence[Entry], others: Sequence[Entry], dim: str, count: int
) -> list[float]:
    """The bands' full widths at half maximum, in whatever unit."""
    along = _per_band_arrays(others, entry, dim, count)
    stated = [unpacked_values(one) for one in along if one.numeric and one.leaf == "fwhm"]
    return numbers_in(stated[0] if stated else entry.attribute("fwhm"))


def find_band_names(
    entry: Entry, parts: Sequence[Entry], others: Sequence[Entry], dim: str, count: int
) -> tuple[str, ...] | None:
    """From one variable per band, a coordinate of text, or an attribute that lists them."""
    if len(parts) > 1:
        return stated_names((part.name.rpartition("/")[2] for part in parts), count)
    along = _per_band_arrays(others, entry, dim, count)
    for variable in sorted(along, key=lambda one: one.leaf != dim.lower()):
        if variable.dtype.kind in "OSUT" and variable.leaf in (dim.lower(), *_BAND_NAMES):
            return stated_names(texts_in(variable.values()), count)
    listed = (texts_in(entry.attribute(name)) for name in _BAND_NAMES)
    names = next(filter(None, (stated_names(texts, count) for texts in listed)), None)
    numbers = (one.values().ravel() for one in along if one.numeric and one.leaf == dim.lower())
    # xarray leaves attributes as they were when it reorders bands.
    return None if not names or any((own[1:] <= own[:-1]).any() for own in numbers) else names


def find_bad_bands(
    entry: Entry, parts: Sequence[Entry], others: Sequence[Entry], dim: str, count: int
) -> tuple[int, ...]:
    """The bands that a list with one flag per band marks as bad."""
    along = [other for other in _per_band_arrays(others, entry, dim, count) if other.numeric]
    for names, bad in ((_GOOD, 0), (_BAD, 1)):
        lists = [numbers_in(other.values()) for other in along if other.leaf in names]
        unmarked = [1.0 - bad] * (len(parts) > 1)
        if any(own := [numbers_in(part.attribute(*names)) for part in parts]):
            lists.append([flag for flags in own for flag in flags or unmarked])
        lists.append(numbers_in(get_attribute(entry.inherited, *names)))
        for flags in lists:
            if len(flags) == count and (not bad or set(flags) <= {0, 1}):  # else they are indices
                return tuple(band for band, flag in enumerate(flags) if flag == bad)
    return ()
