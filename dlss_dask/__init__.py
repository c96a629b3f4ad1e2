"""Class maps of hyperspectral scenes from few or no labels, by diffusion learning on Dask."""
