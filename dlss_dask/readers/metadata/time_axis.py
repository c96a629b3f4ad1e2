"""Finds an array's time axis, and the step that the caller means."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from dlss_dask.errors import InputError
from dlss_dask.readers.containers.array_views import Step, StepsAsBands
from dlss_dask.readers.containers.container import TIME_NAMES, Entry
from dlss_dask.readers.metadata.attributes import as_text, texts_in
from dlss_dask.readers.request import Request

_FLAG = "--time (time= in Python)"
_DAY = r"(\d{4})-?(\d\d)-?(\d\d)"


@dataclass(frozen=True)
class Timing:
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


def _span(count: int, labels: Sequence[str]) -> str:
    dates = f" ({labels[0]} to {labels[-1]})" if labels else ""
    return f"{count} time step{'s' * (count != 1)}{dates}"


def _step(wanted: object, count: int, labels: Sequence[str], what: str) -> int:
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
        f"{what} has {_span(count, labels)}, and {cause} {wanted!r}. Give {_FLAG} an index from 0 "
        f"to {count - 1}, {'the date of one step, ' * bool(labels)}or stack."
    )


def find_timing(entry: Entry, others: Sequence[Entry], source: str, request: Request) -> Timing:
    """What `request` asks of the time axis. Several steps are never read unasked as one."""
    what = f"{entry} in {source}" if entry.name else source
    given = [name.strip().lower() for name in (request.axes or "").split(",")]
    dims = entry.dims or ()
    by_name = [axis for axis, dim in enumerate(dims) if re.fullmatch(TIME_NAMES, dim.lower())]
    by_units = [a for a in range(len(dims)) if _holds_times(_coordinate(entry, a, others))]
    stated = [given.index("time")] if "time" in given and len(given) == len(entry.shape) else []
    if not (found := stated or sorted(by_name + by_units, key=lambda a: entry.shape[a] == 1)):
        if request.time is None:
            return Timing()
        raise InputError(
            f"{what} has no time axis. Leave out {_FLAG}, or name the axis with --axes, such as "
            "time,band,y,x."
        )
    axis, count = found[0], entry.shape[found[0]]
    if request.time is None and (count == 1 or (request.axes and not stated)):
        return Timing(axis)
    labels = _labels(_coordinate(entry, axis, others))
    as_bands = (f"The {_span(count, labels)} are read as bands, one step after another.",)
    if request.time is None:
        if not (stated or by_name or request.plane) and len(entry.extent) == 3:
            return Timing(axis, notes=as_bands)  # a spare axis holds the bands, whatever its name
        fix = f"Choose one with {_FLAG}, as an index from 0 or a date, or all as bands with stack."
        fix = "Save one step in a file of its own." if request.plane else fix
        raise InputError(f"{what} has several time steps: {_span(count, labels)}. {fix}")
    if str(request.time).strip().lower() == "stack":
        return Timing(axis, stacked=True, notes=as_bands)
    step = _step(request.time, count, labels, what)
    date = f" ({labels[step]})" if labels else ""
    return Timing(axis, step, notes=(f"Time step {step}{date} of {count} is read.",))


def _resized(sizes: tuple[int, ...], axis: int, size: int) -> tuple[int, ...]:
    return (*sizes[:axis], size, *sizes[axis + 1 :])


def one_step(entry: Entry, timing: Timing, request: Request) -> tuple[Entry, Request]:
    """The chosen step, or the first of a stack, and the request that finds its other axes."""
    if (axis := timing.axis) is None:
        return entry, request
    given = [name.strip().lower() for name in (request.axes or "").split(",")]
    if not timing.word and "time" not in given:
        return entry, request
    shape = _resized(entry.shape, axis, 1)
    alone = sum(length > 1 for length in shape) <= 2 and len(shape) == 3
    role = "band" if alone and not request.plane else "time"
    if len(given) == len(shape):
        given[axis : axis + 1] = ["band"] * alone
    step = replace(
        entry,
        shape=shape,
        open=Step(entry.open, len(shape), axis, timing.step or 0).like(entry.open),
        dims=entry.dims and (*entry.dims[:axis], role, *entry.dims[axis + 1 :]),
    )
    return step, replace(request, axes=",".join(given) or None)


def all_steps(entry: Entry, time: int, axes: tuple[str, ...]) -> tuple[Entry, tuple[str, ...]]:
    """The array with its steps as bands, and its axes. `axes` are those of one step."""
    if "band" not in axes or (band := axes.index("band")) == time:
        return entry, (*axes[:time], "band", *axes[time + 1 :])
    shape = _resized(_resized(entry.shape, time, 1), band, entry.shape[time] * entry.shape[band])
    opener = StepsAsBands(entry.open, len(shape), time, band).like(entry.open)
    return replace(entry, shape=shape, open=opener), axes
