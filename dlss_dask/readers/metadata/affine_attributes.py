"""The grid that STAC's projection fields state, and stackstac's coordinates of pixel corners."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dlss_dask.readers.metadata.attributes import get_attribute, numbers_in

Transform = tuple[float, ...]
Spacing = tuple[float, float]
"""The step and the outer edge of an axis, if its coordinates are taken for centres."""
_TOLERANCE = 0.01
"""In pixels."""


def stated_crs(attrs: Mapping[str, Any]) -> Any:
    """The CRS in STAC's fields, or in the root of an EOPF product."""
    other = attrs.get("other_metadata")
    eopf = get_attribute(other, "horizontal_crs_code") if isinstance(other, Mapping) else None
    return get_attribute(attrs, "proj:code", "proj:epsg", "proj:wkt2") or eopf


def _transform(value: Any) -> Transform | None:
    numbers = numbers_in(value[:6] if hasattr(value, "determinant") else value)
    if len(numbers) not in (6, 9) or not np.isfinite(numbers).all():
        return None
    a, b, _, d, e, _ = numbers[:6]
    return tuple(numbers[:6]) if a * e != b * d else None


def stated_transform(attrs: Mapping[str, Any], shape: tuple[int, int]) -> Transform | None:
    """The transform of an array without coordinates, unless its shape shows that it was cut."""
    spec = attrs.get("spec")
    whole = getattr(spec, "shape", None) or get_attribute(attrs, "proj:shape", "spatial:shape")
    if whole is not None and numbers_in(whole) != list(shape):
        return None
    stated = get_attribute(attrs, "proj:transform", "spatial:transform")
    return _transform(getattr(spec, "transform", stated))


def _are_corners(spacing: Spacing, count: int, size: float, origin: float) -> list[bool] | None:
    """What an axis may hold, the likeliest first, given the pixels that it was made from.

    Slices, strides and `coarsen` keep the attributes. After a step of an even number of pixels,
    the means of corners lie where centres would, and the reverse. None if it is another grid.
    """
    step, edge = spacing
    first = min((edge + step * (index + 0.5) - origin) / size for index in (0, count - 1))
    stride = round(abs(step / size))

    def at(place: float, period: float) -> bool:
        return abs(math.remainder(first - place, period)) < _TOLERANCE

    if abs(abs(step / size) - stride) > _TOLERANCE or not stride or not at(0, 0.5):
        return None
    if stride % 2:
        return [at(0, 1)]
    centres = at(stride / 2, stride) or (stride > 2 and at(0.5, stride))
    return [not centres, centres]


def corner_shift(
    attrs: Mapping[str, Any], across: Spacing, down: Spacing, shape: tuple[int, int], marked: bool
) -> tuple[tuple[float, float], str | None]:
    """What turns x and y into pixel centres, and a note if that had to be assumed.

    `marked` says that the array has stackstac's `epsg` coordinate, which outlasts its attributes.
    """
    stated = _transform(getattr(attrs.get("spec"), "transform", attrs.get("transform")))
    snapped = (abs(across[0]), 0, 0, 0, -abs(down[0]), 0)  # stackstac's grid, by default
    a, b, c, d, e, f = stated or snapped
    if b or d or not (stated or marked):
        return (0, 0), None
    x, y = _are_corners(across, shape[1], a, c), _are_corners(down, shape[0], e, f)
    if not (x and y):
        return (0, 0), None
    sure = {own[0] for own in (x, y) if len(own) == 1}
    if not (sure or marked or "spec" in attrs):
        return (0, 0), None
    corners = all(sure) if sure else x[0] or y[0]
    note = (
        f"The coordinates are taken for pixel {'corners' if corners else 'centres'}, which the "
        "array no longer shows. If the map is shifted, select with --window from the array as "
        "stackstac made it."
    )
    assumed = not sure or (corners and not stated)
    return (a / 2, e / 2) if corners else (0, 0), note if assumed else None
