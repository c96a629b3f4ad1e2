"""Formats that hold named arrays: HDF5, netCDF, zarr, MATLAB, NumPy and xarray."""
