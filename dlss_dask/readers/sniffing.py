"""What a file's bytes tell of it: the format by its magic number, and the encoding of text."""

import codecs
import logging

from dlss_dask.errors import InputError
from dlss_dask.storage.location import Location

log = logging.getLogger("dlss_dask")

_NOT_IN_WINDOWS_1252 = {0x81, 0x8D, 0x8F, 0x90, 0x9D}
_HDF5 = b"\x89HDF\r\n\x1a\n"
TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def first_bytes(location: Location) -> bytes:
    """The first bytes of a file, which tell its format."""
    return location.read(1024)


def is_hdf5(start: bytes) -> bool:
    return _HDF5 in (start[:8], start[512:520])


def decode(content: bytes, source: Location, *, quiet: bool = False) -> str:
    """UTF-8, UTF-16 or UTF-32, else Windows-1252. `quiet` is for files where only numbers count."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif content.count(0) > len(content) // 5:
        encoding = "utf-16-be" if content[::2].count(0) > content[1::2].count(0) else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        damaged = not content.decode(errors="ignore").isascii()  # UTF-8 with a stray byte
        if encoding != "utf-8-sig" or (
            not quiet and (damaged or set(content) & _NOT_IN_WINDOWS_1252)
        ):
            raise InputError(f"Cannot tell the encoding of {source}. Save it as UTF-8.") from None
    if not quiet:
        log.warning(
            "%s is not UTF-8, so it was read as Windows-1252. If names look wrong, use UTF-8.",
            source,
        )
    return content.decode("cp1252", errors="replace")
