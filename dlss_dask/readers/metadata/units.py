"""Wavelengths in nanometres, from whatever unit a file states or leaves out."""

import re
import unicodedata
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
_LONGEST = 20_000
"""Where the thermal infrared of imaging sensors ends, in nm."""
_OR_ANGSTROMS = (3000, 7000)
"""A list without units that starts here is as likely visible light in Å as infrared in nm."""


def _plain(units: str | None) -> str:
    letters = unicodedata.normalize("NFKD", units or "").lower()
    return re.sub(r"[\s\u0300-\u036f\"'{}()\[\]]", "", letters)


def is_stated(units: str | None) -> bool:
    return not re.fullmatch(_UNSTATED, _plain(units))


def _without_units(numbers: np.ndarray) -> np.ndarray | None:
    if numbers.max() >= _LIGHT[0]:
        doubtful = _OR_ANGSTROMS[0] <= numbers.min() < _OR_ANGSTROMS[1]
    else:
        doubtful, numbers = (numbers % 1 == 0).all(), numbers * 1e3  # whole ones number the bands
    return None if doubtful or numbers.max() > _LONGEST else numbers


def _is_light(nanometres: np.ndarray) -> bool:
    return bool(_LIGHT[0] <= nanometres.min() and nanometres.max() <= _LIGHT[1])


def in_nanometres(values: Any, units: str | None) -> tuple[float, ...] | None:
    """Wavelengths in nm, or None if the numbers may be anything else."""
    numbers, unit = np.ravel(values).astype(float), _plain(units)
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
    if mislabelled or not is_stated(unit):  # headers often say nm for µm, and the reverse
        found = _without_units(numbers)
    return tuple(np.round(found, 6).tolist()) if found is not None and _is_light(found) else None
