"""Which stored values CF and netCDF call missing: fill values and valid ranges.

A rule that changes nothing must not show in `reading_settings`, or old stores would be made again.
So the values are probed, and a rule that the probe does not see at work is applied unannounced.
"""

import base64
import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dlss_dask.readers.cube import Cube, Missing
from dlss_dask.readers.metadata.array_entries import (
    Entry,
    default_fill,
    offset_of,
    scale_of,
    unsigned_type,
)
from dlss_dask.readers.metadata.attributes import numbers_in
from dlss_dask.readers.rasters import Cast, HeldArray

_PROBE_BYTES = 2**24
"""What is read of an array to see whether a rule matters: a fraction of a second by URL."""
_PROBE_PIECES = 9
"""The most parts of a larger array. Each may cost a request."""


@dataclass(frozen=True)
class _Probe:
    """Some of an array's values, read when they are first asked for."""

    entry: Entry
    budget: int

    @property
    def lazy(self) -> bool:
        return isinstance(self.entry.open, HeldArray) and hasattr(self.entry.open(), "dask")

    @property
    def complete(self) -> bool:
        size = math.prod(self.entry.shape) * self.entry.dtype.itemsize
        return not self.lazy and size <= self.budget

    @cached_property
    def values(self) -> np.ndarray:
        entry = self.entry
        if self.complete:
            return entry.values().ravel()
        piece = entry.chunks or (*[1] * (len(entry.shape) - 2), *entry.shape[-2:])
        piece = piece if entry.chunks or len(piece) > 2 else (1, piece[1])
        count = min(self.budget // (math.prod(piece) * entry.dtype.itemsize), _PROBE_PIECES)
        found = [np.empty(0, entry.dtype)]
        for share in np.linspace(0, 1, 0 if self.lazy else count):
            sizes = zip(entry.shape, piece, strict=True)
            starts = [(int(share * (length - 1)) // size * size, size) for length, size in sizes]
            picks = tuple(slice(start, start + size) for start, size in starts)
            found.append(np.asarray(entry.open()[picks]).ravel())
        return np.concatenate(found)


def as_unsigned(entry: Entry, parts: Sequence[Entry]) -> Entry:
    """The array with `_Unsigned` applied, unless that is seen to change nothing."""
    wanted = {unsigned_type(part) for part in parts}
    if len(wanted) > 1 or (dtype := wanted.pop()) is None:
        return entry
    if (probe := _Probe(entry, _PROBE_BYTES)).complete and not (probe.values < 0).any():
        return entry
    opener = Cast(entry.open, len(entry.shape), dtype).like(entry.open)
    return replace(entry, dtype=dtype, open=opener)


def _unsigned_value(number: float, part: Entry) -> float:
    return number + 256**part.dtype.itemsize if number < 0 and unsigned_type(part) else number


def _fills(part: Entry, unsigned: bool) -> tuple[float, ...]:
    found = []
    for name in ("_fillvalue", "missing_value", "nodata", "nodatavals", "data_ignore_value"):
        value = part.attribute(name)
        if isinstance(value, str) and len(value) == 12 and value.endswith("="):
            value = struct.unpack("<d", base64.b64decode(value))  # xarray's form in zarr v3
        found += [number for number in numbers_in(value) if np.isfinite(number)]
    return tuple(dict.fromkeys(_unsigned_value(n, part) if unsigned else n for n in found))


def _implied_fill(part: Entry) -> float:
    # xarray writes a fill value of NaN over floats that still hold the default one.
    stated = np.isfinite(numbers_in(part.attribute("_fillvalue"))).any()
    return (part.netcdf and not stated and default_fill(part.dtype)) or np.nan


def valid_range(part: Entry) -> tuple[float, float]:
    """In stored units. Floats around packed integers are physical, if the type can hold that."""
    both, low, high = (part.attribute(f"valid_{name}") for name in ("range", "min", "max"))
    limits = np.array([(numbers_in(low) or [-np.inf])[0], (numbers_in(high) or [np.inf])[0]])
    if len(numbers_in(both)) == 2:
        limits, low, high = np.array(numbers_in(both)), both, both
    scale, offset = scale_of(part), offset_of(part)
    floats = any(np.asarray(limit).dtype.kind == "f" for limit in (low, high) if limit is not None)
    packed = len(scale) == len(offset) == 1 and scale[0] and (scale, offset) != ([1], [0])
    if floats and packed and part.dtype.kind in "iu":
        stored, room = (limits - offset[0]) / scale[0], 256**part.dtype.itemsize
        stated = np.isfinite(limits)
        if (limits[stated] % 1).any() or (np.abs(stored[stated]) <= room).all():
            least, most = np.sort(stored).round().tolist()
            return least, most
    least, most = (_unsigned_value(n, part) if np.isfinite(n) else n for n in limits.tolist())
    return (least, most) if least <= most else (-np.inf, np.inf)


def _by_band(numbers: Sequence[float], count: int) -> tuple[float, ...]:
    return tuple(numbers) * (count // len(numbers))


def _with_fills(cube: Cube, parts: Sequence[Entry], probes: Sequence[_Probe]) -> Cube:
    fills = [_fills(part, cube.dtype.kind == "u") for part in parts]
    every = {number for own in fills for number in own}
    cube = replace(cube, nodata=tuple(sorted(every)))
    foreign = [list(every - set(own)) for own in fills]
    if not any(
        theirs and (not probe.complete or np.isin(probe.values, theirs).any())
        for theirs, probe in zip(foreign, probes, strict=True)
    ):
        return cube
    first, *further = (
        Missing(_by_band([(*own[at:], np.nan)[0] for own in fills], cube.stored_shape[2]))
        for at in range(max(map(len, fills)))
    )
    return replace(cube, missing=replace(first, further=tuple(further)))


def _with_implied_fill(cube: Cube, parts: Sequence[Entry], probes: Sequence[_Probe]) -> Cube:
    fills = [_implied_fill(part) for part in parts]
    open_to_it = [(f, p) for f, p in zip(fills, probes, strict=True) if not np.isnan(f)]
    seen = [f for f, probe in open_to_it if (probe.values == probe.entry.dtype.type(f)).any()]
    if not seen and all(probe.complete for _, probe in open_to_it):
        return cube
    if cube.dtype.kind == "u":
        seen = [_unsigned_value(fill, parts[0]) for fill in seen]
        fills = [_unsigned_value(fill, part) for fill, part in zip(fills, parts, strict=True)]
    if seen:
        note = f"Values of {seen[0]:g}, which netCDF leaves where nothing was written, are nodata."
        if len(set(fills)) == 1 and cube.missing.by_band is None:
            return replace(cube, nodata=tuple(sorted({*cube.nodata, *seen}))).with_notes(note)
        cube = cube.with_notes(note, revised="default fill")
    return _with_further_rule(cube, Missing(_by_band(fills, cube.stored_shape[2])))


def _with_range(cube: Cube, parts: Sequence[Entry], probes: Sequence[_Probe]) -> Cube:
    ranges = [valid_range(part) for part in parts]
    seen, unsure = [], False
    for part, probe, (least, most) in zip(parts, probes, ranges, strict=True):
        if np.isfinite([least, most]).any():
            values = probe.values.astype(unsigned_type(part) or part.dtype)
            outside = values[(values < least) | (values > most)]
            known = np.array(_fills(part, True)).astype(
                values.dtype if values.dtype.kind == "f" else float
            )
            seen += [(least, most)] * bool(np.isin(outside, known[known != 0], invert=True).any())
            unsure |= not probe.complete
    if not seen and not unsure:
        return cube
    lows, highs = (_by_band(limits, cube.stored_shape[2]) for limits in zip(*ranges, strict=True))
    least, most = (seen or [own for own in ranges if np.isfinite(own).any()])[0]
    cube = cube.with_notes(
        f"Stored values outside the valid range, {least:g} to {most:g}, are nodata."
    )
    if seen:
        return replace(cube, missing=replace(cube.missing, least=lows, most=highs))
    return _with_further_rule(cube, Missing(least=lows, most=highs))


def _with_further_rule(cube: Cube, rule: Missing) -> Cube:
    return replace(cube, missing=replace(cube.missing, further=(*cube.missing.further, rule)))


def with_validity(cube: Cube, parts: Sequence[Entry]) -> Cube:
    """The cube with the nodata of the array, or the arrays per band, that it is read from."""
    probes = [_Probe(part, _PROBE_BYTES // len(parts)) for part in parts]
    with np.errstate(over="ignore"):  # a limit of 1e308 on float32
        for rule in (_with_fills, _with_implied_fill, _with_range):
            cube = rule(cube, parts, probes)
    return cube
