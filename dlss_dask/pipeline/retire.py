"""`python -m dlss_dask.pipeline.retire`, the preStop hook that released manifests name."""

from dlss_dask.engine.retirement import main

if __name__ == "__main__":
    main()
