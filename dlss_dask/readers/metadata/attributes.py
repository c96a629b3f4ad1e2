"""Text and numbers from attributes, however a container stores them."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"


def get_attribute(attrs: Mapping[str, Any], *names: str) -> Any:
    """The first of these attributes that is set, whatever its case."""
    known = {str(key).lower().replace(" ", "_"): value for key, value in attrs.items()}
    return next((known[name] for name in names if known.get(name) is not None), None)


def as_text(value: Any) -> str:
    """An attribute as text, whether it is stored as str, bytes or a one-element array."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)


def texts_in(value: Any) -> list[str]:
    """A list of names: an array of strings, rows of characters, or text such as "{a, b}"."""
    if value is None or isinstance(value, str | bytes):
        return [text.strip() for text in as_text(value).strip("{}[] ").split(",") if text.strip()]
    array = np.asarray(value, None if isinstance(value, np.ndarray) else object)
    if array.dtype == "S1" and array.ndim == 2:
        return [as_text(b"".join(row)).strip() for row in array]
    return [as_text(item).strip() for item in array.ravel()]


def numbers_in(value: Any) -> list[float]:
    """The numbers of an attribute: a scalar, an array, or text such as "{1, 2}"."""
    if isinstance(value, str | bytes):
        return [float(number) for number in re.findall(NUMBER, as_text(value))]
    try:
        return [] if value is None else np.ravel(value).astype(float).tolist()
    except (TypeError, ValueError):
        return numbers_in(" ".join(texts_in(value)))
