"""Class labels as people write them, and the values that they get in a map."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from itertools import count

from dlss_dask.errors import InputError

MAX_NAME = 100
MAX_NUMBER = 2**31 - 1
_SKIP_WORDS = ("?", "n/a", "#n/a", "-")
"""What people and spreadsheets write for "I cannot tell"."""
_INVISIBLE = re.compile(r"[\xad\u200b-\u200f\u2060\ufe00-\ufe0f\ufeff]")
"""The soft hyphen, marks and joiners of no width, variation selectors and the BOM."""


def whole_number(text: str) -> int | None:
    """The number in "3", "03", "3.0", "3,0" or "3E+00"; None for other text."""
    text = text.strip()
    if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text):
        raise InputError(f"{text!r} could have a thousands or a decimal mark; write plain digits")
    if not re.fullmatch(r"[-+]?\d{1,18}([.,]\d*)?([eE][-+]\d\d)?", text):
        return None
    number = Decimal(text.replace(",", "."))
    return int(number) if number == int(number) else None


def is_skip_word(value: object) -> bool:
    return isinstance(value, str) and value.strip().casefold() in _SKIP_WORDS


def clean_label(value: object) -> str:
    """A label as stored: a number's plain digits, a name with even spacing, or "" for none.

    0 is no answer, as it is unlabelled in a truth and nodata in a map. Nor are ?, n/a and -.
    """
    if value is None or value != value or is_skip_word(value):
        return ""
    text = " ".join(unicodedata.normalize("NFC", str(value)).split())
    if len(text) > MAX_NAME or any(unicodedata.category(char) in ("Cc", "Cs") for char in text):
        raise InputError(f"a label must be printable and at most {MAX_NAME} characters long")
    number = whole_number(text)
    return text if number is None else str(number or "")


def class_number(label: str) -> int | None:
    """The number that a cleaned label is, if a map can hold it."""
    return int(label) if label.isdecimal() and 0 < int(label) <= MAX_NUMBER else None


def label_number(label: str) -> int | None:
    """The same, or 0: a class may have that number, though never that value."""
    return 0 if label == "0" else class_number(label)


def name_key(name: str) -> str:
    """What is left of a name without case, Unicode form and invisible characters."""
    if name.isascii():
        return name.lower()
    folded = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", name).casefold())
    return " ".join(_INVISIBLE.sub("", folded).split())


def same_label(one: str, other: str) -> bool:
    return one.casefold() == other.casefold()


def class_values(labels: Iterable[str]) -> dict[str, int]:
    """Each class's map value, under its first spelling. Case does not tell classes apart.

    A positive number is its own value. Names take the lowest free values as they first appear.
    """
    spellings: dict[str, str] = {}
    for label in labels:
        spellings.setdefault(label.casefold(), label)
    names = list(spellings.values())
    numbers = {name: class_number(name) for name in names}
    free = (value for value in count(1) if value not in numbers.values())
    return {name: numbers.get(name) or next(free) for name in names}
