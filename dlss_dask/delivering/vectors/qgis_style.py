"""A QGIS layer style that fills each class with its colour."""

import re
from xml.etree.ElementTree import Element, SubElement, tostring

from dlss_dask.store.palette import rgb
from dlss_dask.store.result import MapClass

_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def categorised(classes: list[MapClass], field: str) -> str:
    """The QML of a style by the class values in `field`."""
    root = Element("qgis", version="3.28.0", styleCategories="Symbology")
    renderer = SubElement(root, "renderer-v2", type="categorizedSymbol", attr=field)
    categories, symbols = SubElement(renderer, "categories"), SubElement(renderer, "symbols")
    for index, one in enumerate(classes):
        key, label = str(index), _NOT_IN_XML.sub(" ", one.name)
        SubElement(
            categories, "category", value=str(one.value), label=label, symbol=key, render="true"
        )
        symbol = SubElement(symbols, "symbol", name=key, type="fill", alpha="1")
        layer = SubElement(symbol, "layer", {"class": "SimpleFill", "enabled": "1"})
        options = SubElement(layer, "Option", type="Map")
        color = ",".join(map(str, (*rgb(one.color), 255)))
        for name, value in (("color", color), ("style", "solid"), ("outline_style", "no")):
            SubElement(options, "Option", name=name, value=value, type="QString")
    return tostring(root, "unicode")
