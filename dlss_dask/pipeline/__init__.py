"""Plans, tasks and jobs: the only layer that talks to Dask's scheduler."""
