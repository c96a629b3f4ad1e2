"""Digests that tell whether an input is still the same.

Stores keep them, so wherever version 0.1's digest covers all that is read, it is the digest.
They also hold names: the repr of `Missing` and `Window`, and the classes `Stack` and `Mosaic`.
"""

import hashlib
import json
import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from dlss_dask.readers.containers import dask_graphs
from dlss_dask.readers.containers.zarr_store import is_zarr
from dlss_dask.readers.cube import Cube, Missing
from dlss_dask.storage.archives import ArchiveMember
from dlss_dask.storage.location import Location
from dlss_dask.tiling import Window

_SMALL_LOCAL = 256 * 2**20
"""Local files are hashed whole below this, in about a second. Stored digests depend on it."""
_SAMPLE_BYTES = 64 * 2**20
"""What is fetched or computed to identify anything else: a few seconds over a network."""
_PIECES = 64
"""The most parts in a sample. Each may cost a request."""
_OBJECT_STORES = ("s3", "gs", "gcs", "abfs", "az")
"""Their `find` is one flat listing that raises its errors. fsspec's general one drops them."""
_NESTED_CHUNK = re.compile(r"(.*?/)(?:c/)?\d+(?:/\d+)+")

_Listing = dict[str, dict[str, Any]]
"""fsspec's details by path within a folder, from "/" on. A single file has the path ""."""


def fingerprint(cube: Cube) -> str:
    """A digest that changes when anything that `cube` reads does. A mask has its own."""
    origin, lazy = cube.origin, cube.is_dask
    if origin.supplied and (not lazy or _has_few_values(cube)):
        return _digest(cube, _all_values(cube))
    parts = [_file_digest(file) for file in cube.files if file not in origin.incidental]
    apart = {"exclude": None}  # the whole's settings hold what its parts exclude
    parts += [repr((fingerprint(part), reading_settings(part) | apart)) for part in cube.parts]
    known = [part.encode() for part in (*parts, *origin.facts) if part]
    if lazy:
        known.append(dask_graphs.graph_digest(cube.array, _inner_cube_text).encode())
    if lazy or origin.opaque or not parts or None in parts:
        known.append(_digest(cube, _sampled_values(cube)).encode())
    return _digest(cube, known)


def legacy_fingerprint(cube: Cube) -> str:
    """The digest that version 0.1 gave `cube`, which misses some changes."""
    parts = []
    named = [file for file in cube.files if file not in cube.origin.found]
    named = [file for file in named if not isinstance(file, ArchiveMember)]
    for file in named:
        with file.reading():
            parts.append(_legacy_digest(file, _listing(file) or {}).encode())
    if cube.is_dask:
        parts.append(cube.array.name.encode())
    elif cube.array is not None and not named:
        return _digest(cube, _all_values(cube, masks=False))
    return _digest(cube, parts)


def reading_settings(cube: Cube) -> dict[str, Any]:
    """The choices that decide which values `cube.read` gives, as JSON values."""
    assumed = getattr(cube.raster, "axes", None)
    meaning = repr((cube.bands.tolist(), list(cube.scale), list(cube.offset)))
    revised = {*cube.revised, *["zero"] * (0 in cube.nodata and cube.stored_shape[2] > 1)}
    if cube.missing != Missing():
        revised.add(f"missing {hashlib.sha256(repr(cube.missing).encode()).hexdigest()[:8]}")
    return {
        "variable": cube.variable,
        "axes": assumed and ",".join(axis for axis in assumed if axis),
        "bands": f"{cube.bands.size} ({hashlib.sha256(meaning.encode()).hexdigest()[:8]})",
        "window": list(cube.window),
        "nodata": list(cube.nodata),
        "mask": cube.mask and fingerprint(cube.mask),
        "exclude": _exclusion_digest(cube),
        "interpreted": ", ".join(sorted(revised)) or None,
    }


def _exclusion_digest(cube: Cube) -> str | None:
    """Of the layers that remove pixels from the cube, or from any of its parts."""
    own = fingerprint(cube.exclude) if cube.exclude else None
    parts = [_exclusion_digest(part) for part in cube.parts]
    return _digest(cube, [repr((own, parts)).encode()]) if any(parts) else own


