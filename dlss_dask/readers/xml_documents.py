"""Parses XML, within limits that are checked before any tree is built."""

from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from xml.parsers import expat

from dlss_dask.errors import InputError

MAX_DEPTH = 256
"""As in libxml2."""
_MALFORMED = (ElementTree.ParseError, expat.ExpatError, LookupError, ValueError)


def _check_limits(content: bytes, name: str, most: int) -> None:
    depth = count = 0

    def start(_: str, attributes: list[str]) -> None:
        nonlocal depth, count
        depth += 1
        count += 1 + len(attributes) // 2
        if depth > MAX_DEPTH:
            raise InputError(
                f"{name} is nested too deeply: the limit is {MAX_DEPTH} levels. Save it again."
            )
        if count > most:
            raise InputError(
                f"{name} has more than the limit of {most:,} XML tags and attributes. Check that "
                "it is the right file, or split it."
            )

    def end(_: str) -> None:
        nonlocal depth
        depth -= 1

    def doctype(*_: object) -> None:
        raise ValueError("it has a DOCTYPE, whose entities are never expanded")

    parser = expat.ParserCreate()
    parser.ordered_attributes = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.StartDoctypeDeclHandler = doctype
    parser.Parse(content, True)


def xml_root(content: bytes, name: str, most: int = 2_000_000) -> Element | str:
    """The root, with namespaces taken off all tags, or else why `content` is not XML.

    More than `most` tags and attributes are refused.
    """
    try:
        _check_limits(content, name, most)
        root = ElementTree.fromstring(content)
    except InputError:
        raise
    except _MALFORMED as error:
        return str(error)
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root
