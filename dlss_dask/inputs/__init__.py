"""Applies the reading options (bands, window, references, masks) to what the readers found."""
