"""Applies the reading options (bands, window, masks) to what the readers found."""
