"""Reads ENVI's regions of interest (ROIs), from its XML and from the text that it exports."""

import re
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import shapely

from dlss_dask.errors import InputError
from dlss_dask.labels.files.categories import Category, category, value_key
from dlss_dask.labels.files.records import (
    MALFORMED_SHAPE,
    Picture,
    Record,
    Records,
    one_crs,
    vertices,
)
from dlss_dask.labels.rasterize import covered_pixels
from dlss_dask.store.answers.areas import Area

_AS_XML = "Save the regions from ENVI as XML."
_FACT = re.compile(r'(?i)"?[;:]\s*(ROI name|ROI rgb value|ROI npts|File Dimension)s?\s*:(.*)')
_HEADING = re.compile(r"(?i)(?:(?:file|map) )?[^\s,;\"]+")


def _regions(
    name: str, records: list[Record], colors: list[tuple[Any, Any]], **rest: Any
) -> Records:
    styles: dict[str, Category] = {value_key(n): category("", c) for n, c in reversed(colors)}
    if not records:
        raise InputError(f"{name} has no region with any pixel. Draw some.")
    return Records(name, ["label"], records, True, categories={"label": styles}, **rest)


def _pixels(xy: np.ndarray, picture: Picture) -> Area:
    """From columns and rows that count from 0."""
    height, width = picture.shape or (2**31, 2**31)
    if not ((xy >= 0) & (xy < (width, height))).all():
        raise InputError(
            "it has pixels beyond the image that it was drawn on, as when ENVI adds a subset's "
            "offset; export it as a Shapefile or a classification image"
        )
    return covered_pixels([Area.of_pixels(np.floor(xy[:, ::-1]))])


def _numbers(element: Element) -> np.ndarray:
    return vertices((element.text or "").replace(",", " ").split())


def _shapes(parent: Element) -> Iterator[Any]:
    for part in parent:
        lists = part.findall("Coordinates")
        if part.tag == "Polygon":
            (outer,) = map(_numbers, part.findall("Exterior//Coordinates"))
            yield shapely.Polygon(outer, list(map(_numbers, part.findall("Interior//Coordinates"))))
        elif part.tag in ("Point", "MultiPoint") and lists:
            yield from map(shapely.MultiPoint, map(_numbers, lists))
        elif part.tag in ("LineString", "Polyline") and lists:
            yield from map(shapely.LineString, map(_numbers, lists))
        elif part.tag == "Coordinates":
            raise InputError(f"a {parent.tag:.40} is not read; export the region as a Shapefile")
        else:
            yield from _shapes(part)


def _pixel_grid(root: Element, name: str) -> Picture:
    """The image that lists of pixels belong to."""
    grids = {" ".join(one.itertext()).strip() for one in root.iterfind(".//PixelDef/SpatialRef")}
    if len(grids) > 1:
        raise InputError(f"{name} has pixels of several images. Save each image's regions apart.")
    text = "".join(grids)
    dims = re.search(r"dims=(\d+),(\d+)", text)
    tie = re.search("tiePoint=" + ",".join([r"(-?[\d.]+(?:[eE][-+]?\d+)?)"] * 4), text)
    anchor = tuple(map(float, tie.groups())) if tie else None
    return Picture((int(dims[2]), int(dims[1])) if dims else None, anchor=anchor)


def read_roi_xml(root: Element, name: str, field: str | None) -> Records:
    """Geometries are in their CRS, or in pixels if that is "none"."""
    records, systems, picture = [], set(), _pixel_grid(root, name)
    for number, region in enumerate(root.iter("Region"), 1):
        for part in (one for one in region if one.tag.endswith("Def")):
            record = Record(f"region {number}", {"label": region.get("name")}, in_pixels=True)
            try:
                if part.tag == "GeometryDef":
                    shape = shapely.GeometryCollection(list(_shapes(part)))
                    if (crs := (part.findtext("CoordSysStr") or "").strip()).lower() != "none":
                        systems.add(crs or None)
                        record = record._replace(in_pixels=False)
                elif part.tag == "PixelDef":
                    lists = [_numbers(one) for one in part.iter("Coordinates")]
                    shape = _pixels(np.concatenate(lists), picture)
                else:
                    raise InputError(
                        f"a {part.tag:.40} has no pixels of its own; convert it to pixels in ENVI"
                    )
                records.append(record._replace(geometry=shape))
            except InputError as error:
                records.append(record._replace(problem=str(error)))
            except (ValueError, shapely.errors.ShapelyError):
                records.append(record._replace(problem=MALFORMED_SHAPE))
    colors = [(region.get("name"), region.get("color")) for region in root.iter("Region")]
    return _regions(name, records, colors, crs=one_crs(systems, name), field=field, picture=picture)


