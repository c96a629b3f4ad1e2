"""Which axis of an array is y, which is x, and which holds the bands."""

import logging
import re
from collections.abc import Sequence

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.readers.containers.container import TIME_NAMES, Entry
from dlss_dask.readers.rasters import Held
from dlss_dask.readers.request import Request

log = logging.getLogger("dlss_dask")

_NAMES = {
    "y": r"y|y_?\w*|lat|latitude|rows?|lines?|down_?track|along_?track|northing|height|ortho_y"
    r"|number_of_lines|scans?",
    "x": r"x|x_?\w*|lon|long|longitude|cols?|columns?|samples?|cross_?track|across_?track|easting"
    r"|width|ortho_x|pixels_per_line",
    "band": r"\w*bands?|wavelengths?\w*|wl|wvl|channels?|spectral|spectrum|lambda|wavenumbers?",
}
_FLAG = "--axes (axes= in Python)"
_SPECTRAL_SHARE = (0.2, 3.0)
"""A band axis explains this share of the variance, and this many times the last axis's share."""
_SPECTRAL_SHARE_IF_SQUARE = (0.1, 1.5)
"""Less will do for the first axis before two equal ones, as rasterio returns a square scene."""
_STRIPED = 0.1
"""A profile whose smaller three quarters of steps make up less than this is stripes of fields."""


def _role(dim: str) -> str | None:
    name = dim.lower()
    if re.fullmatch(TIME_NAMES, name):
        return "time"
    return next((role for role, names in _NAMES.items() if re.fullmatch(names, name)), None)


def _given(entry: Entry, text: str, source: str) -> tuple[str, ...]:
    named = [name.strip().lower() for name in text.split(",")]
    places = list(range(len(entry.shape)))
    if len(named) < len(places):
        places = [place for place in places if entry.shape[place] != 1]
    if len(named) != len(places) or sorted(named) not in (["band", "x", "y"], ["x", "y"]):
        raise InputError(
            f"axes must name each axis of {entry} in {source} as y, x or band, such as "
            f"band,y,x; got {text!r}."
        )
    roles = dict(zip(places, named, strict=True))
    return tuple(roles.get(place, "") for place in range(len(entry.shape)))


