"""QGIS styles (QML) that draw each class in its colour."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

from dlss_dask.delivering.xml_text import xml_safe
from dlss_dask.store.palette import rgb
from dlss_dask.store.result import MapClass


class Symbol(NamedTuple):
    """A QGIS symbol of one layer, but for its colour."""

    type: str
    layer_class: str
    options: Mapping[str, str]


_OUTLINED = {"outline_color": "255,255,255,255", "outline_width": "0.3"}
"""So that an answer shows on a map that has its colour."""
PATCHES = Symbol("fill", "SimpleFill", {"style": "solid", "outline_style": "no"})
OUTLINES = Symbol("fill", "SimpleFill", {"style": "solid", **_OUTLINED})
DOTS = Symbol("marker", "SimpleMarker", {"name": "circle", "size": "2.6", **_OUTLINED})


def qgis_style(classes: Sequence[MapClass], field: str, look: Symbol) -> str:
    """Categorised by `field`, which holds the classes' names unless it is called value."""
    root = Element("qgis", version="3.28.0", styleCategories="Symbology")
    renderer = SubElement(root, "renderer-v2", type="categorizedSymbol", attr=field)
    categories, symbols = SubElement(renderer, "categories"), SubElement(renderer, "symbols")
    for index, one in enumerate(classes):
        key, label = str(index), xml_safe(one.name)
        value = str(one.value) if field == "value" else label
        SubElement(categories, "category", value=value, label=label, symbol=key, render="true")
        symbol = SubElement(symbols, "symbol", name=key, type=look.type, alpha="1")
        layer = SubElement(symbol, "layer", {"class": look.layer_class, "enabled": "1"})
        options = SubElement(layer, "Option", type="Map")
        color = ",".join(map(str, (*rgb(one.color), 255)))
        for name, setting in {"color": color, **look.options}.items():
            SubElement(options, "Option", name=name, value=setting, type="QString")
    return tostring(root, "unicode")