def _parts_of_text(text: str) -> tuple[dict[str, list[str]], list[str], list[list[str]]]:
    """What the comments state, the columns' names, and each pixel's cells."""
    facts: dict[str, list[str]] = {}
    columns: list[str] = []
    rows = []
    for line in map(str.strip, re.split(r"[\r\n]+", text.rstrip("\x1a"))):
        if fact := _FACT.fullmatch(line):
            facts.setdefault(fact[1].lower(), []).append(fact[2].strip(' \t,;"'))
        elif re.match(r"[-\d]", line):
            rows.append(re.split(r"\s*[,;]\s*|\s+", line, maxsplit=8)[:8])
        elif {"x", "file x"} & {*(names := _HEADING.findall(" ".join(line.lower().split())))}:
            columns = columns if rows or "y" not in " ".join(names) else names
    return facts, columns, rows


def _column_pair(columns: list[str], rows: list[list[str]], kind: str) -> np.ndarray:
    x, y = columns.index(f"{kind}x"), columns.index(f"{kind}y")
    return vertices([(row[x], row[y]) for row in rows])


def read_roi_text(text: str, name: str, field: str | None) -> Records:
    """X and Y count from 1. Whether File X and File Y do must show in the file."""
    facts, columns, rows = _parts_of_text(text)
    kind = "file " if "file x" in columns else ""
    if f"{kind}x" not in columns:
        raise InputError(
            f"{name} has no columns X and Y. Export the regions with their pixel locations."
        )
    labels, counts = facts.get("roi name", []), facts.get("roi npts", [])
    sizes = [int(count) for count in counts if count.isdecimal()]
    if not len(labels) == len(counts) == len(sizes) or sum(sizes) != len(rows):
        raise InputError(
            f"{name} lists {len(rows):,} pixels, but its header states {sum(sizes):,} for "
            f"{len(labels)} regions. Export it again."
        )
    if not rows:
        return _regions(name, [], [])
    try:
        xy = _column_pair(columns, rows, kind)
        place = _column_pair(columns, rows[:1], "map ")[0] if "map x" in columns else None
        if (xy % 1).any() and not kind:
            raise ValueError
    except (ValueError, IndexError):
        raise InputError(f"{name} has lines whose X and Y are no pixel. {_AS_XML}") from None
    dims = re.match(r"(\d+)\s*x\s*(\d+)", facts.get("file dimension", [""])[0])
    shape = (int(dims[2]), int(dims[1])) if dims else None
    from_zero = bool(kind and (xy < 1).any())
    unsure = bool(kind) and not from_zero and not (shape and (xy >= shape[::-1]).any())
    xy = np.floor(xy) - (not from_zero)
    picture = Picture(shape, anchor=None if place is None else (*xy[0], *place), unsure=unsure)
    records = []
    for number, own in enumerate(np.split(xy, np.cumsum(sizes)[:-1])):
        record = Record(f"region {number + 1}", {"label": labels[number]}, in_pixels=True)
        try:
            records += [record._replace(geometry=_pixels(own, picture))] if len(own) else []
        except InputError as error:
            records.append(record._replace(problem=str(error)))
    colors = facts.get("roi rgb value", [])
    paired = list(zip(labels, colors, strict=True)) if len(colors) == len(labels) else []
    return _regions(name, records, paired, field=field, picture=picture)
