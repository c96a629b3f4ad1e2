"""The names that a raster's files give to its values."""

import math
import re
from contextlib import suppress
from typing import NamedTuple
from xml.etree.ElementTree import Element

from dlss_dask.errors import InputError
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.images import envi_header
from dlss_dask.readers.images.gdal import GdalRaster
from dlss_dask.readers.images.gdal_access import open_dataset
from dlss_dask.readers.products.provider_xml import parse_xml

_GENERIC, _NAME, _LEAST, _MOST, _VALUE = "0", "2", "3", "4", "5"
"""GDAL's GFU_Generic, GFU_Name, GFU_Min, GFU_Max and GFU_MinMax: the usages of columns."""
_TEXT = "2"
"""GDAL's GFT_String."""
_NAME_COLUMN = re.compile(r"(?i)(class|category|label)?[_ ]?(names?)?")
_VALUE_COLUMNS = (
    "values?",
    "(class|category|pixel|raster|grid)[_ ]?(value|code|id)|dn",
    "id",
    "code|class|category",
)
"""The likeliest first."""
_NO_VALUES = re.compile(
    r"(?i).*(count|histogram|area|pixels).*|red|green|blue|[rgb]|alpha|opacity|(o|f|object|row)_?id_?"
)
_WHOLE = re.compile(r"\s*-?\d{1,18}(\.0*)?\s*")
_WIDEST_RANGE = _MOST_COLUMNS = 256


class _Column(NamedTuple):
    name: str
    type: str | None
    usage: str | None
    cells: list[str]


def _columns(table: Element) -> list[_Column]:
    rows = [[cell.text or "" for cell in row] for row in table.findall("Row")]
    return [
        _Column(
            field.findtext("Name") or "-",
            field.findtext("Type"),
            field.findtext("Usage") or _GENERIC,
            [row[at] if at < len(row) else "" for row in rows],
        )
        for at, field in enumerate(table.findall("FieldDefn")[:_MOST_COLUMNS])
    ]


def _value_column(columns: list[_Column]) -> _Column | None:
    """By its usage, else by its name, else the first if it holds whole numbers, as in terra."""
    found = [one for usage in (_VALUE, _LEAST) for one in columns if one.usage == usage]
    whole = [one for one in columns if any(map(_WHOLE.fullmatch, one.cells))]
    found += [c for name in _VALUE_COLUMNS for c in whole if re.fullmatch(name, c.name.lower())]
    plain = [c for c in columns if c.usage == _GENERIC and not _NO_VALUES.fullmatch(c.name)]
    found += [c for c in plain[:1] if c is columns[0] and c in whole]
    return found[0] if found else None


def _in_table(table: Element) -> dict[int, str]:
    """Rows stand for values in their order only if no column gives the values."""
    columns = _columns(table)
    names = [one for one in columns if one.usage == _NAME]
    names += [one for one in columns if _NAME_COLUMN.fullmatch(one.name)]
    if not (named := min(names, key=lambda one: one.type != _TEXT, default=None)):
        return {}
    values = _value_column([one for one in columns if one is not named])
    ends = next((one for one in columns if one.usage == _MOST), None)
    found: dict[int, str] = {}
    for row, name in enumerate(named.cells):
        with suppress(ValueError, OverflowError):
            if values:
                least = float(values.cells[row])
                most = float(ends.cells[row]) if ends and values.usage == _LEAST else least
            else:
                least = most = float(table.get("Row0Min", 0)) + row * float(table.get("BinSize", 1))
            for value in range(math.ceil(least), math.floor(most) + 1)[:_WIDEST_RANGE]:
                found.setdefault(value, name)  # GDAL takes the first row that fits
    return found


def _in_xml(root: Element) -> dict[int, str]:
    if listed := root.findall(".//CategoryNames/Category"):
        return {value: category.text or "" for value, category in enumerate(listed)}
    table = root.find(".//GDALRasterAttributeTable")
    return {} if table is None else _in_table(table)


def _stated(layer: Cube) -> dict[int, str]:
    for file in layer.files:
        name, found = file.name.lower(), {}
        with file.reading():
            if name.endswith((".aux.xml", ".vrt")):
                with suppress(InputError):  # GDAL ignores a damaged one too
                    found = _in_xml(parse_xml(file))
            elif name.endswith(".hdr"):
                listed = envi_header.fields_of(file).get("class names", "").strip("{} \n")
                found = dict(enumerate(listed.split(","))) if listed else {}
        if found:
            return found
    if not isinstance(raster := layer.raster, GdalRaster):
        return {}
    with raster.location.reading(), open_dataset(raster.location, raster.subdataset) as dataset:
        tags = dataset.tags(raster.indexes[0])
    return {int(key[6:]): name for key, name in tags.items() if re.fullmatch(r"CLASS_\d+", key)}


def category_names(layer: Cube) -> dict[int, str]:
    """From GDAL's categories or attribute table, an ENVI header, or the tags of our exports."""
    names = {value: name.strip() for value, name in _stated(layer).items()}
    return {
        value: name for value, name in names.items() if value >= 0 and name not in ("", str(value))
    }
