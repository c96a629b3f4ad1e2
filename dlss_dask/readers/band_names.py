"""Pairs the bands of two inputs by their names, where those tell the bands apart."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from dlss_dask.errors import InputError
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.request import names_text

_SERIAL = re.compile(r"(band|layer|lyr|channel|ch|page|var|v|x)?\d*")
"""Names that only count the bands. "B4" is not among them, since it is a sensor's own."""
_DATE_OR_FILE = re.compile(
    r"(?i)(?<!\d)((19|20)\d\d|\d{6,})(?!\d)|\.(tiff?|jp2|img|dat|hdr|nc)\b|(?<![a-z])(jan(uary)?|"
    r"feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|(sept?|nov|dec)(ember)?|oct(ober)?)"
    r"(?![a-z])"
)
_SPELLINGS = {"r": "red", "g": "green", "b": "blue", "nearinfrared": "nir", "nearir": "nir"}


def stated_names(names: Iterable[str | None], count: int) -> tuple[str, ...] | None:
    """The names, if each of `count` bands has one."""
    found = tuple((name or "").strip() for name in names)
    return found if len(found) == count and all(found) else None


def _keys(names: Sequence[str] | None) -> list[str] | None:
    """Names without case, punctuation and the words that all share; None unless they are telling.

    So "SR_B02" and "SR_B03" pair with "b2" and "b3".
    """
    if not names or len(names) < 2:
        return None
    words = [re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", n).casefold()) for n in names]
    shared = set.intersection(*map(set, words))
    keys = ["".join(word for word in own if word not in shared) for own in words]
    keys = [_SPELLINGS.get(key) or re.sub(r"(?<!\d)0+(?=\d)", "", key) for key in keys]
    return keys if len(set(keys)) == len(keys) and not all(map(_SERIAL.fullmatch, keys)) else None


def _are_dated(names: Sequence[str]) -> bool:
    """Whether they differ by date or file, as do those of a time series or of stacked files."""
    marks = {tuple(match[0] for match in _DATE_OR_FILE.finditer(name)) for name in names}
    return len(marks) > 1


def telling_names(cube: Cube) -> list[str] | None:
    """The names of the bands that are read, unless they are such as "Band 1"."""
    names = cube.stored_band_names
    return [names[band] for band in cube.bands] if names and _keys(names) else None


class Pairing(NamedTuple):
    """How the stored bands of one input correspond to a model's."""

    places: tuple[int, ...] | None = None
    """Each band's place in the model, or -1. None if bands are paired by position."""
    note: str = ""
    """What the user should know, if the names differ."""


def pair_by_name(
    model: Sequence[str] | None, own: Sequence[str] | None, model_is: str, own_is: str
) -> Pairing:
    """By name wherever position would contradict a name. The last two say what the inputs are."""
    wanted, keys = _keys(model), _keys(own)
    if not (model and own and wanted and keys) or wanted == keys:
        return Pairing()
    index = {key: place for place, key in enumerate(wanted)}
    places = tuple(index.get(key, -1) for key in keys)
    both = f"{own_is} has {names_text(own)}, and {model_is} has {names_text(model)}"
    by_name = Pairing(places, f"Bands are paired by name: {both}.")
    # "b1", "b2", ... may be a sensor's bands, or a program's count of any others.
    counted = any(one == [f"b{n + 1}" for n in range(len(one))] for one in (wanted, keys))
    nested = set(keys) < set(wanted) or set(wanted) < set(keys)
    if set(keys) == set(wanted) or (nested and not counted):
        return by_name
    if _are_dated(model) or _are_dated(own):
        return Pairing()
    moved = any(place not in (-1, band) for band, place in enumerate(places))
    if not counted and (moved or (len(keys) != len(wanted) and max(places) >= 0)):
        return by_name
    if all(_DATE_OR_FILE.search(name) for name in (*model, *own)) and max(places) < 0:
        return Pairing()
    return Pairing(None, f"Bands are paired by position, though their names differ: {both}.")


def pair_all_bands(model: Cube, cube: Cube) -> Pairing:
    """For cubes with as many bands, each of which needs its partner. Wavelengths overrule names."""
    known = model.stored_wavelengths, cube.stored_wavelengths
    if model.stored_shape[2] != cube.stored_shape[2] or (known[0] and known[0] == known[1]):
        return Pairing()
    pairing = pair_by_name(model.stored_band_names, cube.stored_band_names, model.name, cube.name)
    if pairing.places and -1 in pairing.places:
        raise InputError(
            f"{pairing.note} Some have no partner. Give inputs with the same bands, or correct "
            "their names."
        )
    return pairing if pairing.places or not all(known) else Pairing()
