"""Providers' XML metadata."""

import math
from xml.etree.ElementTree import Element

from dlss_dask.errors import InputError
from dlss_dask.readers.xml_documents import xml_root
from dlss_dask.storage.location import Location

MAX_BYTES = 64 * 2**20
"""EnMAP's, the largest, has about 4 MB."""


def parse_xml(location: Location) -> Element:
    """The root element, with the namespaces taken off all tags."""
    content = location.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise InputError(
            f"{location} is larger than the limit of {MAX_BYTES >> 20} MiB for metadata. Check "
            "that it is the right file."
        )
    if isinstance(root := xml_root(content, str(location)), str):
        raise InputError(f"Cannot read the XML in {location}: {root}. Copy it again.")
    return root


def parse_number(text: str | None, key: str, location: Location) -> float:
    """The finite number that the metadata gives for `key`."""
    try:
        if math.isfinite(value := float(text or "")):
            return value
    except ValueError:
        pass
    raise InputError(f"{location} needs a number for {key}; got {text!r:.40}. Copy it again.")
