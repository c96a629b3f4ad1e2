"""ENVI headers: finding them, their data files, and their fields."""

import re
from pathlib import PurePath

from dlss_dask.errors import InputError
from dlss_dask.readers.sniffing import decode
from dlss_dask.storage.location import Location

MAX_HEADER_BYTES = 4 * 2**20
_DATA_SUFFIXES = ("", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", ".envi", ".cube")
_OTHER_SUFFIXES = (".tif", ".tiff", ".gz", ".img.gz", ".dat.gz", ".raw.gz", ".bil.gz", ".bsq.gz")
LIBRARY_SUFFIXES = (".sli", ".esl", ".slb", ".lib", ".spl")
_NO_DATA = (".xml", ".hdr", ".prj", ".sta", ".stx", ".enp", ".ovr", ".log", ".txt", ".json")
_DECISIVE = ("byte order", "interleave", "header offset", "data ignore value", "bbl")
"""Keys that have a default, so that losing one would go unnoticed."""


def is_header(start: bytes) -> bool:
    return (
        start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").upper().startswith(b"ENVI")
    )


def headers_beside(data: Location) -> list[Location]:
    """The names that a data file's header may have."""
    unpacked = re.sub(r"(?i)\.gz$", "", data.name)
    stems = dict.fromkeys([data.name, unpacked, PurePath(unpacked).stem])
    return [data.sibling(stem + suffix) for stem in stems for suffix in (".hdr", ".HDR")]


def header_of(data: Location) -> Location | None:
    """The header beside a data file, if it has one."""
    beside = headers_beside(data)
    return next((at for at in beside if at.is_visible() and is_header(at.read(64))), None)


def sibling_files(header: Location, suffixes: tuple[str, ...] = _DATA_SUFFIXES) -> list[Location]:
    """The files that have the header's name and one of these extensions."""
    stem = PurePath(header.name).stem
    names = dict.fromkeys(stem + case for s in suffixes for case in (s, s.upper()))
    return [at for at in map(header.sibling, names) if at.is_visible() and at != header]


def is_library(fields: dict[str, str]) -> bool:
    return "spectral library" in fields.get("file type", "").lower() or "spectra names" in fields


def names_tiff(fields: dict[str, str]) -> bool:
    return "tiff" in fields.get("file type", "").lower()


def data_of(header: Location) -> Location:
    """The data file beside a header."""
    stem = PurePath(header.name).stem
    found = sibling_files(header, _OTHER_SUFFIXES[:2]) if names_tiff(fields_of(header)) else []
    if is_library(fields_of(header)):
        found = sibling_files(header, LIBRARY_SUFFIXES)
    found = found or sibling_files(header) or sibling_files(header, _OTHER_SUFFIXES)
    if not found and header.local:  # an extension of the instrument's own
        others = (n for n in header.sibling("").entries() if PurePath(n).stem == stem)
        found = [
            header.sibling(n)
            for n in others
            if n != header.name and not n.lower().endswith(_NO_DATA)
        ]
    if len(found) != 1:
        problem = (
            f"could describe {' or '.join(at.name for at in found)}"
            if found
            else "has no data file"
        )
        raise InputError(f"The header {header} {problem} beside it. Name the data file instead.")
    return found[0]


def text_of(header: Location) -> str:
    return decode(header.read(MAX_HEADER_BYTES), header, quiet=True)


def fields_of(header: Location) -> dict[str, str]:
    """The header's keys in lower case, and their values on one line, without comments."""
    lines = text_of(header).replace("\0", "").splitlines()
    text = "\n".join(line for line in lines if not line.lstrip().startswith(";"))
    closed = text.rfind("}") + 1  # each later brace would be followed to the end in vain
    text = text[:closed] + re.sub(r"\{(.*)", r"{\1}", text[closed:])
    pairs = re.findall(r"^([^=\n{}]+)=[ \t]*(\s*\{[^}]*\}|[^\n;]*)", text, re.MULTILINE)
    fields = {" ".join(key.lower().split()): " ".join(value.split()) for key, value in pairs}
    for key, value in fields.items():
        lost = (k for k in _DECISIVE if k not in fields and re.search(f"(?i){k} ?=", value))
        if value.count("{") > 1 and any(lost):
            raise InputError(f"In the header {header}, {key!r} lacks its closing brace. Add it.")
    return fields


def list_item(name: str) -> str:
    """A name as it can stand in a header's list, where commas and braces have no escape."""
    return name.translate(str.maketrans(",{}", ";()"))


def int_field(
    fields: dict[str, str], key: str, header: Location, default: int | None = None
) -> int:
    text = fields.get(key) or str(default)
    if not re.fullmatch(r"\+?\d{1,18}(\.0*)?", text):
        raise InputError(
            f"The header {header} needs a whole number for {key!r}; got {fields.get(key)!r:.80}."
        )
    return int(text.partition(".")[0])
