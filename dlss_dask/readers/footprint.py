"""Untagged fill."""

from dlss_dask.readers.cube import Cube


def without_fill(cube: Cube) -> Cube:
    return cube
