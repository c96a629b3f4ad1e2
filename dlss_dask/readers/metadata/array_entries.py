"""A container's arrays: how CF packs their values, and which of them is the cube.

zarr, HDF5, MATLAB, NumPy and xarray share this.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.readers.metadata.attributes import as_text, get_attribute, numbers_in
from dlss_dask.readers.rasters import HeldArray, LoadedArray, Opener, View
from dlss_dask.readers.request import Request, names_text

_FLOAT_FILL = 9.969209968386869e36
TIME_NAMES = r"time|t|date|year"
_NOT_BANDS = re.compile(
    r"(lat|lon|latitude|longitude|xc|yc|elev\w*|glt_\w+|\w*mask\w*|\w*flags?|qa\w*|scl|truth|\w*_?gt)"
)


@dataclass(frozen=True, eq=False)
class Entry:
    """One array of a container, not yet read."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    open: Opener
    dims: tuple[str, ...] | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    chunks: tuple[int, ...] | None = None
    inherited: Mapping[str, Any] = field(default_factory=dict)
    """The attributes of its groups, of which the nearest counts."""
    netcdf: bool = False
    """Whether netCDF's default fill value may stand for what was never written."""
    linked: bool = False
    """Whether a link leads to it, or it is an overview. It is chosen only by name, or for want of
    any other."""

    @property
    def leaf(self) -> str:
        """The name without its groups, in lower case and with underscores for spaces."""
        return self.name.rpartition("/")[2].lower().replace(" ", "_")

    @property
    def extent(self) -> tuple[int, ...]:
        """The shape without axes of length one."""
        return tuple(length for length in self.shape if length != 1)

    @property
    def numeric(self) -> bool:
        return self.dtype.kind in "biuf"

    def values(self) -> np.ndarray:
        return np.asarray(self.open()[...])

    def attribute(self, *names: str) -> Any:
        """The first of these attributes that is set, whatever its case."""
        return get_attribute(self.attrs, *names)

    def __str__(self) -> str:
        return f"{self.name} ({'×'.join(map(str, self.shape))})"


def default_fill(dtype: np.dtype) -> float | None:
    """What netCDF leaves where nothing was written. It means nothing in bytes."""
    if dtype.kind == "f" and dtype.itemsize >= 4:
        return _FLOAT_FILL
    if dtype.kind not in "iu" or dtype.itemsize == 1:
        return None
    return float(np.iinfo(dtype).max if dtype.kind == "u" else np.iinfo(dtype).min + 1)


def scale_of(entry: Entry) -> list[float]:
    """CF's `scale_factor` multiplies. NEON's `Scale_Factor` and ENVI's factor divide."""
    divisor = entry.attrs.get("Scale_Factor", entry.attribute("reflectance_scale_factor"))
    if numbers := numbers_in(divisor):
        return [1 / number if number > 1 else number or 1.0 for number in numbers]
    return numbers_in(entry.attribute("scale_factor")) or [1.0]


def offset_of(entry: Entry) -> list[float]:
    return numbers_in(entry.attribute("add_offset")) or [0.0]


def unsigned_type(entry: Entry) -> np.dtype | None:
    """The type that signed integers stand for, as classic netCDF has no unsigned ones."""
    marked = entry.dtype.kind == "i" and as_text(entry.attribute("_unsigned")).lower() == "true"
    return np.dtype(f"u{entry.dtype.itemsize}") if marked else None


def unpacked_values(entry: Entry) -> np.ndarray:
    """The physical values of a coordinate."""
    values = entry.values().astype(unsigned_type(entry) or entry.dtype).astype(float)
    scale = numbers_in(entry.attrs.get("scale_factor")) or [1.0]
    return values * scale[0] + offset_of(entry)[0]


