"""The names and colours that a raster's files give to its values."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import zip_longest
from typing import NamedTuple
from xml.etree.ElementTree import Element

import rasterio.shutil
from rasterio.io import MemoryFile

from dlss_dask.errors import InputError
from dlss_dask.labels.files import qgis_styles
from dlss_dask.labels.files.categories import Categories, Category, category
from dlss_dask.labels.files.records import cell_text, column_name
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.images import envi_header
from dlss_dask.readers.images.gdal import GdalRaster
from dlss_dask.readers.images.gdal_access import open_dataset
from dlss_dask.readers.products.provider_xml import parse_xml
from dlss_dask.readers.sniffing import TIFF
from dlss_dask.readers.xml_documents import xml_root
from dlss_dask.storage.location import Location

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
_COLOR_COLUMN = re.compile(r"(?i)(hex_?)?colou?r|hex|rgb")
_GDAL_METADATA = 42112
"""The TIFF tag in which GDAL keeps a table from version 3.12 on."""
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


def _name_column(columns: list[_Column]) -> _Column | None:
    """By its usage or its name, else the only one of text, if that tells the rows apart."""
    names = [one for one in columns if one.usage == _NAME]
    names += [one for one in columns if _NAME_COLUMN.fullmatch(one.name)]
    texts = [c for c in columns if c.type == _TEXT and not _COLOR_COLUMN.fullmatch(c.name)]
    if len(texts) == 1 and len(set(filled := [*filter(None, texts[0].cells)])) == len(filled):
        names += texts
    return min(names, key=lambda one: one.type != _TEXT, default=None)


def _colors(columns: list[_Column]) -> list[str]:
    """From a column of colours, or from three whose levels go up to 1 or to 255."""
    named = {one.name.lower(): one.cells for one in columns}
    with suppress(KeyError, ValueError, OverflowError):
        parts = [named.get(part) or named[part[0]] for part in ("red", "green", "blue")]
        levels = [[float(cell or 0) for cell in row] for row in zip(*parts, strict=True)]
        scale = 255 if max(map(max, levels)) <= 1 else 1
        return [",".join(str(round(level * scale)) for level in row) for row in levels]
    stated = (one.cells for one in columns if _COLOR_COLUMN.fullmatch(one.name))
    return next(stated, [""] * len(columns[0].cells))


def _in_table(columns: list[_Column], first: str = "0", step: str = "1") -> Categories:
    """Rows stand for values in their order only if no column gives the values."""
    if not columns:
        return {}
    named, colors = _name_column(columns), _colors(columns)
    values = _value_column([one for one in columns if one is not named])
    ends = next((one for one in columns if one.usage == _MOST), None)
    found: dict[str, Category] = {}
    for row, color in enumerate(colors):
        entry = category(named and named.cells[row], color)
        with suppress(ValueError, OverflowError):
            if values:
                least = float(values.cells[row])
                most = float(ends.cells[row]) if ends and values.usage == _LEAST else least
            else:
                least = most = float(first) + row * float(step)
            for value in range(math.ceil(least), math.floor(most) + 1)[:_WIDEST_RANGE]:
                found.setdefault(str(value), entry)  # GDAL takes the first row that fits
    return found


def _in_xml(root: Element) -> Iterator[Categories]:
    listed = root.findall(".//CategoryNames/Category")
    yield {str(value): category(one.text) for value, one in enumerate(listed)}
    if (table := root.find(".//GDALRasterAttributeTable")) is not None:
        yield _in_table(_columns(table), table.get("Row0Min", "0"), table.get("BinSize", "1"))
    palette = [[e.get(f"c{n}") for n in "123"] for e in root.findall(".//ColorTable/Entry")]
    if any(len(set(levels)) > 1 for levels in palette):  # a ramp of greys says nothing
        yield {str(n): category("", ",".join(map(str, rgb))) for n, rgb in enumerate(palette)}


def _in_dbase(file: Location) -> Categories:
    """Esri's table."""
    from dlss_dask.labels.files.ogr_features import read_dbase

    table, columns = read_dbase(file), []
    for name in table.columns:
        cells = [record.cells[column_name(name)] for record in table.records]
        kind = _TEXT if any(isinstance(cell, str) for cell in cells) else None
        columns.append(_Column(name, kind, _GENERIC, list(map(cell_text, cells))))
    return _in_table(columns)


def _in_tiff(file: Location) -> Iterator[Categories]:
    """The GDAL that reads our rasters may be too old to know of this table."""
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    with file.open() as content, suppress(SyntaxError):
        if (header := content.read(16)).startswith(TIFF):
            tags = ImageFileDirectory_v2(header if b"+" in header[:4] else header[:8])
            content.seek(tags.next)
            tags.load(content)
            root = xml_root(str(tags.get(_GDAL_METADATA, "")).encode("latin-1"), str(file))
            yield from () if isinstance(root, str) else _in_xml(root)


def _in_header(file: Location) -> Categories:
    fields = envi_header.fields_of(file)
    names = fields.get("class names", "").strip("{} \n").split(",")
    colors = re.findall(r"\d+\D+\d+\D+\d+", fields.get("class lookup", ""))
    pairs = enumerate(zip_longest(names, colors))
    return {str(value): category(name, color) for value, (name, color) in pairs}


def _in_dataset(raster: GdalRaster) -> Iterator[Categories]:
    """Our exports' tags, and what a driver knows, such as ERDAS's table. Only a VRT shows that."""
    with open_dataset(raster.location, raster.subdataset) as dataset, MemoryFile(ext="vrt") as copy:
        tags = dataset.tags(raster.indexes[0])
        rasterio.shutil.copy(dataset, copy.name, driver="VRT")
        root = xml_root(copy.read(), str(raster.location))
    yield {k[6:]: category(name) for k, name in tags.items() if re.fullmatch(r"CLASS_\d+", k)}
    yield from () if isinstance(root, str) else _in_xml(root)


def _stated(layer: Cube) -> Iterator[Categories]:
    """All that the raster and its sidecars say, the most trusted first."""
    for file in layer.files:
        with file.reading():
            if file.name.lower().endswith((".aux.xml", ".vrt")):
                with suppress(InputError):  # GDAL ignores a damaged one too
                    yield from _in_xml(parse_xml(file))
            elif file.name.lower().endswith(".hdr"):
                yield _in_header(file)
    for file in layer.files[:1]:
        with file.reading():
            if (table := file.sibling(f"{file.name}.vat.dbf")).is_visible():
                yield _in_dbase(table)
            if file.is_file():
                yield from _in_tiff(file)
    if isinstance(layer.raster, GdalRaster):
        with layer.raster.location.reading():
            yield from _in_dataset(layer.raster)


def raster_categories(layer: Cube) -> dict[int, Category]:
    """Names are those of the first source that has any. A QGIS style's colours come first."""
    styles = [qgis_styles.raster_categories(qgis_styles.style_beside(f)) for f in layer.files[:1]]
    own = [  # a name that only repeats its value is none
        {key: one._replace(name="") if one.name == key else one for key, one in source.items()}
        for source in _stated(layer)
    ]
    names = next((s for s in own + styles if any(one.name for one in s.values())), {})
    colors = next((s for s in styles + own if any(one.color for one in s.values())), {})
    return {
        int(key): Category(names.get(key, Category()).name, colors.get(key, Category()).color)
        for key in {**names, **colors}
        if key.isdecimal()
    }
