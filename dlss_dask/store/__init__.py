"""The result store: its zarr arrays, manifest and lease."""
