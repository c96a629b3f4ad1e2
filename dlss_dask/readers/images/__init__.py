"""Raster formats: ENVI, and all that GDAL reads."""
