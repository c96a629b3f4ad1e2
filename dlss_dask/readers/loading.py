"""Refuses, from its declared size, what can only be read whole and would not fit."""

from dlss_dask.errors import InputError
from dlss_dask.machine import memory_limit

_USABLE_SHARE = 0.5
"""The rest is for the decoder's own copies, the blocks being worked on, and the libraries."""


def check_fits(what: str, size: int, fix: str = "Save it as ENVI, HDF5, .npy or zarr") -> None:
    """Call before loading `size` bytes."""
    if size > _USABLE_SHARE * (limit := memory_limit()):
        raise InputError(
            f"{what} can only be loaded whole. It holds {size / 2**30:,.1f} GiB, which needs twice "
            f"that in memory, and this process may use {limit / 2**30:,.1f} GiB. {fix}."
        )
