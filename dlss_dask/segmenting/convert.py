"""`convert`: any input as a zarr cube in chunks that suit `segment`."""

import logging
import math
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from dlss_dask.arguments import DaskClient, Source, StoreLike
from dlss_dask.engine.executors import LIGHT_JOB, ExecutorChoice
from dlss_dask.engine.job import JobSpec, start_job
from dlss_dask.engine.progress import Listener
from dlss_dask.engine.store_writer import StoreWriter
from dlss_dask.engine.targets import NewResult
from dlss_dask.engine.workspace import Workspace
from dlss_dask.inputs.lazy_array import DEGREES, positions_to_copy
from dlss_dask.inputs.opening import ReadOptions, open_input
from dlss_dask.phases import Granularity, Phase
from dlss_dask.readers.band_names import telling_names
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.geolocation import Positions
from dlss_dask.segmenting.sizing import lay_out, reading_bytes
from dlss_dask.storage.location import Location
from dlss_dask.store.group import Store
from dlss_dask.tiling import Grid, Layout

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger("dlss_dask")

_CHUNK = (128, 128)
"""Whole default tiles, and about 13 MB at 200 bands, which suits an object store."""


def _copy_block(space: Workspace, block: int, pixels: np.ndarray) -> None:
    space.write("cube", space.layout.blocks[block], pixels)


def _copy_positions(cube: Cube, positions: Positions, space: Workspace) -> None:
    chunks = np.minimum(space.layout.tiles.step, cube.shape).tolist()
    for name, attrs in DEGREES.items():
        space.store.create(name, ("y", "x"), cube.shape, chunks, float, attrs)
    for at in space.layout.tiles.grouped((8, 8)):
        with Location(cube.name).reading():
            found = positions.read(cube.stored_window(at))
        for name, values in zip(DEGREES, found, strict=True):
            space.write(name, at, values)


def _make_arrays(cube: Cube, positions: Positions | None, space: Workspace) -> None:
    store, place = space.store, cube.georeference
    attrs: dict[str, Any] = {**place.map_attributes()} if place else {}
    store.put_coordinates(place, cube.shape)
    store.put("band", ["band"], cube.bands)
    if cube.wavelengths is not None:
        store.put("wavelength", ["band"], cube.wavelengths, units="nm")
        attrs["coordinates"] = f"wavelength {attrs.get('coordinates', '')}".strip()
    if names := telling_names(cube):
        attrs["band_names"] = names
    if positions:
        _copy_positions(cube, positions, space)
        attrs["coordinates"] = " ".join([*attrs.get("coordinates", "").split(), *DEGREES])
    shape = (*cube.shape, cube.bands.size)
    chunks = np.minimum((*space.layout.tiles.step, shape[2]), shape).tolist()
    store.create("cube", ("y", "x", "band"), shape, chunks, cube.float_type, attrs)


def _phases(cube: Cube, positions: Positions | None, writer: StoreWriter) -> list[Phase]:
    for note in (writer.cube or cube).notes:
        log.info(note)
    return [
        writer.layout_phase(partial(_make_arrays, cube, positions)),
        Phase("copy", Granularity.PER_BLOCK, _copy_block, reads_input=True),
    ]


def convert(
    source: Source,
    store: StoreLike,
    *,
    client: DaskClient | str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: bool | Listener = False,
    **options: Unpack[ReadOptions],
) -> "xr.Dataset":
    """Write what `open_cube` reads as the zarr variable ``cube``, in chunks of 128 × 128 pixels.

    The values are floats with NaN for nodata, scaled, and cut to the chosen bands and window.
    Wavelengths, band names, georeference and a swath's latitude and longitude are kept.

    Parameters
    ----------
    source, store, client, workers, overwrite, progress, **options
        As for `segment`.
    """
    choice, cube = ExecutorChoice(client, workers).resolved(), open_input(source, options)
    chunks, in_strips = Grid.of_tiles(cube.shape, _CHUNK), cube.chunks[1] > 2 * _CHUNK[1]
    layout = Layout(chunks, chunks.grouped((1, 4) if in_strips else (2, 2)))
    layout = lay_out(cube, _CHUNK) if cube.remote else layout
    target = Store.at(store, options.get("storage_options"))
    outputs = frozenset({"cube", "band", *["wavelength"] * (cube.wavelengths is not None)})
    if positions := positions_to_copy(cube):
        outputs |= DEGREES.keys()
    spec = JobSpec(
        NewResult(target, "convert", cube, layout, outputs, overwrite),
        [partial(_phases, cube, positions)],
        task_bytes=reading_bytes(cube, layout.blocks),
        small=lambda _: math.prod(cube.shape) <= LIGHT_JOB,
    )
    return start_job(spec, choice, progress).result()