def inherited_attributes(name: str, groups: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """The attributes of the groups above an array. `groups` has them by path, the root's at ""."""
    steps = name.split("/")
    above = (groups.get("/".join(steps[:depth]), {}) for depth in range(len(steps)))
    return {key: value for attrs in above for key, value in attrs.items()}


@dataclass(frozen=True)
class _StackedArrays(View):
    """Arrays of one shape, indexed as one array whose last axis runs over them."""

    layers: tuple[Opener, ...]
    ndim: int

    def read(self, picks: tuple[slice, ...]) -> np.ndarray:
        return np.stack([layer()[picks[:-1]] for layer in self.layers[picks[-1]]], axis=-1)


@dataclass(frozen=True)
class Selection:
    """The chosen array, and the entries whose attributes describe it: itself, or one per band."""

    entry: Entry
    parts: tuple[Entry, ...]


def stack_entries(layers: Sequence[Entry], source: str) -> Selection:
    """Arrays of one shape as the bands of one."""
    first = layers[0]
    if any((layer.shape, layer.dims) != (first.shape, first.dims) for layer in layers):
        raise InputError(f"The bands of {source} must have one shape; got {names_text(layers)}.")
    dtype = np.result_type(*(layer.dtype for layer in layers))

    def whole() -> Any:
        return np.stack([layer.open() for layer in layers], axis=-1).astype(dtype, copy=False)

    opener: Opener = _StackedArrays(tuple(layer.open for layer in layers), len(first.shape) + 1)
    if isinstance(first.open, HeldArray):  # so that the result is again one NumPy or Dask array
        opener = LoadedArray(whole) if isinstance(first.open, LoadedArray) else HeldArray(whole())
    entry = replace(
        first,
        name=",".join(layer.name for layer in layers),
        shape=(*first.shape, len(layers)),
        dtype=dtype,
        open=opener,
        dims=(*(first.dims or ("y", "x")), "band"),
        chunks=first.chunks and (*first.chunks, 1),
    )
    return Selection(entry, tuple(layers))


def _entry_named(entries: Sequence[Entry], name: str, source: str, request: Request) -> Entry:
    name = name.strip().strip("/")
    found = [entry for entry in entries if entry.name == name]
    found = found or [entry for entry in entries if entry.name.endswith("/" + name)]
    found = [entry for entry in found if not entry.linked] or found
    if len(found) != 1:
        arrays = found or [entry for entry in entries if len(entry.extent) > 1]
        holds = names_text(arrays) or "no array"
        raise InputError(
            f"{source} has {'several arrays' if found else 'no array'} named {name!r}. "
            f"It holds {holds}. Pass one of these with {request.flag}."
        )
    return found[0]


def _band_layers(planes: Sequence[Entry]) -> list[Entry]:
    """The planes named as a series (B1, B2, B8A; band_10; red, green), in band order."""
    colours = ["coastal", "blue", "green", "red", "rededge", "nir", "swir"]

    def place(entry: Entry) -> list[Any]:
        parts = re.split(r"(\d+(?:\.\d+)?)", entry.leaf)
        stem = colours.index(parts[0]) if parts[0] in colours else -1
        return [stem, *(float(part) if i % 2 else part for i, part in enumerate(parts))]

    layers = sorted((entry for entry in planes if not _NOT_BANDS.fullmatch(entry.leaf)), key=place)
    stems = {"colour" if key[0] >= 0 else key[1] for key in map(place, layers)}
    return layers if len(layers) > 1 and len(stems) == 1 else []


def _is_series(entry: Entry) -> bool:
    """Whether it is one layer at several times."""
    timed = any(re.fullmatch(TIME_NAMES, dim.lower()) for dim in entry.dims or ())
    return timed and len(entry.shape) == 3


def choose_array(entries: Sequence[Entry], source: str, request: Request) -> Selection:
    """The array that was named, or else the only one that can be meant."""
    if request.variable:
        whole_name = any(entry.name == request.variable for entry in entries)
        names = [request.variable] if whole_name else request.variable.split(",")
        found = [_entry_named(entries, name, source, request) for name in names]
        return stack_entries(found, source) if len(found) > 1 else Selection(found[0], (found[0],))
    arrays = [entry for entry in entries if entry.numeric and len(entry.extent) > 1]
    own = [entry for entry in arrays if not entry.linked]
    if any(request.plane or len(entry.extent) > 2 for entry in own):
        arrays = own
    first_names = {id(entry.open): entry for entry in reversed(own + arrays)}
    arrays = [e for e in arrays if not e.linked or first_names[id(e.open)] is e]  # no array twice
    planes = [entry for entry in arrays if len(entry.extent) == 2]
    solids = [entry for entry in arrays if len(entry.extent) > 2]
    solids = [entry for entry in solids if "metadata/" not in entry.name.lower()] or solids  # NEON
    series = solids if all(map(_is_series, solids)) else []
    if not request.plane and (layers := _band_layers(series if solids else planes)):
        return stack_entries(layers, source)
    candidates = (planes if request.plane else solids) or arrays or entries
    if len(candidates) == 1:
        return Selection(candidates[0], (candidates[0],))
    if not arrays:
        raise InputError(f"{source} holds no image. It holds {names_text(entries) or 'no array'}.")
    several = "" if request.plane or solids else ", or name one per band, with commas between"
    raise InputError(
        f"{source} holds several arrays that could be meant: {names_text(candidates)}. "
        f"Choose one with {request.flag}{several}."
    )
