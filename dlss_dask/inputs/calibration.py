"""Flat-field correction: turns a lab capture's counts into reflectance.

The white and dark references are given as options, or found beside the capture.
"""

import hashlib
import math
import os
import re
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePath

import numpy as np

from dlss_dask.arguments import Source, StorageOptions
from dlss_dask.errors import InputError
from dlss_dask.readers.band_names import pair_all_bands, stated_names
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.detect import read_any
from dlss_dask.readers.identity import fingerprint
from dlss_dask.readers.images.envi_header import fields_of
from dlss_dask.readers.metadata.attributes import numbers_in
from dlss_dask.readers.products.file_names import folder_of, name_key, names_beside
from dlss_dask.readers.products.lab import capture_name, header_names, read_capture, reference_role
from dlss_dask.readers.request import Request
from dlss_dask.storage.location import Location
from dlss_dask.tiling import Window

_STRIP_BYTES = 32 * 2**20
_HELD_BYTES = 64 * 2**20
"""A full frame that only this process holds travels with every task, so it must be small."""
_DEAD = 0.02
"""An element with less than this part of its band's median response gives only noise."""

Level = np.ndarray | Cube
"""A value per column and band, or a full frame that is read by window."""
_CALIBRATED = re.compile(r"reflect|refl|calibrated|radiance|[-_](rf|rfl|ref|rd|rdn)(\b|_)", re.I)
_EXPOSURE_KEYS = ("tint", "integration time", "exposure time")
_MOST_REFLECTANCE, _LEAST_COUNTS = 2, 50
"""Glints take reflectance past 1. No usable white reference has fewer counts."""


def _level_in(level: Level, window: Window) -> np.ndarray:
    return level.read(window) if isinstance(level, Cube) else level[window.slices[1]]


@dataclass(frozen=True, eq=False)
class Calibration:
    """A flat-field correction, which is applied to a window's values in place."""

    white: Level | None
    dark: Level
    white_dark: Level | None = None
    """The white reference's own dark level."""
    exposure: float = 1.0
    """The scene's exposure time over the white reference's."""

    def __call__(self, values: np.ndarray, window: Window) -> None:
        values -= (dark := _level_in(self.dark, window))
        if self.white is not None:
            own = dark if self.white_dark is None else _level_in(self.white_dark, window)
            span = (_level_in(self.white, window) - own) * self.exposure
            values /= np.where(span > 0, span, np.nan)


