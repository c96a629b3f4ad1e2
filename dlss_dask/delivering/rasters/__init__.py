"""Maps as rasters: their grid, orthorectification, sieving and file formats."""
