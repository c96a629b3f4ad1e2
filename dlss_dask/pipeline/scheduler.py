"""The scheduler's HTTP routes and its preload, as the manifests for the operator name them."""

from dlss_dask.engine.dask_operator import dask_setup, routes

__all__ = ["dask_setup", "routes"]
