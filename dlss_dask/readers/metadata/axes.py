"""Which axis of an array is y, x, band or time, and which time step the caller means."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.readers.metadata.array_entries import TIME_NAMES, Entry
from dlss_dask.readers.metadata.attributes import as_text, texts_in
from dlss_dask.readers.rasters import HeldArray, Step, StepsAsBands, replace_at
from dlss_dask.readers.request import Request

_TIME_FLAG = "--time (time= in Python)"
_DAY = r"(\d{4})-?(\d\d)-?(\d\d)"
log = logging.getLogger("dlss_dask")
_NAMES = {
    "y": r"y|y_?\w*|lat|latitude|rows?|lines?|down_?track|along_?track|northing|height|ortho_y"
    r"|number_of_lines|scans?",
    "x": r"x|x_?\w*|lon|long|longitude|cols?|columns?|samples?|cross_?track|across_?track|easting"
    r"|width|ortho_x|pixels_per_line",
    "band": r"\w*bands?|wavelengths?\w*|wl|wvl|channels?|spectral|spectrum|lambda|wavenumbers?",
}
_AXES_FLAG = "--axes (axes= in Python)"
_SPECTRAL_SHARE = (0.2, 3.0)
"""A band axis explains this share of the variance, and this many times the last axis's share."""
_SPECTRAL_SHARE_IF_SQUARE = (0.1, 1.5)
"""Less will do for the first axis before two equal ones, as rasterio returns a square scene."""
_STRIPED = 0.1
"""A profile whose smaller three quarters of steps make up less than this is stripes of fields."""


@dataclass(frozen=True)
class TimeChoice:
    """An array's time axis, if it has one, and what is read of it."""

    axis: int | None = None
    step: int | None = None
    stacked: bool = False
    notes: tuple[str, ...] = ()

    @property
    def word(self) -> str | None:
        """The choice, for `Cube.revised`."""
        return "time stack" if self.stacked else None if self.step is None else f"time {self.step}"


def _coordinate(entry: Entry, axis: int, others: Sequence[Entry]) -> Entry | None:
    name = entry.dims[axis].lower() if entry.dims else "time"
    return next((o for o in others if o.leaf == name and o.shape[:1] == (entry.shape[axis],)), None)


def _holds_times(coordinate: Entry | None) -> bool:
    return coordinate is not None and (
        coordinate.dtype.kind == "M"
        or " since " in as_text(coordinate.attribute("units"))
        or as_text(coordinate.attribute("standard_name", "axis")) in ("time", "T")
    )


def _labels(coordinate: Entry | None) -> list[str]:
    """Each step's date as ISO text, or whatever else the coordinate holds."""
    if coordinate is None:
        return []
    values, units = coordinate.values(), as_text(coordinate.attribute("units"))
    if coordinate.numeric and " since " in units:
        import xarray as xr

        attrs = {
            "units": units,
            "calendar": as_text(coordinate.attribute("calendar") or "standard"),
        }
        try:
            values = xr.decode_cf(xr.Dataset({"dates": ("step", values, attrs)})).dates.values
        except (ValueError, OverflowError, ImportError):  # a model's calendar
            return []
    if values.dtype.kind == "M":
        return [str(date).removesuffix("T00:00:00") for date in values.astype("datetime64[s]")]
    return [text.replace(" ", "T") for text in texts_in(values)]


def _steps_text(count: int, labels: Sequence[str]) -> str:
    dates = f" ({labels[0]} to {labels[-1]})" if labels else ""
    return f"{count} time step{'s' * (count != 1)}{dates}"


def _step_index(wanted: object, count: int, labels: Sequence[str], what: str) -> int:
    text = str(wanted).strip().replace(" ", "T").removesuffix("Z")
    if re.fullmatch(r"[0-9]{1,9}", text) and int(text) < count:
        return int(text)
    text = re.sub(f"^{_DAY}$", r"\1-\2-\3", text)
    full = (label + "T00:00:00" * bool(re.fullmatch(_DAY, label)) for label in labels)
    within = re.compile(re.escape(re.sub(r"\.0+$", "", text)) + r"(?!\d)")
    found = [step for step, label in enumerate(full) if within.match(label)]
    if len(found) == 1 and len(text) >= len("2020"):  # a shorter number is an index
        return found[0]
    cause = f"{len(found)} match" if len(found) > 1 else "none matches"
    raise InputError(
        f"{what} has {_steps_text(count, labels)}, and {cause} {wanted!r}. Give {_TIME_FLAG} an "
        f"index from 0 to {count - 1}, {'the date of one step, ' * bool(labels)}or stack."
    )


