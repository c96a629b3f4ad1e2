"""Labels as analysts have them: sheets, vector files and rasters on other grids."""
