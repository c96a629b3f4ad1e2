"""Reads what was drawn on a picture of the scene, from LabelMe's and COCO's JSON."""

import base64
import io
import logging
from collections.abc import Callable, Sequence
from pathlib import PureWindowsPath
from typing import Any

import numpy as np
import shapely

from dlss_dask.errors import InputError
from dlss_dask.labels.files.categories import category, value_key
from dlss_dask.labels.files.documents import MALFORMED
from dlss_dask.labels.files.ogr_features import check_feature_count
from dlss_dask.labels.files.records import (
    MALFORMED_SHAPE,
    Picture,
    Record,
    Records,
    chosen_layer,
    vertices,
)
from dlss_dask.store.answers.areas import Area
from dlss_dask.tiling import Shape

log = logging.getLogger("dlss_dask")

_MAX_PIXELS = 2**28
"""Of a picture with masks, which are unpacked one at a time."""
_NO_CLASS = ("_background_", "__ignore__")
"""LabelMe's labels for what is cut out of the shapes before them."""


def _record(place: str, cells: dict[str, Any], draw: Callable[..., Any], *given: Any) -> Record:
    try:
        erases = cells["label"] in _NO_CLASS
        return Record(place, cells, "", draw(*given), in_pixels=True, erases=erases)
    except InputError as error:
        return Record(place, cells, str(error))
    except (*MALFORMED, OSError, shapely.errors.ShapelyError):
        return Record(place, cells, MALFORMED_SHAPE)


def _size(height: Any, width: Any) -> Shape | None:
    shape = (int(height or 0), int(width or 0))
    return shape if min(shape) > 0 else None


def _labelme_shape(shape: dict[str, Any]) -> Any:
    kind, points = shape.get("shape_type") or "polygon", vertices(shape["points"])
    if kind in ("polygon", "oriented_rectangle", "rotation"):
        return shapely.Polygon(points)
    if kind == "rectangle" and len(points) in (2, 4):
        return shapely.box(*points.min(axis=0), *points.max(axis=0))
    if kind == "circle":
        centre, rim = points
        return shapely.Point(centre).buffer(np.hypot(*(rim - centre)), quad_segs=64)
    if kind in ("line", "linestrip"):
        return shapely.LineString(points)
    if kind == "point":
        return shapely.MultiPoint(points)
    if kind == "mask":  # a PNG of the box between the two points
        from PIL import Image

        with Image.open(io.BytesIO(base64.b64decode(shape["mask"])), formats=["PNG"]) as mask:
            left, top = points.min(axis=0).astype(int)
            return Area.of_mask(np.asarray(mask.convert("L")), top, left)
    raise InputError(f"a shape of the type {kind!r:.40} is not read; draw it as a polygon")


def read_labelme(document: dict[str, Any], name: str, field: str | None) -> Records:
    check_feature_count(len(document["shapes"]), name)
    columns = ["label", "group_id", "description"]
    records = [
        _record(f"shape {n}", {key: shape.get(key) for key in columns}, _labelme_shape, shape)
        for n, shape in enumerate(document["shapes"], 1)
    ]
    size = _size(document.get("imageHeight"), document.get("imageWidth"))
    return Records(name, columns, records, True, field=field, picture=Picture(size, scalable=True))


def _unpacked_counts(text: str) -> list[int]:
    """Signed numbers in digits of five bits. From the fourth on, each adds to the one two back."""
    counts: list[int] = []
    number = bits = 0
    for digit in (ord(char) - ord("0") for char in text):
        if not 0 <= digit < 64 or bits > 60:
            raise ValueError
        number, bits = number | (digit % 32) << bits, bits + 5
        if digit < 32:
            number -= (digit >= 16) << bits
            counts.append(number + (counts[-2] if len(counts) > 2 else 0))
            number = bits = 0
    return counts


def _run_length_mask(mask: dict[str, Any], size: Shape | None) -> Area:
    """Runs go down the columns, and begin with those outside."""
    (height, width), given = mask["size"], mask["counts"]
    counts = np.array(_unpacked_counts(given) if isinstance(given, str) else given, np.int64)
    if (height, width) != size or counts.sum() != height * width or counts.min() < 0:
        raise InputError("its mask does not have the size of its image")
    if height * width > _MAX_PIXELS:
        raise InputError(f"its mask is over the limit of {_MAX_PIXELS:,} pixels; use polygons")
    left, counts[0] = divmod(counts[0], height)
    if len(counts) % 2:
        counts[-1] %= height
    inside = np.repeat(np.arange(len(counts)) % 2 == 1, counts)
    return Area.of_mask(inside.reshape(-1, height).T, 0, left)


def _coco_shape(annotation: dict[str, Any], size: Shape | None, classes: dict[Any, Any]) -> Any:
    if str(annotation["category_id"]) not in classes:
        raise InputError("its category_id is not among the file's categories")
    if isinstance(outline := annotation.get("segmentation"), dict):
        return _run_length_mask(outline, size)
    if not outline:
        corner, sides = vertices(annotation["bbox"])
        if (annotation.get("attributes") or {}).get("rotation"):
            raise InputError("it is a rotated box; draw it as a polygon")
        return shapely.box(*corner, *(corner + sides))
    parts = outline if isinstance(outline[0], list) else [outline]
    return shapely.MultiPolygon([shapely.Polygon(vertices(part)) for part in parts])


def _chosen_image(
    images: Sequence[dict[str, Any]], name: str, field: str | None, scene: str
) -> tuple[dict[str, Any], str | None]:
    """The only one, the one that `field` names, or the one that is named as the scene is."""
    names = [str(image.get("file_name") or image["id"]) for image in images]
    if len(set(names)) < len(names):
        names = [str(image["id"]) for image in images]
    alike = [n for n in names if PureWindowsPath(n).stem == PureWindowsPath(scene).stem]
    named = any(field and field.startswith(f"{one}:") for one in names)
    chosen, field = chosen_layer(names if named or not alike else alike, field, name, "image")
    if len(names) > 1 and not named:
        log.info("Of the images in %s, %s has the scene's name, and was read.", name, chosen)
    return images[names.index(chosen)], field


def read_coco(document: dict[str, Any], name: str, field: str | None, scene: str) -> Records:
    """The annotations of one image. `scene` is the name of the scene's file."""
    image, field = _chosen_image(document["images"], name, field, scene)
    size = _size(image.get("height"), image.get("width"))
    classes = {str(one["id"]): one for one in document["categories"]}
    own = [one for one in document["annotations"] if str(one["image_id"]) == str(image["id"])]
    check_feature_count(len(own), name)
    if not own:
        raise InputError(f"{name} has no annotation of {image.get('file_name')}. Draw some.")
    if boxes := sum(not one.get("segmentation") for one in own):
        log.warning("%d annotation(s) in %s are only boxes, and were taken whole.", boxes, name)
    columns, records = ["label", "supercategory", "category_id"], []
    for number, one in enumerate(own, 1):
        kind = classes.get(str(one.get("category_id")), {})
        cells = dict(zip(columns, map(kind.get, ("name", "supercategory", "id")), strict=True))
        place = f"annotation {one.get('id', number)}"
        records.append(_record(place, cells, _coco_shape, one, size, classes))
    colors = {value_key(c.get("name")): category("", c.get("color")) for c in classes.values()}
    found = {"field": field, "picture": Picture(size, scalable=True)}
    return Records(name, columns, records, True, categories={"label": colors}, **found)  # type: ignore[arg-type]
