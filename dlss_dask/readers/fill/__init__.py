"""Finds nodata that a file does not declare."""
