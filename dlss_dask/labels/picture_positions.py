"""Moves what was drawn on a picture of the scene into the columns and rows of a store's maps."""

import logging
from typing import Any, NamedTuple

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.labels.files.records import Picture, Records
from dlss_dask.labels.reprojection import MapToPixel
from dlss_dask.readers.cube import Cube
from dlss_dask.store.answers.areas import Area
from dlss_dask.store.result import Result
from dlss_dask.tiling import Shape, Window

log = logging.getLogger("dlss_dask")

_ROUNDING = 0.01
"""ENVI writes map coordinates with two decimals."""


class SceneFrame(NamedTuple):
    """The part of its input that a scene is."""

    window: Window
    whole: Shape
    name: str = ""

    @classmethod
    def of(cls, scene: Result | Cube) -> "SceneFrame":
        if isinstance(scene, Cube):
            return cls(scene.window, scene.stored_shape[:2], scene.name)
        height, width, _ = scene.attrs["input_shape"]
        return cls(scene.window, (height, width), str(scene.attrs.get("input", "")))


def _is_resized(picture: Shape, scene: Shape) -> bool:
    """Whether the proportions agree to a pixel. Squares prove nothing, as any tile is one."""
    small, large = sorted([picture, scene])
    alike = abs(small[0] * large[1] - small[1] * large[0]) <= max(large)
    return alike and scene[0] != scene[1] and picture[0] != picture[1]


def _shown_part(picture: Picture, frame: SceneFrame, name: str) -> Window:
    """What the picture shows, in the rows and columns of the maps."""
    window = frame.window
    parts = dict.fromkeys(
        [Window(-window.row, -window.col, *frame.whole), Window(0, 0, *window.shape)]
    )
    if picture.shape is None:
        return next(iter(parts))
    if same := [part for part in parts if part.shape == picture.shape]:
        return same[0]
    sizes = "{} was drawn on an image of {}×{}, and the scene has {}×{}"
    sizes = sizes.format(name, *picture.shape, *frame.whole)
    resized = [part for part in parts if _is_resized(picture.shape, part.shape)]
    if picture.scalable and len(resized) == 1:
        log.warning("%s. The proportions agree, so it was taken as a resized view.", sizes)
        return resized[0]
    turned = " It may be rotated." if picture.shape[::-1] == frame.whole else ""
    raise InputError(
        f"{sizes}, so its pixels cannot be placed.{turned} Check that it is for this scene. Draw "
        "on an image of the scene's size, or give a vector file in map coordinates."
    )


def _offset(picture: Picture, part: Window, georef: Georeference | None, name: str) -> int:
    """What must be added to the picture's rows and columns. Map coordinates must agree."""
    if picture.anchor and georef:
        col, row, x, y = picture.anchor
        spots = MapToPixel(georef, part.shape).pixels(np.add.outer([0, _ROUNDING], [x, y]))
        miss, slack = spots[0] - (col + part.col, row + part.row), np.ptp(spots, axis=0).max()
        if not np.abs(miss).max() <= 2 + slack:
            raise InputError(
                f"The map coordinates in {name} do not agree with its pixels on this scene. Check "
                "that it is for this scene, or export the regions as a Shapefile."
            )
        steps = set(np.floor(miss + 0.25).tolist())  # they are a pixel's corner or its centre
        if picture.unsure and slack < 0.25 and steps in ({0}, {1}):
            return int(steps.pop())
    if picture.unsure:
        raise InputError(
            f"Nothing in {name} shows whether File X and File Y count from 0 or from 1. Save the "
            "regions from ENVI as XML."
        )
    return 0


def place_drawings(file: Records, georef: Georeference | None, frame: SceneFrame) -> dict[int, Any]:
    """The geometry or `Area` of each record that is in pixels, by its index."""
    import shapely

    drawn = {n: r.geometry for n, r in enumerate(file.records) if r.in_pixels and not r.problem}
    if not (drawn and (picture := file.picture)):
        return {}
    part = _shown_part(picture, frame, file.name)
    top, left = np.add(part[:2], _offset(picture, part, georef, file.name)).tolist()
    scale = np.divide(part.shape, picture.shape or part.shape)[::-1]
    for index, one in drawn.items():
        if isinstance(one, Area) and (scale == 1).all():
            drawn[index] = one.shifted(top, left).within(Window(0, 0, *frame.window.shape))
            continue
        if isinstance(one, Area):
            rows, cols, lengths = one.runs.T
            one = shapely.union_all(shapely.box(cols, rows, cols + lengths, rows + 1))
        drawn[index] = shapely.transform(one, lambda xy: xy * scale + (left, top))
    return drawn
