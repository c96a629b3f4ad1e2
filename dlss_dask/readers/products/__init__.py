"""Providers' products. Each module has a `read`, which returns None for anything else."""

from importlib import import_module

from dlss_dask.readers.cube import Cube
from dlss_dask.readers.request import Request
from dlss_dask.storage.location import Location

IN_HDF5 = ("prisma", "tanager", "emit", "neon")
IN_FILES = ("enmap", "desis", "sentinel2", "landsat", "lab")


def read_product(
    modules: tuple[str, ...], location: Location, start: bytes, request: Request
) -> Cube | None:
    """The product that a file or folder is. `start` holds a file's first bytes."""
    for name in modules:
        if cube := import_module(f"{__name__}.{name}").read(location, start, request):
            return cube
    return None
