"""Providers' XML metadata."""

import math
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from dlss_dask.errors import InputError
from dlss_dask.storage.location import Location

MAX_BYTES = 64 * 2**20
"""EnMAP's, the largest, has about 4 MB."""


def parse_xml(location: Location) -> Element:
    """The root element, with the namespaces taken off all tags."""
    content = location.read(MAX_BYTES)
    try:
        if b"<!DOCTYPE" in content.replace(b"\0", b""):  # the NULs of UTF-16
            raise ElementTree.ParseError("it has a DOCTYPE, whose entities are never expanded")
        root = ElementTree.fromstring(content)
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"Cannot read the XML in {location}: {error}. Copy it again.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def parse_number(text: str | None, key: str, location: Location) -> float:
    """The finite number that the metadata gives for `key`."""
    try:
        if math.isfinite(value := float(text or "")):
            return value
    except ValueError:
        pass
    raise InputError(f"{location} needs a number for {key}; got {text!r:.40}. Copy it again.")
