"""A map's picture with its legend and scale bar beside it."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from matplotlib import get_data_path
from PIL import Image, ImageDraw, ImageFont

from dlss_dask.delivering.figures.map_images import map_image, shaded
from dlss_dask.delivering.rasters.map_grids import SHARES, MapLayout
from dlss_dask.store.result import MapClass

_LONGEST = 4096
"""A longer map shows every n-th pixel."""
_ENLARGED = 800
"""A shorter map is enlarged by a whole factor, to at most this."""
_SMALLEST_TEXT, _TEXT_PER_SIDE = 15, 1 / 60
"""The height of text, so that it stays legible when a large picture is fitted to a page."""
_FEWEST_LINES, _MOST_CLASSES, _MOST_LETTERS = 20, 120, 48
"""A column holds at least these lines; more classes and letters than these are cut."""
_INK = "#1c2128"


class ScaleBar(NamedTuple):
    pixels: float
    label: str


def scale_bar(layout: MapLayout, most: float) -> ScaleBar | None:
    """A round distance along the middle row, of at most `most` of the map's pixels."""
    place = layout.georeference
    width = place.ground_width(layout.shape[0] / 2, layout.shape[1] / 2) if place else None
    if not width:
        return None
    unit = 10.0 ** math.floor(math.log10(most * width))
    metres = unit * max(n for n in (1, 2, 5) if n == 1 or n * unit <= most * width)
    size, name = (1000, "km") if metres >= 1000 else (1, "m") if metres >= 1 else (0.001, "mm")
    return ScaleBar(metres / width, f"{metres / size:g} {name}")


@cache
def _font(size: int) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(f"{get_data_path()}/fonts/ttf/DejaVuSans.ttf", size)


def _short(name: str) -> str:
    name = " ".join(name.split())
    return name if len(name) <= _MOST_LETTERS else name[: _MOST_LETTERS - 1] + "…"


def _class_key(classes: list[MapClass], em: int, height: int) -> Image.Image:
    entries: list[tuple[str | None, str]] = [(one.color, _short(one.name)) for one in classes]
    if len(entries) > _MOST_CLASSES:
        entries[_MOST_CLASSES:] = [(None, f"and {len(entries) - _MOST_CLASSES:,} more")]
    line = round(1.5 * em)
    columns = math.ceil(len(entries) / max(height // line, _FEWEST_LINES))
    lines = math.ceil(len(entries) / columns)
    width = math.ceil(max(_font(em).getlength(text) for _, text in entries)) + 2 * line
    key = Image.new("RGBA", (columns * width, lines * line), "white")
    draw = ImageDraw.Draw(key)
    for index, (color, text) in enumerate(entries):
        x, y = index // lines * width, index % lines * line
        if color:
            draw.rectangle((x, y, x + em, y + em), color, _INK)
        draw.text((x + line, y + em / 2), text, _INK, _font(em), "lm")
    return key


def _ramp_key(em: int) -> Image.Image:
    width = 10 * em
    key = Image.new("RGBA", (width, 3 * em), "white")
    key.paste(Image.fromarray(shaded(np.tile(np.linspace(0, 1, width), (em, 1)))))
    for share, anchor in ((0, "la"), (0.5, "ma"), (1, "ra")):
        ImageDraw.Draw(key).text((share * width, 1.2 * em), f"{share:g}", _INK, _font(em), anchor)
    return key


def map_sheet(layout: MapLayout, name: str) -> tuple[np.ndarray, tuple[int, int]]:
    """RGBA bytes, and the shape of the map in their upper left corner."""
    image = map_image(layout, name, _LONGEST)
    zoom = max(_ENLARGED // max(image.shape[:2]), 1)
    image = image.repeat(zoom, axis=0).repeat(zoom, axis=1)
    height, width = image.shape[:2]
    em = max(_SMALLEST_TEXT, round(max(height, width) * _TEXT_PER_SIDE))
    title = name.replace("_", " ").capitalize()
    classes = [one for one in layout.result.classes(name) if one.pixels != 0]
    key = _ramp_key(em) if name in SHARES else _class_key(classes, em, height - 7 * em)
    magnified = zoom / math.ceil(max(layout.shape) / _LONGEST)
    bar = scale_bar(layout, 10 * em / magnified)
    left, below = width + em, 3 * em + key.height
    size = left + max(key.width, 10 * em) + em, max(height, below + (4 if bar else 1) * em)
    sheet = Image.new("RGBA", size, "white")
    sheet.paste(Image.fromarray(image))
    sheet.paste(key, (left, 3 * em))
    draw = ImageDraw.Draw(sheet)
    draw.text((left, em), title, _INK, _font(em))
    if bar:
        right = left + round(bar.pixels * magnified) - 1
        draw.rectangle((left, below + em, right, below + em + em // 3), "black")
        draw.text((left, below + 1.6 * em), bar.label, _INK, _font(em))
    return np.asarray(sheet), (height, width)
