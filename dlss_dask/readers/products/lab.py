"""Lab captures: counts, with white and dark references beside them."""

import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import PurePath

import numpy as np

from dlss_dask.arguments import Source, StorageOptions
from dlss_dask.errors import InputError
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.images.envi_header import data_of, fields_of
from dlss_dask.readers.products.references import with_references
from dlss_dask.readers.request import Request
from dlss_dask.storage.failures import Refused
from dlss_dask.storage.location import Location
from dlss_dask.tiling import Window

_REFERENCE = re.compile(
    r"(?:(.+?)[-_ ])??(white|dark|black|whitedark)[-_ ]?ref(?:erence)?(?:[-_ ](.+))?|(white|dark)",
    re.IGNORECASE,
)
_CALIBRATED = re.compile(r"reflect|refl|calibrated|radiance|[-_](rf|rfl|ref|rd|rdn)(\b|_)", re.I)
_MOST_REFLECTANCE, _LEAST_COUNTS = 2, 50
"""Glints take reflectance past 1. No usable white reference has fewer counts."""


def _stem(name: str) -> str:
    return re.sub(r"(?i)(\.(raw|img|dat|bil|bip|bsq|bin))?\.hdr$", "", name)


def _reference(name: str) -> tuple[str, str] | None:
    """For a reference's header, its role and the scene that its name points to, if any."""
    if not name.lower().endswith(".hdr") or not (match := _REFERENCE.fullmatch(_stem(name))):
        return None
    role = (match[2] or match[4]).lower().replace("black", "dark")
    return role, match[3] or match[1] or ""


def _headers(folder: Location) -> list[str]:
    with suppress(Refused):
        return [name for name in folder.entries() if name.lower().endswith(".hdr")]
    return []


def read(location: Location, start: bytes, request: Request) -> Cube | None:
    """The scene in a capture folder. `calibrated` then applies its references."""
    for folder in () if start else (location, location / "capture"):
        names = _headers(folder) if not folder.is_offered() else []
        references = list(filter(None, map(_reference, names)))
        scenes = [name for name in names if not _reference(name)]
        if not references or not scenes:
            continue
        named = {scene for _, scene in references} | {"raw"}
        scenes = [name for name in scenes if _stem(name) in named] or scenes
        if len(scenes) > 1:
            raise InputError(f"{folder} holds several captures: {', '.join(scenes)}. Name one.")
        from dlss_dask.readers.images.envi import read_envi

        return read_envi(header := folder / scenes[0], data_of(header), request)
    return None


def _header(cube: Cube) -> Location | None:
    headers = [file for file in cube.files if file.name.lower().endswith(".hdr")]
    return headers[0] if len(headers) == 1 else None


def _beside(header: Location) -> dict[str, list[str]]:
    """By role, the references that are named after this scene, or else after no other one."""
    stem, folder = _stem(header.name), header.sibling("")
    names = _headers(replace(folder, url=folder.url.rstrip("/") or "/"))
    if not names:  # a server that hides its listing
        usual = (f"WHITEREF_{stem}", f"DARKREF_{stem}", "whiteReference", "darkReference")
        names = [f"{name}.hdr" for name in usual if header.sibling(f"{name}.hdr").is_offered()]
    known = {name: kind for name in names if (kind := _reference(name))}
    scenes = {_stem(name) for name in names if name not in known}
    return {
        role: [name for name, kind in known.items() if kind == (role, stem)]
        or [name for name, kind in known.items() if kind[0] == role and kind[1] not in scenes]
        for role in ("white", "dark")
    }


