"""Accuracy against a truth raster."""