def select_time(entry: Entry, others: Sequence[Entry], source: str, request: Request) -> TimeChoice:
    """What `request` asks of the time axis. Several steps are never read unasked as one."""
    what = f"{entry} in {source}" if entry.name else source
    given = [name.strip().lower() for name in (request.axes or "").split(",")]
    dims = entry.dims or ()
    by_name = [axis for axis, dim in enumerate(dims) if re.fullmatch(TIME_NAMES, dim.lower())]
    by_units = [a for a in range(len(dims)) if _holds_times(_coordinate(entry, a, others))]
    stated = [given.index("time")] if "time" in given and len(given) == len(entry.shape) else []
    if not (found := stated or sorted(by_name + by_units, key=lambda a: entry.shape[a] == 1)):
        if request.time is None:
            return TimeChoice()
        raise InputError(
            f"{what} has no time axis. Leave out {_TIME_FLAG}, or name the axis with --axes, such "
            "as time,band,y,x."
        )
    axis, count = found[0], entry.shape[found[0]]
    if request.time is None and (count == 1 or (request.axes and not stated)):
        return TimeChoice(axis)
    labels = _labels(_coordinate(entry, axis, others))
    as_bands = (f"The {_steps_text(count, labels)} are read as bands, one step after another.",)
    if request.time is None:
        if not (stated or by_name or request.plane) and len(entry.extent) == 3:
            return TimeChoice(axis, notes=as_bands)  # a spare axis of any name holds the bands
        how = "as an index from 0 or a date, or all as bands with stack"
        fix = f"Choose one with {_TIME_FLAG}, {how}."
        fix = "Save one step in a file of its own." if request.plane else fix
        raise InputError(f"{what} has several time steps: {_steps_text(count, labels)}. {fix}")
    if str(request.time).strip().lower() == "stack":
        return TimeChoice(axis, stacked=True, notes=as_bands)
    step = _step_index(request.time, count, labels, what)
    date = f" ({labels[step]})" if labels else ""
    return TimeChoice(axis, step, notes=(f"Time step {step}{date} of {count} is read.",))


def one_step(entry: Entry, chosen: TimeChoice, request: Request) -> tuple[Entry, Request]:
    """The chosen step, or the first of a stack, and the request that finds its other axes."""
    if (axis := chosen.axis) is None:
        return entry, request
    given = [name.strip().lower() for name in (request.axes or "").split(",")]
    if not chosen.word and "time" not in given:
        return entry, request
    shape = replace_at(entry.shape, axis, 1)
    alone = sum(length > 1 for length in shape) <= 2 and len(shape) == 3
    role = "band" if alone and not request.plane else "time"
    if len(given) == len(shape):
        given[axis : axis + 1] = ["band"] * alone
    step = replace(
        entry,
        shape=shape,
        open=Step(entry.open, len(shape), axis, chosen.step or 0).like(entry.open),
        dims=entry.dims and replace_at(entry.dims, axis, role),
    )
    return step, replace(request, axes=",".join(given) or None)


def all_steps(entry: Entry, time: int, axes: tuple[str, ...]) -> tuple[Entry, tuple[str, ...]]:
    """The array with its steps as bands, and its axes. `axes` are those of one step."""
    if "band" not in axes or (band := axes.index("band")) == time:
        return entry, replace_at(axes, time, "band")
    count = entry.shape[time] * entry.shape[band]
    shape = replace_at(replace_at(entry.shape, time, 1), band, count)
    opener = StepsAsBands(entry.open, len(shape), time, band).like(entry.open)
    return replace(entry, shape=shape, open=opener), axes


def _role(dim: str) -> str | None:
    name = dim.lower()
    if re.fullmatch(TIME_NAMES, name):
        return "time"
    return next((role for role, names in _NAMES.items() if re.fullmatch(names, name)), None)


def _parse_axes(entry: Entry, text: str, source: str) -> tuple[str, ...]:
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


def _spectral_axis(entry: Entry, places: Sequence[int]) -> int | None:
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
    sample = sample[np.ix_(*(_varying_slices(sample, axis) for axis in range(3)))]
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


def _varying_slices(sample: np.ndarray, axis: int) -> np.ndarray:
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
    if isinstance(entry.open, HeldArray) and not entry.name:  # the API defines an array's order
        if isinstance(entry.open(), np.ndarray) and _spectral_axis(entry, places) is not None:
            log.warning(
                "The array of shape %s is read as (y, x, band), but its bands do not seem to come "
                'last. If so, pass axes=, such as "band,y,x".',
                shape,
            )
        return places[-1], None
    if (suspect := _spectral_axis(entry, places)) is not None:
        likely = "band,y,x" if suspect == places[0] else "y,band,x"
        raise InputError(
            f"The axes of {entry} in {source} have no names, and the bands do not seem to come "
            f"last. Give their order with {_AXES_FLAG}: {likely} (likely) or y,x,band."
        )
    note = f"The axes have no names and are read as y,x,band; {_AXES_FLAG} changes that."
    return places[-1], note


def find_axes(
    entry: Entry, others: Sequence[Entry], source: str, request: Request
) -> tuple[tuple[str, ...], str | None]:
    """The role of each axis, as `ArrayRaster` takes it, and a note on any assumption."""
    if request.axes:
        return _parse_axes(entry, request.axes, source), None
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
            f"of it, or give the order of its axes with {_AXES_FLAG}."
        )
    if len(places) != wanted:
        what = "one layer (y, x)" if request.plane else "a cube with three axes (y, x, band)"
        single = f" For a single band, pass {_AXES_FLAG} as y,x." if len(places) == 2 else ""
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
            f"Give their order with {_AXES_FLAG}, such as band,y,x."
        )
    return found, note
