"""`python -m dlss_dask` is the `dlss-dask` command."""

from dlss_dask.cli.main import run

if __name__ == "__main__":
    run()
