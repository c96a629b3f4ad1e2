"""Lab captures: counts, with white and dark references beside them."""

import re
from contextlib import suppress

from dlss_dask.errors import InputError
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.images.envi_header import data_of
from dlss_dask.readers.products.file_names import name_key, names_beside
from dlss_dask.readers.request import Request
from dlss_dask.storage.failures import DeniedError
from dlss_dask.storage.location import Location

_REFERENCE = re.compile(
    r"(?:(.+?)[-_ ])??(white[-_ ]?dark|white|dark|black)[-_ ]?ref(?:erence)?"
    r"(?:[-_ ](.+))?|(white|dark)",
    re.IGNORECASE,
)


def capture_name(name: str) -> str:
    return re.sub(r"(?i)(\.(raw|img|dat|bil|bip|bsq|bin))?\.hdr$", "", name)


def reference_role(name: str) -> tuple[str, str] | None:
    """For a reference's header, its role and the scene that its name points to, if any."""
    if not name.lower().endswith(".hdr") or not (match := _REFERENCE.fullmatch(capture_name(name))):
        return None
    role = (match[2] or match[4]).lower().replace("black", "dark")
    role = re.sub("[-_ ]", "", role)
    return role, name_key(match[3] or match[1] or "")


def header_names(folder: Location) -> list[str]:
    with suppress(DeniedError):
        return [name for name in folder.entries() if name.lower().endswith(".hdr")]
    return []


def read_capture(header: Location, request: Request) -> Cube:
    from dlss_dask.readers.images.envi import read_envi

    return read_envi(header, data_of(header), request)


def read(location: Location, start: bytes, request: Request) -> Cube | None:
    """The scene in a capture folder. `calibrate` then applies its references."""
    if start:
        return None
    inner = [name for name in names_beside(location / "capture") if name.lower() == "capture"]
    for folder in (location, location / (inner or ["capture"])[0]):
        names = header_names(folder) if not folder.is_visible() else []
        references = list(filter(None, map(reference_role, names)))
        scenes = [name for name in names if not reference_role(name)]
        if not references or not scenes:
            continue
        named = {scene for _, scene in references} | {"raw"}
        scenes = [name for name in scenes if name_key(capture_name(name)) in named] or scenes
        if len(scenes) > 1:
            raise InputError(f"{folder} holds several captures: {', '.join(scenes)}. Name one.")
        return read_capture(folder / scenes[0], request)
    return None
