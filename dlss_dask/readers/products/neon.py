"""neon."""

from dlss_dask.readers.container import Request
from dlss_dask.readers.cube import Cube
from dlss_dask.store.location import Location


def read(location: Location, start: bytes, request: Request) -> Cube | None:
    return None