def _inner_cube_text(cube: Cube) -> str:
    """What stands for a cube in the Dask graph of an array from `open_cube`."""
    return repr((reading_settings(cube), cube.origin.supplied or fingerprint(cube)))


def _digest(cube: Cube, parts: Iterable[Any]) -> str:
    digest = hashlib.sha256(f"{cube.stored_shape} {cube.dtype.name}".encode())
    for part in parts:
        digest.update(part)
    return digest.hexdigest()[:32]


def _spaced_indices(length: int, count: int) -> list[int]:
    """At most `count` evenly spaced indices, with the first and the last."""
    return np.linspace(0, length - 1, min(count, length)).round().astype(int).tolist()


def _file_digest(location: Location) -> str | None:
    """A digest of a file or folder, or None for a folder that cannot be listed."""
    with location.reading():
        if isinstance(location, ArchiveMember):
            return location.checksum() or f"{location.path} {_file_digest(location.archive.file)}"
        listing = _listing(location)
        if listing is None or (_is_http(location) and _is_web_folder(location, listing[""])):
            return None
        links = [path for path, info in listing.items() if _is_linked_folder(info)]
        if _is_small_local(location, listing) or all(map(_etag, listing.values())):
            parts = [_legacy_digest(location, listing)]
            if _has_gaps(location, listing):  # version 0.1 left out the folders of the files
                parts += listing
        else:
            parts = [_sampled_digest(location, {p: listing[p] for p in listing if p not in links})]
        parts += [f"{path} {_file_digest(_file_in(location, path))}" for path in links]
    return parts[0] if len(parts) == 1 else hashlib.sha256(repr(parts).encode()).hexdigest()


def _file_in(location: Location, path: str) -> Location:
    return location / path[1:] if path else location


def _etag(info: dict[str, Any]) -> Any:
    return info.get("ETag") or info.get("etag")


def _is_http(location: Location) -> bool:
    return location.url.startswith(("http://", "https://"))


def _is_linked_folder(info: dict[str, Any]) -> bool:
    return bool(info.get("islink")) and os.path.isdir(info["name"])


def _is_web_folder(location: Location, info: dict[str, Any]) -> bool:
    """Whether `info` is that of an index page, whose ETag says nothing of the files."""
    redirected = info.get("url", "").partition("?")[0].endswith("/")
    page = redirected or not info["size"] or info.get("mimetype") == "text/html"
    return page and is_zarr(location)


def _is_small_local(location: Location, listing: _Listing) -> bool:
    return location.local and sum(info["size"] for info in listing.values()) < _SMALL_LOCAL


def _listing(location: Location) -> _Listing | None:
    """The file, or the files in the folder in order. None for a web folder without an index."""
    fs = location.fs
    try:
        info = fs.info(location.url)
    except FileNotFoundError as error:
        if not _is_http(location) or (cause := error.__cause__) is None:
            raise
        # Over HTTP, fsspec calls every failure "not found".
        if getattr(cause, "status", None) in (403, 404) and is_zarr(location):
            return None
        raise cause from None
    if info["type"] == "file":
        return {"": info}
    root = fs._strip_protocol(location.url).rstrip("/")
    flat = location.url.partition("://")[0] in _OBJECT_STORES
    found = fs.find(location.url, detail=True).items() if flat else _walk(fs, root)
    return dict(sorted((path.removeprefix(root), info) for path, info in found))


def _walk(fs: Any, folder: str) -> Iterator[tuple[str, dict[str, Any]]]:
    for info in fs.ls(folder, detail=True):
        if info["type"] != "directory":
            yield info["name"], info
        elif info["name"].rstrip("/") != folder:
            yield from _walk(fs, info["name"].rstrip("/"))


