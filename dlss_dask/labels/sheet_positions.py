"""The pixel that a line of a sheet means, checked against all else that the line says."""

import logging
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from dlss_dask.active.class_names import whole_number
from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.labels.files.records import DEGREES, MAP, PIXEL, Records, cell_text
from dlss_dask.labels.reprojection import WGS84, MapToPixel
from dlss_dask.store.answers.replay import Pixel
from dlss_dask.tiling import Shape

log = logging.getLogger("dlss_dask")

_Pair = tuple[str, str]
_CORNERS = np.array([[0, 0], [-1, -1], [-1, 1], [1, -1], [1, 1]])
"""A position, and the corners of the box within which it may have lain before rounding."""


class _Position(NamedTuple):
    """A fractional (row, col): as written, and the least and most that round to that."""

    at: list[float]
    low: list[float]
    high: list[float]
    swapped: bool
    """Whether the two coordinates would lie in the scene if they changed places."""

    @property
    def pixel(self) -> Pixel:
        return math.floor(self.at[0]), math.floor(self.at[1])

    @property
    def uncertainty(self) -> float:
        """How many pixels rounding may have moved it."""
        return max(high - low for low, high in zip(self.low, self.high, strict=True)) / 2

    def allows(self, pixel: Pixel) -> bool:
        return all(a - 1 <= n <= b for a, n, b in zip(self.low, pixel, self.high, strict=True))


def _number(text: str) -> tuple[float, float]:
    """A coordinate and half of its last digit, with either decimal mark and any grouping."""
    text = re.sub(r"[\s'’°]", "", text).replace("−", "-")
    if side := re.fullmatch(r"([\d.,]+)([NESW])", text):
        text = "-" * (side[2] in "SW") + side[1]
    if grouped := re.fullmatch(r"([-+]?\d{1,3}([.,])\d{3}(?:\2\d{3})*)((?!\2)[.,]\d+)?", text):
        whole, mark, decimals = grouped.groups("")
        text = whole.replace(mark, "") + decimals if decimals or whole.count(mark) > 1 else text
    if not re.fullmatch(r"[-+]?(\d{1,20}[.,]?|[.,]\d)\d{0,30}([eE][-+]?\d\d?)?", text):
        raise ValueError
    number = Decimal(text.replace(",", "."))
    return float(number), 10.0 ** int(number.as_tuple().exponent) / 2


def _texts(cells: Mapping[str, Any], pair: _Pair) -> list[str]:
    return [cell_text(cells.get(name)) for name in pair]


def stated_pixel(cells: Mapping[str, Any]) -> Pixel:
    """The pixel in the columns row and col."""
    texts = _texts(cells, PIXEL)
    row, col = map(whole_number, texts)
    if row is None or col is None:
        raise InputError(
            f"row and col must be whole numbers; got {texts[0]!r:.40}, {texts[1]!r:.40}"
        )
    return row, col


class SheetPositions:
    """The coordinates of a sheet, projected all at once."""

    def __init__(self, sheet: Records, georef: Georeference | None, shape: Shape) -> None:
        self._sheet, self._georef, self._shape = sheet, georef, shape
        self._spots = {pair: self._project(pair) for pair in (MAP, DEGREES) if sheet.has(*pair)}

    def _project(self, pair: _Pair) -> dict[int, _Position]:
        numbers = {}
        for index, record in enumerate(self._sheet.records):
            with suppress(ValueError):
                numbers[index] = [_number(text) for text in _texts(record.cells, pair)]
        georef = self._georef or Georeference(None, (1, 0, 0, 0, 1, 0))
        if not numbers or (pair == DEGREES and not georef.crs):
            return {}
        xy, half = np.array(list(numbers.values())).transpose(2, 0, 1)
        to_pixel = MapToPixel(georef, self._shape, WGS84 if pair == DEGREES else None)
        if pair == MAP and georef.crs and not to_pixel.inside(to_pixel.pixels(xy)).any():
            degrees = MapToPixel(georef, self._shape, WGS84)
            if np.abs(xy).max() <= 360 and degrees.inside(degrees.pixels(xy)).any():
                log.info("x and y in %s were read as longitude and latitude.", self._sheet.name)
                to_pixel = degrees
        boxes = to_pixel.pixels(xy[:, None] + half[:, None] * _CORNERS)
        swapped = to_pixel.inside(to_pixel.pixels(xy[:, ::-1])) & ~to_pixel.inside(boxes[:, 0])
        boxes = np.nan_to_num(boxes[..., ::-1], nan=-(2**31))
        columns = (boxes[:, 0], boxes.min(axis=1), boxes.max(axis=1), swapped)
        spots = dict(zip(numbers, map(_Position, *(c.tolist() for c in columns)), strict=True))
        uncertainty = min(spot.uncertainty for spot in spots.values())
        if uncertainty > 1 and not self._sheet.has(*PIXEL):
            log.warning(
                "%s and %s in %s have so few digits that they may be %.0f pixels off.",
                *(*pair, self._sheet.name, uncertainty),
            )
        return spots

    def _spot(self, index: int, pair: _Pair, pixel: Pixel | None) -> _Position:
        """A line's coordinates. `pixel` is where its other columns put it."""
        spot, names = self._spots[pair].get(index), " and ".join(pair)
        lacking = "georeference" if not self._georef else "CRS"
        unplaced = not self._georef or (pair == DEGREES and not self._georef.crs)
        if unplaced and not pixel:
            raise InputError(f"the scene has no {lacking} to place {names} by; give row and col")
        if unplaced and not (spot and pixel and spot.allows(pixel)):  # x and y may repeat them
            raise InputError(
                f"it has {names}, but the scene has no {lacking}, so the sheet may be for another "
                f"scene; if not, remove {names}"
            )
        texts = _texts(self._sheet.records[index].cells, pair)
        if spot is None:
            raise InputError(f"{names} are no position: {texts[0]!r:.40}, {texts[1]!r:.40}")
        if spot.swapped and not (pixel and spot.allows(pixel)):
            raise InputError(f"{names} lie outside the scene, and seem to be swapped")
        grouped = [text for text in texts if re.fullmatch(r"-?\d{1,3}[.,]\d{3}", text)]
        if grouped and not pixel and max(abs(_number(text)[0]) for text in texts) >= 1000:
            (row, col), (height, width) = spot.pixel, self._shape
            if not (0 <= row < height and 0 <= col < width):
                raise InputError(f"{grouped[0]} may be in thousands; write it without a separator")
        if not pixel and spot.uncertainty > 1 and "e+" in "".join(texts).lower():
            raise InputError(f"{names} are rounded to {', '.join(texts)}; save all their digits")
        return spot

    def pixel(self, index: int) -> tuple[Pixel, bool]:
        """A line's pixel, and whether it has coordinates."""
        cells = self._sheet.records[index].cells
        pairs = [pair for pair in self._spots if any(_texts(cells, pair))]
        pixel = stated_pixel(cells) if any(_texts(cells, PIXEL)) or not pairs else None
        first = PIXEL if pixel else pairs[0]
        for pair in pairs:
            spot = self._spot(index, pair, pixel)
            if pixel and not spot.allows(pixel):
                raise InputError(
                    f"{' and '.join(first)} say pixel {pixel}, but {' and '.join(pair)} say "
                    f"{spot.pixel}; the sheet may be for another scene; if not, clear one pair"
                )
            pixel = pixel or spot.pixel
        assert pixel is not None
        return pixel, bool(pairs)
