"""Lab captures."""

from dlss_dask.arguments import Source, StorageOptions
from dlss_dask.readers.container import Request
from dlss_dask.readers.cube import Cube
from dlss_dask.store.location import Location


def read(location: Location, start: bytes, request: Request) -> Cube | None:
    return None


def calibrated(
    cube: Cube,
    white: Source | None,
    dark: Source | None,
    request: Request,
    storage_options: StorageOptions,
) -> Cube:
    return cube
