"""The names and colours that a QGIS style gives to values."""

import logging
import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from dlss_dask.errors import InputError
from dlss_dask.labels.files.categories import Categories, Category, category, merged, value_key
from dlss_dask.labels.files.documents import parse_xml_text, xml_text
from dlss_dask.labels.files.records import beside, column_name
from dlss_dask.storage.location import Location

log = logging.getLogger("dlss_dask")


def parse_style(style: Location | str | None, owner: Location) -> Element:
    """A .qml file or its text. It is empty if there is none, or if it is damaged."""
    try:
        if isinstance(style, Location):
            return parse_xml_text(xml_text(style), str(style), "XML")
        return parse_xml_text(style or "<qgis/>", "It", "XML")
    except InputError as error:
        log.warning("The style of %s gives no names or colours. %s", owner, error)
        return Element("qgis")


def style_beside(file: Location) -> Element:
    return parse_style(beside(file, ".qml"), file)


def _category(label: str | None, color: str | None = None) -> Category:
    """QGIS labels a value with itself by default, in any number format."""
    return category("" if re.fullmatch(r"[-+\d.,\s]*", label or "") else label, color)


def raster_categories(style: Element) -> Categories:
    """Of unique values, or of a ramp whose stops are single values."""
    entries = style.findall(".//rasterrenderer/colorPalette/paletteEntry")
    for ramp in style.iterfind(".//rasterrenderer//colorrampshader"):
        kind = ramp.get("colorRampType")
        named = (one for one in ramp.iterfind("item") if one.get("label", "")[:1].isalpha())
        entries += ramp.findall("item") if kind == "EXACT" else [] if kind == "DISCRETE" else named
    return {value_key(e.get("value")): _category(e.get("label"), e.get("color")) for e in entries}


def _symbol_color(symbol: Element) -> str | None:
    """That of the fill, or of the line where nothing is filled."""
    settings = {one.get("k"): one.get("v") for one in symbol.iterfind("layer[1]/prop")}
    settings |= {o.get("name"): o.get("value") for o in symbol.iterfind("layer[1]/Option/Option")}
    hollow = settings.get("style") == "no" or settings.get("color") == "0,0,0,0"
    return settings.get("outline_color" if hollow else "color") or settings.get("line_color")


def _categorized(style: Element) -> Iterator[tuple[str, Categories]]:
    for renderer in style.iterfind(".//renderer-v2[@type='categorizedSymbol']"):
        colors = {s.get("name"): _symbol_color(s) for s in renderer.iterfind("symbols/symbol")}
        yield (
            renderer.get("attr", ""),
            {
                value_key(value.get("value")): _category(
                    c.get("label"), colors.get(c.get("symbol"))
                )
                for c in renderer.iterfind("categories/category")
                for value in c.findall("val") or [c]  # merged categories list their values
            },
        )


def _value_maps(style: Element) -> Iterator[tuple[str, Categories]]:
    for field in style.iterfind(".//fieldConfiguration/field"):
        entries = field.findall("editWidget[@type='ValueMap']//Option[@name='map']//Option[@value]")
        yield field.get("name", ""), _entries(entries, "name")
    for field in style.iterfind(".//edittype[@widgetv2type='ValueMap']"):  # QGIS 2
        yield field.get("name", ""), _entries(field.findall("widgetv2config/value"), "key")


def _entries(entries: list[Element], name: str) -> dict[str, Category]:
    return {value_key(entry.get("value")): _category(entry.get(name)) for entry in entries}


def column_categories(style: Element) -> dict[str, Categories]:
    """By `column_name`. A value map's name comes before that in the legend."""
    found: dict[str, Categories] = {}
    for column, categories in (*_value_maps(style), *_categorized(style)):
        if categories:
            found[column_name(column)] = merged(found.get(column_name(column), {}), categories)
    return found
