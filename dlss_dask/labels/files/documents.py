"""Parses XML and JSON as other tools write them, within limits that are checked first."""

import json
import re
from contextlib import suppress
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.readers.sniffing import decode
from dlss_dask.readers.xml_documents import xml_root
from dlss_dask.storage.location import Location

MAX_TEXT_BYTES = 2**27
"""Documents take about ten times as much once parsed."""
MALFORMED = (ValueError, TypeError, KeyError, IndexError, AttributeError, OverflowError)
"""What code raises that meets a document of another structure than it expects."""
_MAX_TAGS = 8_000_000
"""With attributes. A GIS writes fewer into a file of the largest size."""
_MAX_NESTING, _MAX_CONTAINERS = 256, 16_000_000
"""Of JSON's arrays and objects. Each vertex is an array."""
_NO_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_STRING = r'("(?:[^"\\]|\\.)*+"?)'
_NOT_JSON = (rf"(?s){_STRING}|//[^\n]*|/\*.*?(?:\*/|\Z)", rf"(?s){_STRING}|,(?=\s*[\]}}])")
"""Comments and trailing commas, which GDAL allows."""


def limited_content(file: Location, limit: int = MAX_TEXT_BYTES, kind: str = "a document") -> bytes:
    if file.size() > limit:
        raise InputError(f"{file} is larger than {kind}'s limit of {limit >> 20} MiB. Split it.")
    return file.read()


def sniffed_text(start: bytes) -> str:
    """Marks and headers are ASCII, so without BOM and NULs they read alike in every encoding."""
    return start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").decode("latin-1").lstrip()


def xml_text(file: Location) -> str:
    """In UTF-8 if it is that, since editors keep a declaration whatever they save in."""
    content = limited_content(file)
    if declared := re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""", content):
        for encoding in ("utf-8", declared[1].decode()):
            with suppress(UnicodeError, LookupError):
                return content.decode(encoding)
    return decode(content, file)


def parse_xml_text(text: str, name: str, kind: str) -> Element:
    """The root. Prefixes need not be declared, and a DOCTYPE without entities is passed over."""
    text = re.sub(r"^\s*<\?xml[^>]*>", "", text.rstrip("\x1a\0"))
    text = re.sub(r"^\s*<!DOCTYPE[^>\[]*>", "", text)
    if not text.lstrip().startswith("<!DOCTYPE"):
        prefixes = set(re.findall(r"(?a)[<\s]([A-Za-z][\w.-]{0,30}):[A-Za-z]", text))
        declared = "".join(f' xmlns:{one}="{one}"' for one in prefixes - {"xml", "xmlns"})
        text = f"<document{declared}>{text}</document>"
    root = xml_root(text.encode(errors="replace"), name, _MAX_TAGS)
    if isinstance(root, str) or len(root) != 1:
        cause = root if isinstance(root, str) else "it must have one outermost element"
        raise InputError(f"{name} is not {kind}: {cause}. Save it again.")
    return root[0]


def _check_json_limits(text: str, name: str) -> None:
    """From the brackets outside strings, before any object is made."""
    plain = text.encode(errors="replace").replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(plain.translate(None, _NO_STRUCTURE), "S1")
    quotes = marks == b'"'
    marks = marks[~(quotes | np.logical_xor.accumulate(quotes))]
    opens = (marks == b"[") | (marks == b"{")
    if opens.sum() > _MAX_CONTAINERS:
        raise InputError(
            f"{name} has more than the limit of {_MAX_CONTAINERS:,} arrays and objects. Split it."
        )
    if np.cumsum(2 * opens.view(np.int8) - 1, dtype=np.int32).max(initial=0) > _MAX_NESTING:
        raise InputError(
            f"{name} is nested too deeply: the limit is {_MAX_NESTING} levels. Save it again from "
            "a GIS."
        )


def parse_json(file: Location) -> Any:
    """The document, or a list of them if one follows another."""
    text = decode(limited_content(file), file).rstrip("\x1a\0").replace("\x1e", "")
    _check_json_limits(text, str(file))
    with suppress(ValueError):
        return json.loads(text, strict=False)
    for pattern in _NOT_JSON:
        text = re.sub(pattern, r"\1", text)
    _check_json_limits(text, str(file))
    try:
        return json.loads(text, strict=False)
    except ValueError as error:
        with suppress(ValueError):
            return [json.loads(line) for line in text.split("\n") if line.strip()]
        raise InputError(
            f"{file} is not GeoJSON or any other JSON: {error}. Save it again."
        ) from None
