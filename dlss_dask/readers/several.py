"""Several inputs."""

from collections.abc import Callable, Sequence

from dlss_dask.errors import InputError
from dlss_dask.readers.container import Request
from dlss_dask.readers.cube import Cube
from dlss_dask.store.location import Location


def joined(cubes: Sequence[Cube], request: Request) -> Cube:
    raise InputError("Give one input.")


def read_folder(
    folder: Location, request: Request, read: Callable[[Location, Request], Cube]
) -> Cube:
    raise InputError(f"{folder} is a folder but not a zarr store. Name a file in it.")
