"""Providers' products. Each module has a `read`, which returns None for anything else."""

from collections.abc import Sequence
from importlib import import_module

from dlss_dask.readers.cube import Cube
from dlss_dask.readers.request import Request
from dlss_dask.storage.location import Location

IN_HDF5 = ("prisma", "tanager", "emit", "neon")
IN_FILES = ("enmap", "desis", "sentinel2", "hyperion", "landsat", "stac", "lab")
_IN_BAND_FILES = ("landsat", "sentinel2", "hyperion")


def from_band_files(cubes: Sequence[Cube]) -> list[Cube] | None:
    """A cube for each scene, if all these are the band files of one kind of product."""
    modules = (import_module(f"{__name__}.{name}") for name in _IN_BAND_FILES)
    return next(filter(None, (module.from_band_files(cubes) for module in modules)), None)


def read_product(
    modules: tuple[str, ...], location: Location, start: bytes, request: Request
) -> Cube | None:
    """The product that a file or folder is. `start` holds a file's first bytes."""
    for name in modules:
        if cube := import_module(f"{__name__}.{name}").read(location, start, request):
            return cube
    return None
