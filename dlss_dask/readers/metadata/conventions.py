"""Reads the metadata conventions (CF, GDAL, ENVI, EMIT, NEON) around an array into a cube."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from dlss_dask.errors import InputError
from dlss_dask.machine import check_fits
from dlss_dask.readers.cube import Cube, QualityLayer
from dlss_dask.readers.metadata.array_entries import (
    Entry,
    Selection,
    choose_array,
    offset_of,
    scale_of,
)
from dlss_dask.readers.metadata.axes import all_steps, find_axes, one_step, select_time
from dlss_dask.readers.metadata.flags import stated_flags
from dlss_dask.readers.metadata.georeferencing import find_geolocation, find_georeference
from dlss_dask.readers.metadata.spectral import (
    find_bad_bands,
    find_band_names,
    find_wavelengths,
    find_widths,
)
from dlss_dask.readers.metadata.validity import as_unsigned, with_validity
from dlss_dask.readers.metadata.wavelengths import widths_of
from dlss_dask.readers.rasters import ArrayRaster, LoadedArray
from dlss_dask.readers.request import Request
from dlss_dask.storage.location import Location


def _load_whole(entry: Entry, source: str) -> Entry:
    what, size = f"{entry} in {source}", math.prod(entry.shape) * entry.dtype.itemsize
    check_fits(what, size)
    try:
        return replace(entry, dtype=entry.open().dtype)  # MATLAB keeps doubles as small integers
    except MemoryError:
        raise InputError(
            f"Too little memory is free to load {what}, which holds {size / 2**30:,.1f} GiB and "
            "can only be loaded whole. Free some, or save it as ENVI, HDF5, .npy or zarr."
        ) from None


def build_cube(
    choice: Selection,
    entries: Sequence[Entry],
    source: str,
    request: Request,
    files: tuple[Location, ...] = (),
    file_attrs: Mapping[str, Any] | None = None,
) -> Cube:
    """The cube, or single layer, of an array that was chosen among a container's."""
    whole, parts = choice.entry, choice.parts
    if isinstance(whole.open, LoadedArray):
        whole = _load_whole(whole, source)
    if not whole.numeric:
        raise InputError(f"{source} must hold real numbers; {whole} has dtype {whole.dtype}.")
    whole = replace(as_unsigned(whole, parts), inherited={**(file_attrs or {}), **whole.inherited})
    others = [other for other in entries if other.name not in {part.name for part in parts}]
    group = parts[0].name.rpartition("/")[0]
    others.sort(key=lambda other: not other.name.startswith(group))  # its own group comes first

    time = select_time(whole, others, source, request)
    entry, request = one_step(whole, time, request)
    axes, note = find_axes(entry, others, source, request)
    dims = dict(zip(axes, entry.dims or axes, strict=True))
    count = dict(zip(axes, entry.shape, strict=True)).get("band", 1)
    scale = [number for part in parts for number in scale_of(part)]
    offset = [number for part in parts for number in offset_of(part)]
    if {len(scale), len(offset)} - {1, count}:
        raise InputError(f"{entry} in {source} needs one scale and offset, or one per band.")
    spectral = (entry, parts, others, dims.get("band", ""), count)
    wavelengths, bad = find_wavelengths(*spectral), find_bad_bands(*spectral)
    names = find_band_names(*spectral)
    if time.axis is not None and axes[time.axis] == "band":
        wavelengths, names, bad = None, None, ()
    swath = find_geolocation(entry, others, axes, file_attrs or {})
    steps = 1
    if time.stacked and time.axis is not None:
        steps = whole.shape[time.axis]
        entry, axes = all_steps(whole, time.axis, axes)

    size = dict(zip(axes, entry.shape, strict=True))
    chunks = dict(zip(axes, entry.chunks or [1] * len(axes), strict=True))
    placement = find_georeference(entry, others, dims["y"], dims["x"], size)
    cube = Cube(
        ArrayRaster(entry.open, axes),
        source,
        (size["y"], size["x"], count * steps),
        entry.dtype.newbyteorder("="),
        chunks=(chunks["y"], chunks["x"]),
        chunk_bands=chunks.get("band", 1),
        files=files,
        variable=entry.name or None,
        scale=scale * (steps if len(scale) > 1 else 1),
        offset=offset * (steps if len(offset) > 1 else 1),
        stored_wavelengths=wavelengths and wavelengths * steps,
        band_widths=widths_of(wavelengths, find_widths(*spectral)),
        stored_band_names=names if steps == 1 else None,
        steps=steps,
        step_band_names=names if steps > 1 else None,
        bad_bands=tuple(step * count + band for step in range(steps) for band in bad),
        stored_georeference=placement.georeference,
        geolocation=swath,
        flags=stated_flags(parts[0].attrs),
        quality_layers=tuple(
            QualityLayer(other.name, file, other.name, stated_flags(other.attrs))
            for file in files[:1]
            for other in others
            if len(other.extent) > 1
        ),
        notes=(note,) if note else (),
    )
    cube = cube.with_notes(*time.notes, revised=time.word)
    cube = cube.with_notes(*placement.notes, revised="grid" if placement.decoded else None)
    cube = with_validity(cube, parts)
    dates = tuple(range(step * count, (step + 1) * count) for step in range(steps))
    return replace(cube, missing=replace(cube.missing, images=dates))


def find_cube(
    entries: Sequence[Entry],
    source: str,
    request: Request,
    files: tuple[Location, ...] = (),
    file_attrs: Mapping[str, Any] | None = None,
) -> Cube:
    """The cube, or single layer, that `request` means among a container's arrays."""
    choice = choose_array(entries, source, request)
    return build_cube(choice, entries, source, request, files, file_attrs)
