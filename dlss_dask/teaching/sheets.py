"""Query sheets, as CSV and GeoJSON, and reading them back however a spreadsheet saved them."""

import csv
import io
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from dlss_dask.active.class_names import whole_number
from dlss_dask.errors import InputError
from dlss_dask.readers.decoding import decode
from dlss_dask.store.answers import Pixel
from dlss_dask.store.georeference import Georeference
from dlss_dask.store.location import Location
from dlss_dask.store.user_files import FORMULA_STARTS, write_csv, write_file

MAX_SHEET_BYTES = 20 * 2**20
_DELIMITERS = ",;\t|"
_ALIASES = {"column": "col"}


class Row(NamedTuple):
    """One entry of a sheet, not yet checked."""

    place: str
    """Where it is, for messages."""
    cells: Mapping[str, Any]
    problem: str = ""


def write_sheet(
    target: Location, pixels: Sequence[Pixel], place: Georeference | None, draw: str | None = None
) -> None:
    """A CSV with an empty `label` to fill in, any map coordinates, and a validation draw's id."""
    extra = {"draw": draw} if draw else {}
    rows = [
        [row, col, "", *(place.centre(row, col) if place else ()), *extra.values()]
        for row, col in pixels
    ]
    header = ["row", "col", "label", *("xy" if place else ""), *extra]
    write_csv(target.url, header, rows, target.options)


def write_geojson(
    target: Location, pixels: Sequence[Pixel], place: Georeference, draw: str | None = None
) -> None:
    """The same as points in longitude and latitude, as GeoJSON requires."""
    extra = {"draw": draw} if draw else {}
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": place.longitude_latitude(row, col)},
            "properties": {"row": row, "col": col, "label": "", **extra},
        }
        for row, col in pixels
    ]
    content = json.dumps({"type": "FeatureCollection", "features": features}, indent=1)
    write_file(target.url, content.encode(), target.options)


def _column(cell: object) -> str:
    name = str(cell).strip(" \t\xa0\ufeff#\"'").casefold()
    return _ALIASES.get(name, name)


def _unguarded(cell: str) -> str:
    """Undo the apostrophe that keeps a spreadsheet from running a cell."""
    guarded = cell.startswith("'") and cell.lstrip("'").startswith(FORMULA_STARTS)
    return cell[1:] if guarded else cell


def _csv_rows(text: str, source: Location) -> Iterator[Row]:
    lines = io.StringIO(text.rstrip("\x1a"), newline="").readlines()
    for first, line in enumerate(lines[:100]):
        for delimiter in _DELIMITERS:
            header = [_column(cell) for cell in next(csv.reader([line], delimiter=delimiter), [])]
            if "label" in header and ({"row", "col"} <= {*header} or {"x", "y"} <= {*header}):
                if twice := [n for n in ("row", "col", "label", "x", "y") if header.count(n) > 1]:
                    raise InputError(f"{source} has two columns named {twice[0]}. Remove one.")
                yield from _body(lines, first, delimiter, header)
                return
    raise InputError(f"{source} has no header line with the columns row, col and label.")


def _body(lines: list[str], first: int, delimiter: str, header: list[str]) -> Iterator[Row]:
    reader = csv.reader(lines[first + 1 :], delimiter=delimiter, skipinitialspace=True)
    start = first + 2
    for cells in reader:
        place, cells = f"line {start}", [_unguarded(cell.strip()) for cell in cells]
        start = first + 2 + reader.line_num
        named = dict(zip(header, cells, strict=False))
        if not any(cells) or list(map(_column, cells)) == header:
            continue
        if any(cells[len(header) :]):
            yield Row(
                place, named, f"more cells than columns; quote a label that holds {delimiter!r}"
            )
        elif re.search(r"[\r\n]", named.get("label", "")):
            yield Row(place, named, "the label runs over several lines; check its quotation marks")
        else:
            yield Row(place, named)


def _geojson_rows(text: str, source: Location) -> Iterator[Row]:
    try:
        collection = json.loads(text)
        crs = collection.get("crs", {}).get("properties", {}).get("name", "OGC:CRS84")
        for number, feature in enumerate(collection["features"], 1):
            cells = {_column(name): value for name, value in feature["properties"].items()}
            if (feature.get("geometry") or {}).get("type") == "Point":
                x, y = feature["geometry"]["coordinates"][:2]
                cells |= {"x": x, "y": y, "crs": crs}
            yield Row(
                f"feature {number}", cells, "" if "label" in cells else "it has no label field"
            )
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{source} is not a GeoJSON collection of points: {error}.") from None


def read_sheet(source: Location) -> list[Row]:
    """The entries of a CSV or GeoJSON sheet."""
    if not source.is_file():
        raise InputError(f"{source} does not exist. Check the path.")
    if source.size() > MAX_SHEET_BYTES:
        raise InputError(f"{source} is larger than a sheet's limit of {MAX_SHEET_BYTES >> 20} MiB.")
    content = source.read()
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{source} is a spreadsheet's own file. Save it as CSV.")
    text = decode(content, source)
    try:
        return list((_geojson_rows if text.lstrip().startswith("{") else _csv_rows)(text, source))
    except csv.Error as error:
        raise InputError(f"Cannot read {source} as CSV: {error}.") from None


def pixel_of(cells: Mapping[str, Any], place: Georeference | None) -> Pixel:
    """An entry's pixel: its row and col or, if both are blank, the one at its map coordinates."""
    texts = {n: "" if cells.get(n) is None else str(cells[n]) for n in ("row", "col", "x", "y")}
    if not (texts["row"] or texts["col"]) and texts["x"] and place:
        try:
            x, y = (float(texts[name].replace(",", ".")) for name in "xy")
            row, col = place.position(x, y, cells.get("crs"))
            return math.floor(row), math.floor(col)
        except (ValueError, OverflowError):
            raise InputError(f"x and y are no position: {texts['x']!r}, {texts['y']!r}") from None
    top, left = whole_number(texts["row"]), whole_number(texts["col"])
    if top is None or left is None:
        raise InputError(
            f"row and col must be whole numbers; got {texts['row']!r}, {texts['col']!r}"
        )
    return top, left
