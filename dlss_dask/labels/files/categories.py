"""The name and colour that a file gives to a value."""

import re
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

from dlss_dask.active.class_names import whole_number
from dlss_dask.errors import InputError


class Category(NamedTuple):
    """Either part may be empty."""

    name: str = ""
    color: str = ""


Categories = Mapping[str, Category]
"""By `value_key`."""


def value_key(value: object) -> str:
    text = " ".join(str(value).split())
    return text.casefold() if (number := whole_number(text)) is None else str(number)


def clean_color(text: str) -> str:
    """A colour as #rrggbb, from that, #rgb or a CSS name."""
    from PIL import ImageColor

    text = text.strip().lower()
    try:
        parts = ImageColor.getrgb(f"#{text}" if re.fullmatch("[0-9a-f]{6}", text) else text[:40])
        return "#" + bytes(parts[:3]).hex()
    except ValueError:
        raise InputError(f"{text!r:.40} is no colour; write one as #2f7ed8 or as navy") from None


def category(name: object, color: object = None) -> Category:
    """The colour may also be three levels, as in "255,0,0"."""
    name, text = " ".join(str(name or "").split()), str(color or "")
    with suppress(InputError, ValueError):
        if levels := re.match(r"[\s{\[(]*(\d+)[,\s]+(\d+)[,\s]+(\d+)", text):
            text = bytes(map(int, levels.groups())).hex()
        return Category(name, clean_color(text) if text else "")
    return Category(name)


def merged(first: Categories, second: Categories) -> dict[str, Category]:
    """What the first lacks is taken from the second."""
    pairs = {k: (first.get(k, Category()), second.get(k, Category())) for k in {**first, **second}}
    return {k: Category(a.name or b.name, a.color or b.color) for k, (a, b) in pairs.items()}


def distinct_colors(colors: Mapping[str, str]) -> dict[str, str]:
    """Those that tell a class from the others."""
    counts = Counter(colors.values())
    return {label: color for label, color in colors.items() if color and counts[color] == 1}