def _middle(cube: Cube) -> float:
    """The largest value in the middle line."""
    values = cube.read(Window(cube.shape[0] // 2, 0, 1, cube.shape[1]))
    return float(np.max(values, initial=0, where=np.isfinite(values)))


def _is_reflectance(cube: Cube, white: Cube) -> bool:
    whole = cube.dtype.kind != "f" and set(cube.scale) == {1}
    if whole or hasattr(cube.held, "dask"):
        return False
    return 0 < _middle(cube) <= _MOST_REFLECTANCE and _middle(white) >= _LEAST_COUNTS


def _says_calibrated(cube: Cube, header: Location) -> bool:
    fields = fields_of(header)
    said = " ".join(fields.get(key, "") for key in ("description", "data units", "z plot titles"))
    return bool(
        set(cube.scale) != {1}
        or _CALIBRATED.search(_stem(header.name))
        or re.search(r"(?i)reflectance|radiance", said)
    )


def _open(source: Source, storage_options: StorageOptions) -> Cube:
    from dlss_dask.readers.detect import read_any

    if not isinstance(source, str | os.PathLike) and np.ndim(source) in (1, 2):  # type: ignore[arg-type]
        values = np.asarray(source)  # one spectrum, or one for each column
        source = values.reshape(1, -1, values.shape[-1])
    bare = isinstance(source, np.ndarray) or str(source).lower().endswith(".npy")
    return read_any(source, Request(axes="y,x,band" if bare else None), storage_options)


def _found(cube: Cube, roles: list[str]) -> tuple[dict[str, Cube], str | None]:
    """The references beside a cube, or why those that are there are not used."""
    header = _header(cube)
    if header is None or _reference(header.name) or cube.stored_georeference:
        return {}, None
    beside = _beside(header)
    names = {role: beside[role] for role in roles if beside[role]}
    if not names:
        return {}, None
    if _says_calibrated(cube, header):
        return {}, "it is calibrated already"
    if any(len(several) > 1 for several in names.values()):
        return {}, "there are several"
    if "white" in roles and "white" not in names:
        return {}, "there is no white one"
    from dlss_dask.readers.images.envi import read_envi

    headers = {role: header.sibling(name) for role, (name,) in names.items()}
    found = {role: read_envi(at, data_of(at), Request()) for role, at in headers.items()}
    if any(one.stored_shape[1:] != cube.stored_shape[1:] for one in found.values()):
        return {}, "they have other columns or bands"
    if "white" in found and (
        _is_reflectance(cube, found["white"])
        or (cube.dtype.kind == "f" and found["white"].dtype.kind != "f")
    ):
        return {}, "it does not hold counts as they do"
    return found, None


def _has_references(cube: Cube) -> bool:
    """Whether references lie beside the counts of this capture, or of any that it is made of."""
    if cube.parts:
        return any(map(_has_references, cube.parts))
    header = _header(cube)
    if header is None or _reference(header.name) or cube.stored_georeference:
        return False
    return any(_beside(header).values()) and not _says_calibrated(cube, header)


def calibrated(
    cube: Cube,
    white: Source | None,
    dark: Source | None,
    request: Request,
    storage_options: StorageOptions,
) -> Cube:
    """The cube as reflectance, if references are given or lie beside it."""
    sources = {"white": white, "dark": dark}
    used = {role: _open(at, storage_options) for role, at in sources.items() if at is not None}
    with Location(cube.name, storage_options or {}).reading():
        for role, reference in used.items():
            if cube.files and reference.files[:1] == cube.files[:1] and not reference.variable:
                raise InputError(f"{cube.name} is its own {role} reference. Give another file.")
        if "white" in used and _is_reflectance(cube, used["white"]):
            raise InputError(
                f"{cube.name} holds reflectance already, and the white reference holds counts. "
                "Leave out --white and --dark."
            )
        if request.guess and not used and not _header(cube) and _has_references(cube):
            return cube.noting(
                "The references beside the stacked captures are not applied, so the values are "
                "counts. For reflectance, `convert` each capture and stack the results."
            )
        if request.guess and len(used) < 2:
            found, reason = _found(cube, [role for role in sources if role not in used])
            used |= found
            if reason and not used:
                return cube.noting(
                    f"The references beside the scene are not applied, since {reason}. --white "
                    "and --dark name them."
                )
        if not used:
            return cube
        cube = with_references(cube, used.get("white"), used.get("dark"))
    said = " and ".join(
        f"the {role} reference {PurePath(at.name).name}" for role, at in used.items()
    )
    result = "turned into reflectance" if "white" in used else "corrected"
    cube = replace(cube, product=cube.product or "lab capture")
    return cube.noting(f"Counts are {result} with {said}.")
