"""A store's maps as images of bounded size, plain or with a legend and scale bar beside them."""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps, get_data_path
from PIL import Image, ImageDraw, ImageFont

from dlss_dask.delivering.rasters.map_grids import CONTINUOUS_MAPS, UNCLASSIFIED, MapLayout
from dlss_dask.evaluation.metrics import align_labels
from dlss_dask.georeference import Georeference
from dlss_dask.store.palette import colorize, rgb
from dlss_dask.store.result import MapClass, Result
from dlss_dask.tiling import Grid, Shape, Window

_MAX_SIDE = 4096
"""A longer map shows every n-th pixel."""
_ENLARGED_SIDE = 800
"""A shorter map is enlarged by a whole factor, to at most this."""
_SMALLEST_TEXT, _TEXT_PER_SIDE = 15, 1 / 60
"""The height of text, so that it stays legible when a large picture is fitted to a page."""
_MIN_LINES, _MAX_CLASSES, _MAX_LETTERS = 20, 120, 48
"""A column holds at least these lines; more classes and letters than these are cut."""
_INK = "#1c2128"
_PLACED_WINDOW, _STORED_WINDOW = 512, 2048
"""The side of what is read at once. Placing a swath takes far more memory a pixel."""


class ScaleBar(NamedTuple):
    """A scale bar's length in the map's pixels, and its text."""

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


def short_name(name: str) -> str:
    name = " ".join(name.split())
    return name if len(name) <= _MAX_LETTERS else name[: _MAX_LETTERS - 1] + "…"


def _class_key(classes: list[MapClass], em: int, height: int) -> Image.Image:
    entries: list[tuple[str | None, str]] = [(one.color, short_name(one.name)) for one in classes]
    if len(entries) > _MAX_CLASSES:
        entries[_MAX_CLASSES:] = [(None, f"and {len(entries) - _MAX_CLASSES:,} more")]
    line = round(1.5 * em)
    columns = math.ceil(len(entries) / max(height // line, _MIN_LINES))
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
    key.paste(Image.fromarray(shade(np.tile(np.linspace(0, 1, width), (em, 1)))))
    for share, anchor in ((0, "la"), (0.5, "ma"), (1, "ra")):
        ImageDraw.Draw(key).text((share * width, 1.2 * em), f"{share:g}", _INK, _font(em), anchor)
    return key


def map_sheet(layout: MapLayout, name: str) -> tuple[np.ndarray, tuple[int, int]]:
    """RGBA bytes, and the shape of the map in their upper left corner."""
    image = map_image(layout, name, _MAX_SIDE)
    zoom = max(_ENLARGED_SIDE // max(image.shape[:2]), 1)
    image = image.repeat(zoom, axis=0).repeat(zoom, axis=1)
    height, width = image.shape[:2]
    em = max(_SMALLEST_TEXT, round(max(height, width) * _TEXT_PER_SIDE))
    title = name.replace("_", " ").capitalize()
    classes = [one for one in layout.result.classes(name) if one.pixels != 0]
    if layout.min_confidence is not None:
        classes.append(UNCLASSIFIED)
    key = _ramp_key(em) if name in CONTINUOUS_MAPS else _class_key(classes, em, height - 7 * em)
    magnified = zoom / overview_step(layout.shape, _MAX_SIDE)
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


def overview_step(shape: Shape, longest: int) -> int:
    """The step between shown pixels that keeps a picture's sides within `longest`."""
    return math.ceil(max(shape) / longest)


def comparison_maps(result: Result) -> dict[str, np.ndarray]:
    """The truth, and each method's labelled pixels coloured by Hungarian matching to it."""
    store, step = result.store, overview_step(result.shape, 600)
    truth = store.array("truth")[::step, ::step]
    classes = np.union1d(truth, [0])
    truth = np.searchsorted(classes, truth)
    sides = np.array([store.read(f"patch_{side}") for side in Window._fields]).T
    ends = -(-np.hstack([sides[:, :2], sides[:, :2] + sides[:, 2:]]) // step)
    images = {"truth": colorize(truth)}
    scores = np.ma.masked_invalid(store.read("oa")).mean(axis=1).filled(np.nan)
    for number, name in enumerate(store.read("algorithm").tolist()):
        labels, shown = store.array("labels")[number, ::step, ::step], np.zeros_like(truth)
        for top, left, bottom, right in ends:
            at = np.s_[top:bottom, left:right]
            matched = align_labels(labels[at], truth[at])
            shown[at] = np.where(matched > truth[at].max(initial=0), classes.size, matched)
        title = f"{name}: OA {scores[number]:.2f}" if scores[number] >= 0 else f"{name}: failed"
        images[title] = colorize(shown * (truth > 0))
        images[title][(shown == classes.size) & (truth > 0), :3] = 0  # matched to no class
    return {title: north_up(image, result.georeference) for title, image in images.items()}


def north_up(image: np.ndarray, place: Georeference | None) -> np.ndarray:
    """A grid's image, flipped so that it is not mirrored and east lies to the right.

    Without a CRS, coordinates may well count a picture's rows, so it stays as it is.
    """
    if not (place and place.crs):
        return image
    a, b, _, d, e, _ = place.transform
    westward, mirrored = a < 0, a * e > b * d
    return image[:: -1 if mirrored != westward else 1, :: -1 if westward else 1]


def shade(shares: np.ndarray) -> np.ndarray:
    """Numbers from 0 to 1 as RGBA bytes from dark to bright, transparent where they are NaN."""
    return np.asarray(colormaps["viridis"](shares, bytes=True))


def map_image(layout: MapLayout, name: str, longest: int) -> np.ndarray:
    """A map in its classes' colours, or shaded if it has none. Nodata is transparent."""
    step = overview_step(layout.shape, longest)
    colors = {one.value: one.color for one in layout.result.classes(name)}
    image = np.zeros((*(-(-side // step) for side in layout.shape), 4), np.uint8)
    side = max((_PLACED_WINDOW if layout.sources else _STORED_WINDOW) // step, 1) * step
    for at in Grid.of_tiles(layout.shape, (side, side)):
        values = layout.read(name, at)[::step, ::step]
        part = shade(values) if name in CONTINUOUS_MAPS else colorize(values, colors)
        if layout.min_confidence is not None:
            has_data = replace(layout, derived={}).read(name, at)[::step, ::step] > 0
            part[has_data & (values == 0)] = (*rgb(UNCLASSIFIED.color), 255)
        image[Window(at.row // step, at.col // step, *values.shape).slices] = part
    return north_up(image, layout.georeference)
