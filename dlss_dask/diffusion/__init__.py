"""The method of Murphy and Maggioni (2019) on plain arrays."""
