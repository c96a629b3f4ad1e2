"""Small georeferenced files, for tests of several inputs."""

import numpy as np
import rasterio
from rasterio.transform import Affine

from dlss_dask.inputs.opening import open_input


def grid(col=0.0, row=0.0, size=10.0, turn=0.0):
    """A transform whose corner lies so many 10 m pixels from a fixed point."""
    corner = Affine.translation(600_000 + 10 * col, 4_100_000 - 10 * row)
    return corner * Affine.rotation(turn) * Affine.scale(size, -size)


def noise(shape, seed=0, dtype="uint16"):
    return np.random.default_rng(seed).integers(10, 250, shape).astype(dtype)


def write(path, values, transform=None, *, crs="EPSG:32610", nm=(), scale=None, **profile):
    values = np.atleast_3d(values)
    height, width, count = values.shape
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix.lower() == ".jp2":
        profile |= {"driver": "JP2OpenJPEG", "reversible": "YES", "quality": 100}
    profile = {"driver": "GTiff", "crs": crs, "transform": transform or grid()} | profile
    with rasterio.open(
        path, "w", height=height, width=width, count=count, dtype=values.dtype, **profile
    ) as file:
        file.write(values.transpose(2, 0, 1))
        for band, centre in enumerate(nm, 1):
            file.update_tags(band, wavelength=centre, wavelength_units="nm")
        if scale:
            file.scales = [scale] * count
    return path


def opened(source, **options):
    return open_input(source, options)


def values_of(source, **options):
    cube = opened(source, **options)
    return cube.read(cube.whole)