def _looks_spectral(entry: Entry, places: Sequence[int]) -> int | None:
    """An axis other than the last along which the values vary as spectra do, if there is one.

    The mean spectrum explains most of a cube's variance, and a mean row or column very little.
    """
    first, second, third = (entry.shape[place] for place in places)
    square_behind = first != second == third
    reach = 128 if square_behind else 64
    middle = [slice(max(0, n // 2 - reach), n // 2 + reach) for n in entry.shape]
    sample = np.asarray(entry.open()[tuple(middle)], np.float32).squeeze()
    if sample.ndim != 3 or min(sample.shape) < 4:
        return None
    sample = np.clip(np.nan_to_num(sample, posinf=0, neginf=0), -1e15, 1e15)
    sample = sample[np.ix_(*(_varying(sample, axis) for axis in range(3)))]
    if min(sample.shape) < 4:
        return None
    profiles = [sample.mean(axis=tuple({0, 1, 2} - {axis}), dtype=float) for axis in range(3)]
    shares = np.array([profile.var() for profile in profiles]) / (sample.var(dtype=float) or 1)
    best = int(shares.argmax())
    steps = np.sort(np.abs(np.diff(profiles[best])))
    stripes = steps[: -max(len(steps) // 4, 1)].sum() < _STRIPED * steps.sum()
    share, times = _SPECTRAL_SHARE_IF_SQUARE if square_behind and best == 0 else _SPECTRAL_SHARE
    if shares[best] <= max(share, times * shares[2]) or stripes:
        return None
    # A shore can explain as much as a mean spectrum does, but bands differ less than pixels do.
    rest = sample - profiles[0][:, None, None] - profiles[1][:, None] - profiles[2]
    roughness = [np.abs(np.diff(rest, axis=axis)).mean() for axis in (best, 2)]
    return places[best] if roughness[0] < roughness[1] else None


def _varying(sample: np.ndarray, axis: int) -> np.ndarray:
    """Leaves out slices of one value, such as a nodata collar."""
    return np.ptp(sample, axis=tuple({0, 1, 2} - {axis})) > 0


def _band_axis(
    entry: Entry, places: list[int], others: Sequence[Entry], source: str
) -> tuple[int, str | None]:
    """The band axis among three unnamed ones, and a note if it had to be assumed."""
    shape = entry.shape
    spectral = {
        other.extent[0]
        for other in others
        if len(other.extent) == 1 and re.fullmatch(_NAMES["band"], other.leaf)
    }
    planes = {other.extent for other in others if len(other.extent) == 2}
    for place_fits in (
        lambda place: shape[place] in spectral,
        lambda place: tuple(shape[p] for p in places if p != place) in planes,
    ):
        if len(fitting := [place for place in places if place_fits(place)]) == 1:
            return fitting[0], None
    if isinstance(entry.open, Held) and not entry.name:  # the API defines an array's order
        if isinstance(entry.open(), np.ndarray) and _looks_spectral(entry, places) is not None:
            log.warning(
                "The array of shape %s is read as (y, x, band), but its bands do not seem to come "
                'last. If so, pass axes=, such as "band,y,x".',
                shape,
            )
        return places[-1], None
    if (suspect := _looks_spectral(entry, places)) is not None:
        likely = "band,y,x" if suspect == places[0] else "y,band,x"
        raise InputError(
            f"The axes of {entry} in {source} have no names, and the bands do not seem to come "
            f"last. Give their order with {_FLAG}: {likely} (likely) or y,x,band."
        )
    return places[-1], f"The axes have no names and are read as y,x,band; {_FLAG} changes that."


def find_axes(
    entry: Entry, others: Sequence[Entry], source: str, request: Request
) -> tuple[tuple[str, ...], str | None]:
    """The role of each axis, as `ArrayRaster` takes it, and a note on any assumption."""
    if request.axes:
        return _given(entry, request.axes, source), None
    wanted = 2 if request.plane else 3
    roles = [_role(dim) for dim in entry.dims or [""] * len(entry.shape)]
    places = list(range(len(roles)))
    for droppable in (["time"], ["band"] if request.plane else [], [None]):
        for place in places[::-1] if request.plane else places[:]:
            spare = len(places) > wanted or roles[place] == "time"
            if spare and entry.shape[place] == 1 and roles[place] in droppable:
                places.remove(place)
    if "time" in (roles[place] for place in places):
        raise InputError(
            f"{entry} in {source} has several time axes, and --time reads only one. Save a part "
            f"of it, or give the order of its axes with {_FLAG}."
        )
    if len(places) != wanted:
        what = "one layer (y, x)" if request.plane else "a cube with three axes (y, x, band)"
        single = f" For a single band, pass {_FLAG} as y,x." if len(places) == 2 else ""
        raise InputError(f"Expected {what}, but {source} holds {entry}.{single}")
    note = None
    if not request.plane and "band" not in roles:
        free = [place for place in places if roles[place] is None]
        band, note = (
            (free[0], None) if len(free) == 1 else _band_axis(entry, places, others, source)
        )
        roles[band] = "band"
    missing = [role for role in ("y", "x") if role not in roles]
    for place in places:
        roles[place] = roles[place] or (missing.pop(0) if missing else "band")
    found = tuple(str(roles[place]) if place in places else "" for place in range(len(roles)))
    if sorted(filter(None, found)) != ["band", "x", "y"][-wanted:]:
        raise InputError(
            f"Cannot tell y, x and band among the axes {entry.dims} of {entry} in {source}. "
            f"Give their order with {_FLAG}, such as band,y,x."
        )
    return found, note
