"""The names that a raster's files give to its values."""

import re
from contextlib import suppress
from xml.etree.ElementTree import Element

from dlss_dask.errors import InputError
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.images import envi_header
from dlss_dask.readers.images.gdal import GdalRaster
from dlss_dask.readers.images.gdal_access import open_dataset
from dlss_dask.readers.products.provider_xml import parse_xml

_NAME_USAGE, _VALUE_USAGE = "2", "5"
"""GDAL's GFU_Name and GFU_MinMax, which mark the columns of an attribute table."""
_NAME_COLUMN = re.compile(r"(?i)(class|category|label)?[_ ]?(names?)?")


def _in_table(table: Element) -> dict[int, str]:
    columns = [(c.findtext("Name") or "-", c.findtext("Usage")) for c in table.iter("FieldDefn")]
    names = [n for n, (_, use) in enumerate(columns) if use == _NAME_USAGE]
    names += [n for n, (name, _) in enumerate(columns) if _NAME_COLUMN.fullmatch(name)]
    values = [n for n, c in enumerate(columns) if c[1] == _VALUE_USAGE or c[0].lower() == "value"]
    found = {}
    for index, row in enumerate(table.iter("Row")):
        cells = [cell.text or "" for cell in row]
        with suppress(IndexError, ValueError, OverflowError):
            found[int(float(cells[values[0]])) if values else index] = cells[names[0]]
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
