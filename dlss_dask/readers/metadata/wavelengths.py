"""Wavelengths in nanometres: from whatever unit a file states or leaves out, and from names."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

_METRE = r"met(er|re)s?"
_LENGTHS = {
    rf"nm|nano_?{_METRE}|nanos?": 1.0,
    rf"[uμ]m|micro_?{_METRE}|microns?": 1e3,
    r"a|aa|angstro?e?ms?": 0.1,
    rf"mm|milli{_METRE}": 1e6,
    rf"cm|centi{_METRE}": 1e7,
    rf"m|{_METRE}": 1e9,
}
_WAVENUMBER = r"wavenumbers?|cm(\^|\*\*)?[-−]1|1/cm"
_UNSTATED = r"|unknown|unspecified|undefined|none|n/a"
_LIGHT = (100, 100_000)
"""Far ultraviolet to far infrared, in nm. A length outside it is a depth, a height or a mistake."""
THERMAL_NM = 3000
"""Beyond this wavelength a band holds emitted heat more than reflected light."""
_LONGEST = 20_000
"""Where the thermal infrared of imaging sensors ends, in nm."""
_OR_ANGSTROMS = (3000, 7000)
"""A list without units that starts here is as likely visible light in Å as infrared in nm."""
NUMBER_IN_NAME = r"(?<![\d.])(\d{1,6}(?:\.\d+)?)"
_IN_NAME = re.compile(
    rf"(?:{NUMBER_IN_NAME} ?[-–] ?)?(?<![\d.])(?P<end>\d+(?:\.\d+)?)(?P<gap>[\s_]*)"
    r"(?P<unit>(?:nm|nanomet|[uµμ]m|micromet|micron)[a-z]*)",
    re.IGNORECASE,
)
_NARROWEST = 0.3
_WIDEST_BAND = 1.5
"""The ends of a band's range differ by less than this factor. "12-450 nm" is band 12."""
_NUMBERED = re.compile(rf"(?i)(?:band|b|refl(?:ectance)?|rad(?:iance)?)[ _-]?{NUMBER_IN_NAME}")
_SHORTEST, _MOST_BANDS, _YEARS = 300, 500, (1950, 2100)
"""Bare numbers are no wavelengths if they start below the first, or end below the second."""


def _normalise_units(units: str | None) -> str:
    letters = unicodedata.normalize("NFKD", units or "").lower()
    return re.sub(r"[\s\u0300-\u036f\"'{}()\[\]]", "", letters)


def has_units(units: str | None) -> bool:
    return not re.fullmatch(_UNSTATED, _normalise_units(units))


def _guess_nanometres(numbers: np.ndarray) -> np.ndarray | None:
    if numbers.max() >= _LIGHT[0]:
        doubtful = _OR_ANGSTROMS[0] <= numbers.min() < _OR_ANGSTROMS[1]
    else:
        doubtful, numbers = (numbers % 1 == 0).all(), numbers * 1e3  # whole ones number the bands
    return None if doubtful or numbers.max() > _LONGEST else numbers


def _is_light(nanometres: np.ndarray) -> bool:
    return bool(_LIGHT[0] <= nanometres.min() and nanometres.max() <= _LIGHT[1])


def in_nanometres(values: Any, units: str | None) -> tuple[float, ...] | None:
    """Wavelengths in nm, or None if the numbers may be anything else."""
    numbers, unit = np.ravel(values).astype(float), _normalise_units(units)
    if not numbers.size or not np.isfinite(numbers).all() or numbers.min() <= 0:
        return None
    if numbers.size > 1 and np.array_equal(numbers, np.arange(numbers.size) + 1):
        return None
    factor = next((f for names, f in _LENGTHS.items() if re.fullmatch(names, unit)), None)
    found: np.ndarray | None
    with np.errstate(over="ignore"):
        if re.fullmatch(_WAVENUMBER, unit):
            return tuple(found.tolist()) if _is_light(found := 1e7 / numbers) else None
        found = None if factor is None else numbers * factor
    mislabelled = found is not None and factor in (1.0, 1e3) and not _is_light(found)
    if mislabelled or not has_units(unit):  # headers often say nm for µm, and the reverse
        found = _guess_nanometres(numbers)
    return tuple(np.round(found, 6).tolist()) if found is not None and _is_light(found) else None


def widths_of(
    wavelengths: Sequence[float] | None, widths: Sequence[float]
) -> tuple[tuple[float, float], ...]:
    """Each wavelength with its band's width in nm. No imager's bands are as narrow as 0.3 nm."""
    if not wavelengths or len(widths) != len(wavelengths):
        return ()
    factor = 1e3 if np.median(widths) < _NARROWEST else 1.0
    pairs = tuple((at, factor * width) for at, width in zip(wavelengths, widths, strict=True))
    return pairs if all(0 < width < at for at, width in pairs) else ()


def _is_plain(length: re.Match[str]) -> bool:
    """Whether it is one number with a whole unit right behind it, and not the end of a range."""
    whole_unit = re.fullmatch(rf"(?i)[nuµμ]m|(nano|micro){_METRE}", length["unit"])
    in_range = re.search(r"\d-\Z", length.string[: length.start("end")])
    return bool(whole_unit) and length["gap"] in ("", " ", "_") and not in_range


def _from_name(name: str, strict: bool) -> float | None:
    lengths = _IN_NAME.finditer(name)
    if strict:
        plain = list(filter(_is_plain, lengths))
        found = len(plain) == 1 and in_nanometres([float(plain[0]["end"])], plain[0]["unit"])
        return found[0] if found else None
    if not (first := next((m for m in lengths if re.fullmatch(NUMBER_IN_NAME, m["end"])), None)):
        return None
    start, end = float(first[1] or 0), float(first["end"])
    middle = (start + end) / 2 if start < end < _WIDEST_BAND * start else end
    return round(middle * (1 if first["unit"][0] in "nN" else 1000), 6)


def _from_band_numbers(names: Sequence[str | None]) -> tuple[float, ...] | None:
    """From names such as "Band_503", unless the numbers may count bands or be years."""
    matches = [_NUMBERED.fullmatch((name or "").strip()) for name in names]
    numbers = np.unique([float(match[1]) for match in matches if match])
    if len(numbers) != len(names) or len(names) < 2:
        return None
    counting = numbers[-1] <= _MOST_BANDS or np.median(np.diff(numbers)) == 1
    years = _YEARS[0] <= numbers[0] and numbers[-1] <= _YEARS[1]
    if numbers[0] < _SHORTEST or ((counting or years) and not (numbers % 1).any()):
        return None
    return in_nanometres([float(match[1]) for match in matches if match], None)


def from_names(names: Sequence[str | None], *, strict: bool = True) -> tuple[float, ...] | None:
    """The wavelengths in names such as "B3 (560 nm)", if each name has one.

    A container's names may be of anything, so `strict` asks for exactly one plain length of light
    in each, and for no two alike. Else the first length counts, and of a range its middle.
    """
    found = tuple(filter(None, (_from_name(name or "", strict) for name in names)))
    complete = found and len(set(found) if strict else found) == len(names)
    return found if complete else _from_band_numbers(names)
