"""Class colours, the same in every picture and export."""

import colorsys
from collections.abc import Mapping

import numpy as np

_FIRST = (
    "#2f7ed8", "#f28e2b", "#3aa655", "#d7383b", "#8e5fc9", "#f2d338", "#29c4d0",
    "#e878c0", "#8c5a3c", "#a8d64a", "#1b3f8b", "#ffc69a", "#0f6b4f", "#8b1a4a",
    "#c8b4f0", "#8a8a1e", "#a9d8ff", "#7d8791", "#c4f0cf", "#d9d0c0",
)  # fmt: skip


def class_color(number: int) -> str:
    """The "#rrggbb" of a class, counted from 1."""
    if number <= len(_FIRST):
        return _FIRST[number - 1]
    hue = number * 0.618034 % 1  # golden-ratio steps keep successive hues apart
    rgb = colorsys.hsv_to_rgb(hue, 0.45 + 0.25 * (number % 3), 0.95 - 0.3 * (number % 2))
    return "#" + bytes(round(255 * part) for part in rgb).hex()


def rgb(color: str) -> tuple[int, ...]:
    return tuple(bytes.fromhex(color[1:]))


def colorize(labels: np.ndarray, colors: Mapping[int, str] | None = None) -> np.ndarray:
    """A label map as RGBA bytes, transparent where it is 0. `colors` overrides the palette."""
    values, inverse = np.unique(labels, return_inverse=True)
    table = [
        (*rgb((colors or {}).get(value) or class_color(value)), 255) if value else (0,) * 4
        for value in values.tolist()
    ]
    return np.array(table, np.uint8)[inverse]