def _legacy_digest(location: Location, listing: _Listing) -> str:
    """Names and sizes, with the content if it is small and local, or else ETags or times."""
    digest, small = hashlib.sha256(), _is_small_local(location, listing)
    for path, info in listing.items():
        digest.update(f"{path.rpartition('/')[2]} {info['size']}".encode())
        if not small:
            digest.update(str(_etag(info) or info.get("mtime")).encode())
        elif not _is_linked_folder(info):
            with _file_in(location, path).open() as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def _has_gaps(location: Location, listing: _Listing) -> bool:
    """Whether a zarr array with chunks in folders lacks some, so that others could move unseen."""
    counts = Counter(match[1] for match in map(_NESTED_CHUNK.fullmatch, listing) if match)
    for folder, count in counts.items():
        path = next((p for p in (f"{folder}zarr.json", f"{folder}.zarray") if p in listing), None)
        array = json.loads(_file_in(location, path).read()) if path else {}
        grid = array.get("chunk_grid", {}).get("configuration", {})
        if not (chunks := array.get("chunks") or grid.get("chunk_shape")):
            return True
        if count != math.prod(-(-n // c) for n, c in zip(array["shape"], chunks, strict=True)):
            return True
    return False


def _sampled_digest(location: Location, listing: _Listing) -> str:
    """All the content if it is small. Otherwise a sample of it, and every file's time."""
    digest = hashlib.sha256()
    whole = sum(info["size"] or 0 for info in listing.values()) <= _SAMPLE_BYTES
    for path, info in listing.items():
        if info.get("islink"):  # a listing gives the link's own time
            info = location.fs.info(info["name"])
        time = _etag(info) or info.get("mtime") or info.get("Last-Modified")
        digest.update(f"{path} {info['size']} {None if whole else time}".encode())
    paths = list(listing)
    paths = paths if whole else [paths[index] for index in _spaced_indices(len(paths), _PIECES)]
    length = _SAMPLE_BYTES // _PIECES
    for path in paths:
        file, size = _file_in(location, path), listing[path]["size"]
        count = _PIECES // len(paths)
        if whole or size <= count * length:
            digest.update(file.read())
            continue
        for start in _spaced_indices(size - length + 1, count):
            piece = file.fs.cat_file(file.url, start=start, end=start + length)
            digest.update(piece)
            if len(piece) > length:  # the server ignores ranges, and has sent everything
                break
    return digest.hexdigest()


def _has_few_values(cube: Cube) -> bool:
    return math.prod(cube.stored_shape[:2]) * cube.pixel_bytes <= _SAMPLE_BYTES


def _read(cube: Cube, window: Window) -> np.ndarray:
    with Location(cube.name, cube.files[0].options if cube.files else {}).reading():
        if cube.is_dask:
            return dask_graphs.compute_array(cube.raster.window_of(window))  # type: ignore[attr-defined]
        return cube.raster.read(window)


def _values(cube: Cube, windows: Iterable[Window], masks: bool = True) -> Iterator[Any]:
    """The stored values as buffers, and then which of them are masked, if any are."""
    hidden, any_hidden = hashlib.sha256(), False
    for window in windows:
        values = _read(cube, window)
        yield np.ascontiguousarray(np.ma.filled(values, 0)).data
        if masks and np.ma.is_masked(values):
            any_hidden = True
            hidden.update(repr(window).encode() + np.packbits(values.mask).tobytes())  # type: ignore[attr-defined]
    if any_hidden:
        yield hidden.digest()


def _all_values(cube: Cube, masks: bool = True) -> Iterator[Any]:
    height, width, _ = cube.stored_shape
    rows = max(1, _SAMPLE_BYTES // max(1, width * cube.pixel_bytes))
    strips = (Window(top, 0, min(rows, height - top), width) for top in range(0, height, rows))
    return _values(cube, strips, masks)


def _sampled_values(cube: Cube) -> Iterator[Any]:
    """All values if they are few. Otherwise a grid of windows: fewer where chunks are large."""
    height, width, _ = cube.stored_shape
    if _has_few_values(cube):
        return _all_values(cube)
    side = max(1, math.isqrt(_SAMPLE_BYTES // _PIECES // cube.pixel_bytes))
    steps = [-(-side // chunk) * chunk for chunk in cube.chunks]  # whole chunks
    fitting = _SAMPLE_BYTES // (math.prod(steps) * cube.pixel_bytes)
    count = max(2, math.isqrt(min(_PIECES, fitting)))
    longest = side * math.isqrt(_PIECES) // count
    spans = []
    for size, step in zip((height, width), steps, strict=True):
        starts = [step * index for index in _spaced_indices(-(-size // step), count)]
        spans.append([(start, min(step, longest, size - start)) for start in starts])
    return _values(cube, (Window(y, x, h, w) for y, h in spans[0] for x, w in spans[1]))