def _mean_line(reference: Cube) -> np.ndarray:
    height, width = reference.shape
    rows = max(1, _STRIP_BYTES // (8 * width * reference.stored_shape[2]))
    total, count = np.zeros((2, width, reference.bands.size))
    for top in range(0, height, rows):
        values = reference.read(Window(top, 0, min(rows, height - top), width))
        total += np.where(known := np.isfinite(values), values, 0).sum(axis=0, dtype=float)
        count += known.sum(axis=0)
    return total / np.where(count, count, np.nan)


def _reorder_bands(order: np.ndarray, values: np.ndarray, _: Window) -> None:
    values[:] = values[..., order]


def _level(reference: Cube, cube: Cube, role: str) -> Level:
    """The reference in the scene's bands: a frame for its window, or a line of its full width."""
    (height, width, count), own = cube.stored_shape, reference.stored_shape
    if own[2] != count or own[1] not in (1, width):
        raise InputError(
            f"The {role} reference {reference.name} has {own[1]} columns and {own[2]} bands, but "
            f"the scene has {width} and {count}. Give one that was recorded with the same "
            "settings, or one spectrum."
        )
    places = pair_all_bands(cube, reference).places
    wanted = np.argsort(places or range(count))[cube.bands]
    reference = replace(reference, selected_bands=tuple(wanted.tolist()), bad_bands=())
    if places:  # a cube reads its bands in stored order
        order = np.searchsorted(reference.bands, wanted)
        reference = replace(reference, calibration=partial(_reorder_bands, order))
    if own[:2] != (height, width) or height == 1:
        return np.broadcast_to(_mean_line(reference), (width, cube.bands.size)).copy()
    if reference.array is not None and math.prod(own) * reference.dtype.itemsize > _HELD_BYTES:
        raise InputError(
            f"The {role} reference is a full frame too large to send to workers. Save it as ENVI "
            "or .npy, and give its path."
        )
    return replace(reference, selected_window=cube.window)


def _interpolate_dead(line: np.ndarray, dead: np.ndarray) -> None:
    """Replace dead elements by their neighbours'. A band that has no others becomes NaN."""
    for band in np.flatnonzero(dead.any(axis=0)):
        bad, good = np.flatnonzero(dead[:, band]), np.flatnonzero(~dead[:, band])
        line[bad, band] = np.interp(bad, good, line[good, band]) if good.size else np.nan


def _exposure_ratio(cube: Cube, white: Cube) -> float:
    """The scene's exposure time over the white reference's, if both headers state theirs."""
    fields = [fields_of(header) if (header := _only_header(c)) else {} for c in (cube, white)]
    for key in _EXPOSURE_KEYS:
        times = [numbers_in(own.get(key)) for own in fields]
        if all(len(time) == 1 and time[0] > 0 for time in times):
            return times[0][0] / times[1][0]
    return 1.0


def _dark_of_white(white: Cube) -> Cube | None:
    """The dark reference that a Specim IQ records along with a white one."""
    header = _only_header(white)
    if header is None or not (role := reference_role(header.name)):
        return None
    for name in names_beside(header):
        if reference_role(name) == ("whitedark", role[1]):
            return read_capture(header.sibling(name), Request())
    return None


def _with_references(cube: Cube, white: Cube | None, dark: Cube | None, guess: bool) -> Cube:
    """The cube as (counts - dark) / (white - dark), or without `white` as counts - dark."""
    white_dark = _dark_of_white(white) if white and dark and guess else None
    exposure = _exposure_ratio(cube, white) if white else 1.0
    own = white_dark and _level(white_dark, cube, "white's dark")
    high = white and _level(white, cube, "white")
    low = _level(dark, cube, "dark") if dark else np.zeros((cube.stored_shape[1], cube.bands.size))
    for line in (low, own):
        if isinstance(line, np.ndarray):
            _interpolate_dead(line, np.isnan(line))
    base = low if own is None else own
    if white and isinstance(high, np.ndarray) and isinstance(base, np.ndarray):
        span = np.nan_to_num(high - base)
        dead = span <= _DEAD * np.median(span, axis=0).clip(0)
        if dead.mean() > 0.5:
            raise InputError(
                f"The white reference {white.name} is mostly no brighter than the dark one. Check "
                "that they are not swapped, and name them with --white and --dark."
            )
        _interpolate_dead(span, dead)
        high = base + span
        if dead.any():
            cube = cube.with_notes(
                f"{dead.sum():,} elements of the white reference are dead; their neighbours' "
                "values are used."
            )

    def cut(level: Level) -> Level:
        if isinstance(level, Cube):
            return level
        return level[cube.window.slices[1]].astype(cube.float_type)

    facts = []
    if exposure != 1:
        facts.append(f"exposure {exposure}")
        cube = cube.with_notes(
            f"The scene was exposed {exposure:.3g} times as long as the white reference, which is "
            "corrected for."
        )
    if white_dark:
        cube = cube.with_notes(f"The white's own dark is {PurePath(white_dark.name).name}.")
    levels = (("white", white, high), ("dark", dark, low), ("white's dark", white_dark, own))
    for role, reference, level in levels:
        if reference:
            places, note = pair_all_bands(cube, reference)
            facts += [f"{role} {fingerprint(reference)}", *[f"{role} {places}"] * bool(places)]
            cube = cube.with_notes(*filter(None, [note]))
            cube = cube.with_files(reference.files, incidental=not isinstance(level, Cube))
    # An array that the caller supplied is identified by its values alone.
    digest = hashlib.sha256(repr(facts).encode()).hexdigest()[:8]
    return replace(
        cube,
        calibration=Calibration(
            None if high is None else cut(high),
            cut(low),
            None if own is None else cut(own),
            exposure,
        ),
        origin=replace(cube.origin, facts=(*cube.origin.facts, *facts)),
    ).with_notes(revised=f"calibrated {digest}")


def _only_header(cube: Cube) -> Location | None:
    headers = [file for file in cube.files if file.name.lower().endswith(".hdr")]
    return headers[0] if len(headers) == 1 else None


def _sibling_references(header: Location) -> dict[str, list[str]]:
    """By role, the references that are named after this scene, or else after no other one."""
    stem, names = capture_name(header.name), header_names(folder_of(header))
    if not names:  # a server that hides its listing
        usual = (f"WHITEREF_{stem}", f"DARKREF_{stem}", "whiteReference", "darkReference")
        names = [f"{name}.hdr" for name in usual if header.sibling(f"{name}.hdr").is_visible()]
    known = {name: kind for name in names if (kind := reference_role(name))}
    scenes = {name_key(capture_name(name)) for name in names if name not in known}
    return {
        role: [name for name, kind in known.items() if kind == (role, name_key(stem))]
        or [name for name, kind in known.items() if kind[0] == role and kind[1] not in scenes]
        for role in ("white", "dark")
    }


def _middle_line_max(cube: Cube) -> float:
    """The largest value in the middle line."""
    values = cube.read(Window(cube.shape[0] // 2, 0, 1, cube.shape[1]))
    return float(np.max(values, initial=0, where=np.isfinite(values)))


def _is_reflectance(cube: Cube, white: Cube) -> bool:
    whole = cube.dtype.kind != "f" and set(cube.scale) == {1}
    if whole or cube.is_dask:
        return False
    return (
        0 < _middle_line_max(cube) <= _MOST_REFLECTANCE and _middle_line_max(white) >= _LEAST_COUNTS
    )


def _says_calibrated(cube: Cube, header: Location) -> bool:
    fields = fields_of(header)
    said = " ".join(fields.get(key, "") for key in ("description", "data units", "z plot titles"))
    return bool(
        set(cube.scale) != {1}
        or _CALIBRATED.search(capture_name(header.name))
        or re.search(r"(?i)reflectance|radiance", said)
    )


def _read_reference(source: Source, storage_options: StorageOptions) -> Cube:
    names = None
    if not isinstance(source, str | os.PathLike) and np.ndim(source) in (1, 2):  # type: ignore[arg-type]
        coords = getattr(source, "coords", {})
        names = np.asarray(coords.get("band_name", coords.get("band", ())), str).ravel().tolist()
        values = np.asarray(source)  # one spectrum, or one for each column
        source = values.reshape(1, -1, values.shape[-1])
    bare = isinstance(source, np.ndarray) or str(source).lower().endswith(".npy")
    cube = read_any(source, Request(axes="y,x,band" if bare else None), storage_options)
    return (
        replace(cube, stored_band_names=stated_names(names, cube.stored_shape[2]))
        if names
        else cube
    )


def _find_references(cube: Cube, roles: list[str]) -> tuple[dict[str, Cube], str | None]:
    """The references beside a cube, or why those that are there are not used."""
    header = _only_header(cube)
    if header is None or reference_role(header.name) or cube.stored_georeference:
        return {}, None
    beside = _sibling_references(header)
    names = {role: beside[role] for role in roles if beside[role]}
    if not names:
        return {}, None
    if _says_calibrated(cube, header):
        return {}, "it is calibrated already"
    if any(len(several) > 1 for several in names.values()):
        return {}, "there are several"
    if "white" in roles and "white" not in names:
        return {}, "there is no white one"
    found = {role: read_capture(header.sibling(name), Request()) for role, (name,) in names.items()}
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
    header = _only_header(cube)
    if header is None or reference_role(header.name) or cube.stored_georeference:
        return False
    return any(_sibling_references(header).values()) and not _says_calibrated(cube, header)


def calibrate(
    cube: Cube,
    white: Source | None,
    dark: Source | None,
    request: Request,
    storage_options: StorageOptions,
) -> Cube:
    """The cube as reflectance, if references are given or lie beside it."""
    sources = {"white": white, "dark": dark}
    used = {
        role: _read_reference(at, storage_options) for role, at in sources.items() if at is not None
    }
    with Location(cube.name, storage_options or {}).reading():
        for role, reference in used.items():
            if cube.files and reference.files[:1] == cube.files[:1] and not reference.variable:
                raise InputError(f"{cube.name} is its own {role} reference. Give another file.")
        if "white" in used and _is_reflectance(cube, used["white"]):
            raise InputError(
                f"{cube.name} holds reflectance already, and the white reference holds counts. "
                "Leave out --white and --dark."
            )
        if request.guess and not used and not _only_header(cube) and _has_references(cube):
            return cube.with_notes(
                "The references beside the stacked captures are not applied, so the values are "
                "counts. For reflectance, `convert` each capture and stack the results."
            )
        if request.guess and len(used) < 2:
            found, reason = _find_references(cube, [role for role in sources if role not in used])
            used |= found
            if reason and not used:
                return cube.with_notes(
                    f"The references beside the scene are not applied, since {reason}. --white "
                    "and --dark name them."
                )
        if not used:
            return cube
        cube = _with_references(cube, used.get("white"), used.get("dark"), request.guess)
    said = " and ".join(
        f"the {role} reference {PurePath(at.name).name}" for role, at in used.items()
    )
    result = "turned into reflectance" if "white" in used else "corrected"
    cube = replace(cube, product=cube.product or "lab capture")
    return cube.with_notes(f"Counts are {result} with {said}.")
